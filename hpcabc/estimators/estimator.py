"""An estimator, as Python users have it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.densities.mixture import Given
from hpcabc.diagnostics.tails import distance_warning
from hpcabc.display import Displayed, TextTable
from hpcabc.errors import InputError, listing, warning_log
from hpcabc.estimators.conditioning import allowed_draws, outside_warnings
from hpcabc.estimators.contents import Contents, Network
from hpcabc.estimators.points import points_of
from hpcabc.fitting.reference import observations_for
from hpcabc.formats.observations import Observation
from hpcabc.job.options import InferenceOptions
from hpcabc.rows import Array
from hpcabc.threads import serial_libraries

_DEFAULTS = InferenceOptions()
_EDGE = 1e-6
_NORMALISING_DRAWS = 20_000
_CLEAR_GAIN = 0.1  # nats
_GIVES_UP = (
    "Against a fit beside the table, it gives up the fits to the rows nearest to each observation, the "
    "correction by their residuals, and any learned likelihood. It takes no further rounds, no --together, "
    "and no more records than were simulated."
)


def on_device(contents: Contents, device: str) -> Contents:
    def moved(network: Network) -> Network:
        return replace(network, fit=replace(network.fit, mixture=replace(network.fit.mixture, device=device)))

    return replace(contents, whole=moved(contents.whole), gapped=contents.gapped and moved(contents.gapped))


def observations_in(contents: Contents, observed: Any, options: InferenceOptions) -> Sequence[Observation]:
    """Statistics that were left out of the training may be given too."""
    whole, record = contents.stored_statistics, contents.record
    return observations_for(observed, whole, record.options["structure"], options, record.statistics)


@dataclass(frozen=True)
class _Conditioned:
    key: bytes
    network: Network
    given: Given


class Estimator(Displayed):
    """A trained posterior for any observation, which needs neither its table nor the simulator.

    `sample` and `log_prob` warn of an observation that is unlike the simulations. For a verdict on each
    parameter, a report, or very many observations, give the estimator to `infer` in place of a table.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=3000)
    >>> estimator = hpcabc.train(({"x": x}, {"s": rng.normal(x)}), budget=0.1)
    >>> draws = estimator.sample({"s": 2.0}, 500)
    >>> draws.shape, round(draws.mean())
    ((500, 1), 1)
    >>> estimator.log_prob([[1.0], [3.0]], {"s": 2.0}).argmax().item()
    0
    """

    def __init__(self, contents: Contents, path: Path | None = None) -> None:
        self.contents, self.path = contents, path
        self._rng = np.random.default_rng(contents.record.seed)
        self._last: _Conditioned | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    @property
    def parameter_names(self) -> list[str]:
        return self.contents.whole.space.shown

    @property
    def statistic_names(self) -> list[str]:
        return self.contents.record.statistics

    @property
    def settings(self) -> dict[str, Any]:
        """The table, the options and the software versions that made it."""
        return self.contents.settings

    def _parts(self) -> list[str | TextTable]:
        contents, record = self.contents, self.contents.record
        loss = contents.whole.fit.outdone
        rival = f" Here that matters: a likelihood scored {loss:.2f} nats better on held-out rows."
        return [
            f"An estimator of {listing(self.parameter_names)}, from {listing(self.statistic_names)}.",
            f"It was trained on {record.usable_rows:,} simulations by hpcabc {record.versions['hpcabc']}.",
            _GIVES_UP + rival * (loss > _CLEAR_GAIN),
            *(f"Warning: {one}" for one in contents.warnings),
        ]

    def _warnings(self, network: Network, observation: Observation) -> list[Caution]:
        outside, distances = outside_warnings(self.contents, network, observation)
        found = self.contents.check([observation], search=False)[0]
        if found and found.names and not outside:
            return [
                Caution("misfit", model="The model", p_value=found.p_value, names=found.names, outlook="")
            ]
        return outside + distance_warning(distances)

    def _conditioned(self, observation: Observation) -> _Conditioned:
        key = observation.values.tobytes() + (
            observation.given.lengths.tobytes() if observation.places else b""
        )
        if not self._last or self._last.key != key:
            if isinstance(network := self.contents.network_for(observation), str):
                raise InputError(network)
            for warning in self._warnings(network, observation):
                warning_log.warning(str(warning))
            given = network.fit.mixture.given(self.contents.fitted(network, [observation]))
            self._last = _Conditioned(key, network, given)
        return self._last

    def _observations(self, observed: Any) -> Sequence[Observation]:
        return observations_in(self.contents, observed, _DEFAULTS)

    @staticmethod
    def _draws(at: _Conditioned, count: int, rng: np.random.Generator) -> Array:
        mixture = at.network.fit.mixture
        levels = rng.uniform(_EDGE, 1 - _EDGE, (count, len(mixture.axes)))
        members = rng.permutation(len(mixture.weights))[np.arange(count) % len(mixture.weights)]
        return at.network.fit.draws(at.given, levels, members, np.zeros(count, int), in_order=False)

    @serial_libraries()
    def sample(self, observed: Any, draws: int = 1000, *, seed: int | None = None) -> Array:
        """Draws by parameters; or for several observations, one such array for each.

        `observed` is as for `infer`, and NaN is a gap. Each call gives new draws, unless it has a `seed`.
        """
        if not isinstance(draws, int | np.integer) or draws < 1:
            raise InputError(f"draws is {draws!r}. Give a whole number, and at least 1.")
        rng, found = self._rng if seed is None else np.random.default_rng(seed), []
        for at in map(self._conditioned, self._observations(observed)):
            values = allowed_draws(at.network, at.given, 0, self._draws(at, draws, rng), rng)[0]
            if len(values) < draws:
                raise InputError(
                    "The estimator's draws break the prior's constraints. Use infer with the table."
                )
            found.append(at.network.space.rounded_off(values))
        return found[0] if len(found) == 1 else np.array(found)

    @serial_libraries()
    def log_prob(self, parameters: Any, observed: Any) -> Array:
        """The log posterior density of each row of `parameters`, given one observation.

        The columns are `parameter_names`, in that order or by name. The density is on the parameters' own
        scale. A whole number, a category or a point mass has its probability, and a formula is ignored.
        """
        if len(observations := self._observations(observed)) > 1:
            raise InputError(
                f"log_prob takes one observation, and there are {len(observations):,}. Give one."
            )
        at = self._conditioned(observations[0])
        points, space = (
            points_of(parameters, at.network.fit.mixture, at.given.statistics[0]),
            at.network.space,
        )
        logs = np.full(points.asked, -np.inf)
        if len(points.owners):
            np.logaddexp.at(
                logs, points.owners, at.network.fit.log_prob(points.values, at.given) + points.log_weights
            )
        if space.prior and space.prior.constraints:  # which some of the mixture's mass breaks
            logs -= np.log(space.allows(self._draws(at, _NORMALISING_DRAWS, np.random.default_rng(0))).mean())
        return logs
