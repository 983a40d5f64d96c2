"""One observation's posterior."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.diagnostics.settling import Verdict
from hpcabc.display import Displayed
from hpcabc.priors.labels import Labels
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.results.highest_density import LEVEL, densest
from hpcabc.results.marginal_priors import MarginalPrior
from hpcabc.rows import Array

if TYPE_CHECKING:
    import pandas as pd

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
MODEL = "model"  # the column that names a draw's scenario
SAMPLE_ARRAYS = ("adjusted", "unadjusted", "residuals", "weights", "distances", "rows", "round")
_TEXT_FIELDS = (
    "name",
    "method",
    "parameter_names",
    "observed",
    "warnings",
    "warning_kinds",
    "details",
    "categories",
    "error",
)


def scenario_of_draws(probabilities: Mapping[str, float], count: int) -> Array:
    """Positions among the scenarios. Any first draws have them by their probabilities. Part of the format."""
    levels = weighted.golden_levels(0.5, count)
    return np.searchsorted(np.cumsum([*probabilities.values()])[:-1], levels, side="right")


@dataclass
class Simulated:
    """A random sample of the table, for plots."""

    statistic_names: list[str]
    parameters: Array
    statistics: Array
    cache: Path | None = field(default=None, compare=False)  # a folder beside the table


@dataclass(repr=False)
class Posterior(Displayed):
    """A weighted sample. `adjusted`, `unadjusted`, `residuals` and `draws` are rows by parameters.

    It also has `weights`, the table's `rows`, the `observed` statistics, `warnings` and `warning_kinds`.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": 2.0}, method="ridge")
    >>> posterior = result[0]
    >>> round(posterior.estimates()["x"]["mean"]), posterior.draws.shape, posterior.warnings
    (1, (1000, 1), [])
    """

    name: str
    method: str
    parameter_names: list[str]
    observed: dict[str, float]
    adjusted: Array
    unadjusted: Array
    residuals: Array
    weights: Array  # add up to 1
    distances: Array
    rows: Array  # in the table of the row's round
    round: Array
    draws: Array  # equally weighted
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    categories: dict[str, list[list[Any]]] = field(default_factory=dict)  # pairs of stored code and value
    error: str | None = None  # why there is no sample
    warning_kinds: list[str] = field(default_factory=list)  # a lasting name for each warning
    _remembered: tuple[int, str] = field(init=False, compare=False, default=(-1, ""))
    # Its `Result` sets these.
    priors: dict[str, MarginalPrior] = field(init=False, compare=False, default_factory=dict)
    labels: Labels = field(init=False, compare=False, default_factory=Labels)
    simulated: Simulated = field(init=False, compare=False)
    rounds: list["Posterior"] = field(init=False, compare=False)  # each round alone, if there were several

    def __post_init__(self) -> None:
        # The order in memory decides the order of sums, and so the last digit of an estimate.
        self.adjusted = np.ascontiguousarray(self.adjusted)

    @staticmethod
    def failed(name: str, method: str, parameter_names: list[str], error: str) -> "Posterior":
        table, column, numbers = np.zeros((0, len(parameter_names))), np.zeros(0), np.zeros(0, np.int64)
        sample = (table, table, table, column, column, numbers, numbers, table)
        details = Verdict(None, "there is no posterior").stored()
        posterior = Posterior(name, method, parameter_names, {}, *sample, details=details, error=error)
        posterior.warn(Caution("no_result", problem=error))
        return posterior

    @staticmethod
    def from_summary(
        entry: dict[str, Any],
        parameter_names: list[str],
        categories: dict[str, Any],
        arrays: dict[str, Any],
    ) -> "Posterior":
        """The inverse of `summary`."""
        own = {name: entry[name] for name in _TEXT_FIELDS if name in entry}
        details = {key: value for key, value in entry.items() if key not in (*own, "kept", "parameters")}
        if "distinct_kept" not in details:
            del details["effective_sample_size"]
        if estimates := entry["parameters"]:
            details["quantile_errors"] = [[*one["quantile_errors"].values()] for one in estimates.values()]
        own |= {"parameter_names": parameter_names, "categories": categories if estimates else {}}
        posterior = Posterior(**own | arrays, details=details)
        posterior._remembered = posterior._checksum(), json.dumps(estimates)
        return posterior

    def _checksum(self) -> int:
        return zlib.crc32(self.adjusted.tobytes() + self.weights.tobytes())

    def warn(self, *cautions: Caution) -> None:
        self.warnings += map(str, cautions)
        self.warning_kinds += [one.kind for one in cautions]

    @property
    def checks(self) -> dict[str, Any]:
        """Its entry in summary.json, without the estimates."""
        names = "name", "parameter_names", "observed", "warnings", "warning_kinds", "error"
        return self.details | {name: getattr(self, name) for name in names} | {"kept": len(self.weights)}

    def update(self, keys: dict[str, Any]) -> None:
        """Of `checks`."""
        self.details = self.details | keys
        self.warnings = self.details.pop("warnings", self.warnings)
        self.warning_kinds = self.details.pop("warning_kinds", self.warning_kinds)

    @property
    def settled(self) -> bool | None:
        """Whether another table of this size would give much the same posterior; None if not judged."""
        return self.details.get("settled")

    @property
    def effective_sample_size(self) -> float:
        """The number of equally weighted rows that the sample is worth. Copies of a row count as one."""
        own = self.details.get("effective_sample_size")
        return own or (weighted.effective_size(self.weights) if len(self.weights) else 0.0)

    @property
    def scenario_names(self) -> list[str]:
        """Those that it is an average of."""
        return list(self.details.get("scenarios", ()))

    def marginal(self, name: str) -> tuple[Array, Array]:
        """One parameter's values and weights. In an average, those of the scenarios that have it."""
        values = self.adjusted[:, self.parameter_names.index(name)]
        if (present := ~np.isnan(values)).all():
            return values, self.weights
        return values[present], self.weights[present] / self.weights[present].sum()

    def sampling_variances(self) -> dict[str, float]:
        """Of each parameter's location in normal scores, as the errors of its quantiles imply."""
        return {
            name: SamplingVariance.behind(np.array(errors), *self.marginal(name), QUANTILES)
            for name, errors in zip(self.parameter_names, self.details["quantile_errors"], strict=True)
        }

    @property
    def nbytes(self) -> int:
        return sum(getattr(self, name).nbytes for name in (*SAMPLE_ARRAYS, "draws"))

    def _category_positions(self, name: str, stored: Array) -> Array:
        codes = np.array([code for code, _ in self.categories[name]])
        return np.abs(stored[:, None] - codes).argmin(axis=1)

    def category_values(self, name: str, stored: Array) -> Array:
        """As they were written in the prior."""
        values = np.array([value for _, value in self.categories[name]], dtype=object)
        return np.where(np.isnan(stored), None, values[self._category_positions(name, stored)])  # type: ignore[call-overload]

    def _shape(self, name: str, values: Array, weights: Array) -> dict[str, Any]:
        rows = min(self.effective_sample_size, weighted.effective_size(weights))
        prior, ordered = self.priors.get(name) or MarginalPrior(np.zeros(1)), name not in self.categories
        top = densest(
            values, weights, rows, log=prior.log, limits=prior.limits, step=prior.step, ordered=ordered
        )
        found: dict[str, Any] = {
            "mode": top.mode,
            "hpd": {str(LEVEL): top.pieces},
            "density_scale": top.scale,
        }
        if top.masses:
            found["point_masses"] = top.masses
        if prior.varies:
            found["learned"] = prior.learned(values, weights, rows)
        if pairs := self.categories.get(name):
            shares = np.bincount(self._category_positions(name, values), weights, len(pairs)).tolist()
            found["probabilities"] = {str(pair[1]): share for pair, share in zip(pairs, shares, strict=True)}
        return found

    def _of_columns(self, names: list[str], sample: Array, weights: Array) -> dict[str, dict[str, Any]]:
        means, sds = weighted.mean(sample, weights), weighted.sd(sample, weights)
        quantiles = weighted.quantiles(sample, weights, QUANTILES).T.tolist()
        return {
            name: {"mean": mean, "sd": sd, "quantiles": dict(zip(map(str, QUANTILES), levels, strict=True))}
            | self._shape(name, values, weights)
            for name, values, mean, sd, levels in zip(
                names, sample.T, means.tolist(), sds.tolist(), quantiles, strict=True
            )
        }

    def _of_sample(self) -> dict[str, dict[str, Any]]:
        if not self.scenario_names:
            return self._of_columns(self.parameter_names, self.adjusted, self.weights)
        found: dict[str, dict[str, Any]] = {}
        for name in self.parameter_names:
            values, weights = self.marginal(name)
            found |= self._of_columns([name], values[:, None], weights)
        return found

    def estimates(self) -> dict[str, dict[str, Any]]:
        """By parameter: mean, sd, quantiles and their errors, mode, hpd, learned and settled."""
        if self.error:
            return {}
        # A report asks several times for each of thousands of observations, and a user may change the sample.
        if self._remembered[0] != (sample := self._checksum()):
            self._remembered = sample, json.dumps(self._of_sample())
        found = json.loads(self._remembered[1])
        for own, errors in zip(found.values(), self.details.get("quantile_errors", []), strict=False):
            own["quantile_errors"] = dict(zip(own["quantiles"], errors, strict=True))
        unsettled = self.details.get("settling", {}).get("unsettled_parameters")
        for name, own in found.items():
            own["settled"] = self.settled if unsettled is None else name not in unsettled
        return found

    def summary(self) -> dict[str, Any]:
        """Its entry in summary.json."""
        return {
            "name": self.name,
            "method": self.method,
            "kept": len(self.weights),
            "effective_sample_size": self.effective_sample_size,
            "warnings": self.warnings,
            "warning_kinds": self.warning_kinds,
            "parameters": self.estimates(),
            "observed": self.observed,
            **{key: value for key, value in self.details.items() if key != "quantile_errors"},
            **({"error": self.error} if self.error else {}),
        }

    def labelled(self, values: Array) -> dict[str, Array]:
        """Columns by name, with categories as they were written in the prior."""
        columns = dict(zip(self.parameter_names, values.T, strict=True))
        return columns | {name: self.category_values(name, columns[name]) for name in self.categories}

    def labelled_draws(self) -> dict[str, Array]:
        """In an average, the first column has each draw's scenario."""
        if not self.scenario_names or self.error:
            return self.labelled(self.draws)
        owners = scenario_of_draws(self.details["models"], len(self.draws))
        return {MODEL: np.array(self.scenario_names, dtype=object)[owners]} | self.labelled(self.draws)

    def to_pandas(self, *, weighted: bool = False) -> "pd.DataFrame":
        """The equally weighted draws; or the adjusted sample, indexed by round, row and weight."""
        import pandas as pd

        if not weighted:
            return pd.DataFrame(self.labelled_draws())
        index = pd.MultiIndex.from_arrays(
            [self.round, self.rows, self.weights], names=["round", "row", "weight"]
        )
        sizes = [one["kept"] for one in self.details.get("scenarios", {}).values()]
        owners = {MODEL: np.repeat(self.scenario_names, sizes)} if sizes else {}
        return pd.DataFrame(owners | self.labelled(self.adjusted), index=index)

    def to_arviz(self) -> Any:
        """The draws as one chain, for ArviZ. A parameter named chain or draw gets an underscore."""
        try:
            import arviz
        except ImportError:
            raise ImportError("ArviZ is not installed. Install the extra hpcabc[arviz].") from None
        chains = {}
        for name, column in self.labelled_draws().items():
            if name in ("chain", "draw"):  # ArviZ's own dimensions
                while name in self.parameter_names:
                    name += "_"
            chains[name] = np.array([column.tolist()])
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(posterior=chains) if is_old else arviz.from_dict({"posterior": chains})

    def description(self) -> dict[str, Any]:
        """All that is not an array."""
        return {name: getattr(self, name) for name in _TEXT_FIELDS}
