"""The three models of Blum & François (2010), as batched simulators."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing, suggestion
from hpcabc.rows import Array
from hpcabc.simulators import expansion


def infinite_sites(params: Mapping[str, Array], rng: np.random.Generator, sequences: int = 100) -> Array:
    """Example 1: the number of segregating sites, Poisson with mean θ L / 2 on a tree of length L."""
    theta = params["theta"]
    half_length = (rng.standard_exponential((len(theta), sequences - 1)) / np.arange(1, sequences)).sum(
        axis=1
    )
    return rng.poisson(theta * half_length).astype(float)[:, None]


def queue(
    params: Mapping[str, Array], rng: np.random.Generator, statistics: int = 20, customers: int = 50
) -> Array:
    """Example 3: equidistant quantiles, from minimum to maximum, of a queue's inter-departure times."""
    shortest, longest, rate = params["theta1"], params["theta2"], params["theta3"]
    shape = (customers, len(rate))
    arrivals = np.cumsum(rng.standard_exponential(shape) / rate, axis=0)
    gaps = shortest + (longest - shortest) * rng.random(shape)
    last_departure = np.zeros(len(rate))
    for arrival, gap in zip(arrivals, gaps, strict=True):
        gap += np.maximum(arrival - last_departure, 0)
        last_departure += gap
    ordered = np.sort(np.ascontiguousarray(gaps.T), axis=1)
    position = np.linspace(0, customers - 1, statistics)
    below = np.minimum(position.astype(int), customers - 2)
    share = position - below
    result = ordered[:, below] * (1 - share) + ordered[:, below + 1] * share
    result[(longest < shortest) | (shortest < 0) | (rate <= 0)] = np.nan
    return result


def _queue_names(options: Mapping[str, Any]) -> list[str]:
    return ["min", *(f"q{i}" for i in range(1, options.get("statistics", 20) - 1)), "max"]


@dataclass(frozen=True)
class Builtin:
    function: Callable[..., Array]
    parameters: tuple[str, ...]
    statistic_names: Callable[[Mapping[str, Any]], list[str]]
    counts: Mapping[str, int]  # whole-number options, with their least values
    positive: tuple[str, ...] = field(default=())
    batch_size: int = 1000
    revision: int = 1  # raise it whenever a seed would give other values, so old tables notice

    def check(self, name: str, parameters: list[str], options: Mapping[str, Any]) -> None:
        if missing := [needed for needed in self.parameters if needed not in parameters]:
            raise InputError(
                f"The built-in '{name}' needs {listing(missing)} in [prior]. Add or rename them."
            )
        for key, value in options.items():
            if key not in (*self.counts, *self.positive):
                known = [*self.counts, *self.positive]
                raise InputError(f"The built-in '{name}' has no option '{key}'. {suggestion(key, known)}")
            if key in self.counts and (type(value) is not int or value < self.counts[key]):
                raise InputError(f"The option '{key}' must be a whole number from {self.counts[key]} up.")
            if type(value) not in (int, float) or not 0 < value < np.inf:
                raise InputError(f"The option '{key}' must be a positive number.")


BUILTINS = {
    "infinite_sites": Builtin(infinite_sites, ("theta",), lambda _: ["segregating_sites"], {"sequences": 2}),
    "queue": Builtin(queue, ("theta1", "theta2", "theta3"), _queue_names, {"statistics": 2, "customers": 2}),
    "expansion": Builtin(
        expansion.simulate,
        ("t0", "N_A", "alpha"),
        lambda _: list(expansion.STATISTICS),
        {"samples": 2, "loci": 2, "ploidy": 1},
        ("mutation_rate", "generation_years"),
        batch_size=10,
    ),
}
