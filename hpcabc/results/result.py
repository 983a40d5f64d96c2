"""What `run`, `infer`, `choose`, `validate` and `predict` return."""

import itertools
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from hpcabc.caching import cached
from hpcabc.cautions import Caution, rank_of
from hpcabc.display import Displayed
from hpcabc.errors import InputError, listing, suggestion
from hpcabc.identity import identity_of
from hpcabc.results.marginal_priors import MarginalPrior, marginal_priors, mixed_prior
from hpcabc.results.parts import Categories, PosteriorsOnDisk, recoded
from hpcabc.results.posterior import Posterior, Simulated
from hpcabc.results.record import FitRecord, PredictionRecord, Record, ValidationRecord
from hpcabc.results.spreadsheets import observation_columns, observation_row
from hpcabc.rows import Array
from hpcabc.summaries.importance import importance
from hpcabc.threads import serial_libraries

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
Entry = Mapping[str, Any]  # of an observation, with keys as in summary.json


def _subject(names: list[str]) -> str:
    """Bare numbers would be a riddle."""
    return f"Observation{'s' * (len(names) > 1)} " * names[0].isdecimal() + listing(names, 4)


def ranked_warnings(entries: Sequence[Entry]) -> list[Caution]:
    """Each once, with the observations that it concerns unless that is all of them.

    The most useful kind comes first, and within a kind the commonest warning.
    """
    concerned: dict[tuple[str, str], list[str]] = {}
    for entry in entries:
        for warning in zip(entry["warning_kinds"], entry["warnings"], strict=True):
            concerned.setdefault(warning, []).append(entry.get("name", ""))
    ranked = sorted(concerned.items(), key=lambda item: (rank_of(item[0][0]), -len(item[1])))
    return [
        Caution(kind, sentence=text if len(names) >= len(entries) else f"{_subject(names)}: {text}")
        for (kind, text), names in ranked
    ]


@serial_libraries()
def ranked_importance(sample: Simulated, names: list[str], categories: Collection[str]) -> dict[str, Any]:
    inputs = sample.statistics, sample.parameters, sorted(map(names.index, categories))
    file = sample.cache and sample.cache / f"{identity_of(inputs)}.importance"
    found = cached(file, partial(importance, *inputs), most=4)
    return {name: found.ranked(place, sample.statistic_names) for place, name in enumerate(names)}


class _Answer(Displayed):
    record: Record

    @property
    def settings(self) -> dict[str, Any]:
        """The options, tables and software versions, as summary.json has them."""
        return vars(self.record)


@dataclass(repr=False)
class Result(_Answer):
    """Posteriors, one for each observation: `result[0]` or `result["Hausa"]`.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"name": ["north", "south"], "s": [2.0, -2.0]}, method="ridge")
    >>> len(result), round(result["south"].estimates()["x"]["mean"])
    (2, -1)
    """

    observations: Sequence[Posterior]  # a list, unless they are very many
    simulated: Simulated
    record: FitRecord
    rounds: list["Result"] = field(default_factory=list)  # each round alone, if there were several

    def __post_init__(self) -> None:
        shared = {"priors": self._priors(), "labels": self.record.labels, "simulated": self.simulated}
        if isinstance(self.observations, PosteriorsOnDisk):
            self.observations.attributes = shared | {"rounds": []}
            return
        for place, posterior in enumerate(self):
            vars(posterior).update(shared, rounds=[one[place] for one in self.rounds])

    def _priors(self) -> dict[str, MarginalPrior]:
        return marginal_priors(self.record, self.parameter_names, self.simulated.parameters)

    @property
    def scenario_names(self) -> list[str]:
        return []

    def __len__(self) -> int:
        return len(self.observations)

    def __iter__(self) -> Iterator[Posterior]:
        return iter(self.observations)

    def __getitem__(self, key: int | str) -> Posterior:
        if not isinstance(key, str):
            return self.observations[key]
        places = {entry["name"]: place for place, entry in enumerate(self.checks)}
        if key not in places:
            raise InputError(f"There is no observation '{key}'. {suggestion(key, places)}")
        return self.observations[places[key]]

    @property
    def on_disk(self) -> PosteriorsOnDisk | None:
        """Its posteriors, if they are so many that they are read only as they are needed."""
        return self.observations if isinstance(self.observations, PosteriorsOnDisk) else None

    def read_all(self) -> None:
        """Into memory, so that they can be changed, and outlast their files."""
        self.observations = list(self)

    @property
    def parameter_names(self) -> list[str]:
        return (self.on_disk or self[0]).parameter_names

    @property
    def formulas(self) -> dict[str, str]:
        """Of the quantities that were derived after the fit, which are the last of its parameters."""
        return self.record.options.get("derive", {})

    @property
    def fitted_names(self) -> list[str]:
        return [name for name in self.parameter_names if name not in self.formulas]

    @property
    def categories(self) -> Categories:
        return (self.on_disk or next((one for one in self if not one.error), self[0])).categories

    @property
    def checks(self) -> Sequence[Entry]:
        """Each observation's verdict and warnings."""
        return self._brief_checks if self.on_disk else [one.checks for one in self]

    @cached_property
    def _brief_checks(self) -> Sequence[Entry]:
        return self.on_disk.checks() if self.on_disk else []

    def entries(self, step: int = 1) -> Iterator[dict[str, Any]]:
        """Those of summary.json, for one observation in `step`."""
        if self.on_disk:
            return map(json.loads, itertools.islice(self.on_disk.lines(), 0, None, step))
        return (one.summary() for one in self.observations[::step])

    def all_warnings(self) -> list[str]:
        return list(map(str, ranked_warnings(self.checks)))

    @cached_property
    def importance(self) -> dict[str, list[dict[str, Any]]]:
        """By parameter: the statistics that tell of it in the last round's table, and how many nats."""
        return ranked_importance((self.rounds or [self])[-1].simulated, self.parameter_names, self.categories)

    def summary(self, *, observations: bool = True) -> dict[str, Any]:
        """The content of summary.json."""
        return {
            "format_version": FORMAT_VERSION,
            "observations": list(self.entries()) if observations else [],
            "importance": self.importance,
            "settings": self.settings,
        }

    def table(self) -> "pd.DataFrame":
        """The content of observations.csv: a row for each observation, with its estimates and its verdict."""
        import pandas as pd

        columns = observation_columns(self.parameter_names, self.categories, self.scenario_names)
        return pd.DataFrame(
            [observation_row(entry, len(columns)) for entry in self.entries()], columns=columns
        )

    def to_pandas(self) -> "pd.DataFrame":
        """The content of draws.csv."""
        import pandas as pd

        frames = {posterior.name: posterior.to_pandas() for posterior in self if not posterior.error}
        return (
            pd.concat(frames, names=["observation"])
            .reset_index(level=0, allow_duplicates=True)
            .reset_index(drop=True)
        )

    def to_arviz(self, observation: int | str = 0) -> Any:
        """One observation's draws, for ArviZ."""
        return self[observation].to_arviz()


@dataclass(repr=False)
class Choice(_Answer):
    """Model probabilities. Each observation is its entry in summary.json.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> models = {"calm": rng.normal(0, 1, 5000), "wild": rng.normal(0, 3, 5000)}
    >>> choice = hpcabc.choose(models, {"s": 3.0}, method="rejection")
    >>> list(choice.to_pandas().idxmax(axis=1))
    ['wild']
    """

    observations: list[dict[str, Any]]
    record: Record
    confusion: dict[str, Any] | None = None
    separation: dict[str, Any] = field(default_factory=dict)  # what holds for the tables as a whole

    @staticmethod
    def from_summary(summary: Mapping[str, Any]) -> "Choice":
        record = Record.from_settings(summary["settings"])
        return Choice(
            summary["observations"], record, summary.get("confusion"), summary.get("separation", {})
        )

    @property
    def importance(self) -> dict[str, list[dict[str, Any]]]:
        """By model: the statistics that tell it from the others, and how many nats."""
        return self.separation.get("importance", {})

    def all_warnings(self) -> list[str]:
        return list(map(str, ranked_warnings(self.observations)))

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        extra = {key: value for key in ("confusion", "separation") if (value := getattr(self, key))}
        return {
            "format_version": FORMAT_VERSION,
            "observations": self.observations,
            **extra,
            "settings": self.settings,
        }

    def to_pandas(self) -> "pd.DataFrame":
        """The probabilities, with a row for each observation and a column for each model."""
        import pandas as pd

        return pd.DataFrame(
            [entry["models"] for entry in self.observations], [entry["name"] for entry in self.observations]
        )


@dataclass(repr=False, kw_only=True)
class Averaged(Result):
    """The `Result` of a job with scenarios. Each parameter is averaged over the scenarios that have it.

    `choice` has the scenarios' probabilities, and `scenarios` has the result under each by its name.

    >>> import hpcabc
    >>> def simulate(params, rng, sd):
    ...     return rng.normal(params["x"], sd)
    >>> job = {
    ...     "model": {"simulator": simulate, "statistics": ["s"], "batched": True},
    ...     "models": {"calm": {"options": {"sd": 1}}, "wild": {"options": {"sd": 3}}},
    ...     "prior": {"x": {"distribution": "uniform", "low": 0, "high": 1}},
    ...     "table": {"simulations": 3000},
    ...     "choice": {"method": "rejection"},
    ...     "observed": {"s": 4.0},
    ... }
    >>> result = hpcabc.run(job, "results", method="ridge", report=False)
    >>> list(result.choice.to_pandas().idxmax(axis=1)), list(result.scenarios)
    (['wild'], ['calm', 'wild'])
    """

    choice: Choice
    scenarios: dict[str, Result]

    def _priors(self) -> dict[str, MarginalPrior]:
        odds, found = self.choice.separation["model_prior"], {}
        for name in self.parameter_names:
            having = {key: one for key, one in self.scenarios.items() if name in one.parameter_names}
            priors = [
                replace(
                    own := one[0].priors[name],
                    sample=recoded(own.sample, name, one.categories, self.categories),
                )
                for one in having.values()
            ]
            found[name] = mixed_prior(priors, [odds[key] for key in having])
        return found

    @property
    def scenario_names(self) -> list[str]:
        return list(self.scenarios)

    @property
    def by_probability(self) -> list[str]:
        """Over all observations, with the most probable scenario first."""
        entries = self.choice.observations
        return sorted(self.scenarios, key=lambda name: -sum(one["models"].get(name, 0) for one in entries))

    @cached_property
    def importance(self) -> dict[str, list[dict[str, Any]]]:
        """By parameter, in the most probable scenario that has it."""
        ranked = (self.scenarios[name].importance for name in reversed(self.by_probability))
        found = {name: own for importance in ranked for name, own in importance.items()}
        return {name: found[name] for name in self.parameter_names}

    def summary(self, *, observations: bool = True) -> dict[str, Any]:
        """The content of summary.json."""
        return super().summary(observations=observations) | {"separation": self.choice.separation}


@dataclass(repr=False)
class Validation(_Answer):
    """Cross-validation. Each of `candidates` is one method at one tolerance.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> validation = hpcabc.validate(rows, method="ridge", count=50)
    >>> list(validation.to_pandas()["verdict"])
    ['calibrated']
    """

    candidates: list[dict[str, Any]]
    recommendation: str
    warnings: list[str]
    record: ValidationRecord
    warning_kinds: list[str] = field(default_factory=list)

    def all_warnings(self) -> list[str]:
        return [*self.warnings]

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        keys = "candidates", "recommendation", "warnings", "warning_kinds", "settings"
        own = {key: getattr(self, key) for key in keys}
        return {"format_version": FORMAT_VERSION, "observations": [], **own}

    def rows(self) -> list[dict[str, Any]]:
        """One for each candidate and parameter."""
        return [
            {
                "method": candidate["method"],
                "kept": candidate["kept"],
                "parameter": name,
                **{key: found[key] for key in ("prediction_error", "rank_p_value", "verdict")},
                **{f"coverage_{level}": share["observed"] for level, share in found["coverage"].items()},
            }
            for candidate in self.candidates
            for name, found in candidate["parameters"].items()
        ]

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each candidate and parameter."""
        import pandas as pd

        return pd.DataFrame(self.rows())


@dataclass(repr=False)
class Prediction(_Answer):
    """A simulator's outputs at draws from a posterior. Each observation is its entry in summary.json.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> result = hpcabc.infer(({"x": x}, {"s": rng.normal(x)}), {"s": 2.0}, method="ridge")
    >>> job = {"model": {"simulator": lambda p, rng: [rng.normal(10 * p["x"])], "statistics": ["y"]}}
    >>> round(hpcabc.predict(result, job).observations[0]["outputs"]["y"]["mean"], -1)
    10.0
    """

    observations: list[dict[str, Any]]
    record: PredictionRecord
    columns: dict[str, Array]  # the parameters and then the outputs, for one observation after another

    @property
    def owners(self) -> list[str]:
        """The observation of each row."""
        return [entry["name"] for entry in self.observations for _ in range(entry["draws"])]

    def all_warnings(self) -> list[str]:
        return list(map(str, ranked_warnings(self.observations)))

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return {
            "format_version": FORMAT_VERSION,
            "observations": self.observations,
            "settings": self.settings,
        }

    def to_pandas(self) -> "pd.DataFrame":
        """The content of predictions.csv."""
        import pandas as pd

        frame = pd.DataFrame(self.columns)
        frame.insert(0, "observation", self.owners, allow_duplicates=True)
        return frame


AnyResult = Result | Choice | Validation | Prediction
