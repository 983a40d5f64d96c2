"""Frequency spectra: projected to fewer gene copies, and folded."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from hpcabc.folding import folded
from hpcabc.genetics.sites import Sites
from hpcabc.rows import Array

_MOST_CELLS = 5000  # of a joint spectrum of three populations or more


def spectrum_axes(projection: Mapping[str, int]) -> dict[str, list[str]]:
    """The populations of each spectrum, by its name."""
    if len(projection) <= 2 or math.prod(copies + 1 for copies in projection.values()) <= _MOST_CELLS:
        return {"sfs": list(projection)}
    return {f"sfs_{one}_{other}": [one, other] for one, other in itertools.combinations(projection, 2)}


def projected(called: Array, derived: Array, copies: int) -> Array:
    """For each site, the hypergeometric probabilities of 0 to `copies` derived alleles among so many."""
    most = int(called.max(initial=copies))
    keys, inverse = np.unique(called.astype(np.int64) * (most + 1) + derived, return_inverse=True)
    called, derived = np.divmod(keys[:, None], most + 1)
    # Negative indices reach the infinite half, so an impossible choice has no probability.
    log_factorial = np.r_[0, np.log(np.arange(1, most + 1)).cumsum(), np.full(most + 1, np.inf)]

    def log_choose(among: Array, some: Array | int) -> Array:
        return log_factorial[among] - log_factorial[some] - log_factorial[among - some]

    some = np.arange(copies + 1)
    ways = log_choose(derived, some) + log_choose(called - derived, copies - some)
    return np.exp(ways - log_choose(called, copies))[inverse]


class Spectra:
    """Adds up sites."""

    def __init__(self, projection: Mapping[str, int], *, is_folded: bool) -> None:
        self._projection, self._axes, self._is_folded = projection, spectrum_axes(projection), is_folded
        self._sums = {
            name: np.zeros([projection[one] + 1 for one in axes]) for name, axes in self._axes.items()
        }

    def add(self, sites: Sites) -> None:
        each = zip(self._projection.items(), sites.called.T, sites.derived.T, strict=True)
        chances = {name: projected(called, derived, copies) for (name, copies), called, derived in each}
        for name, (*others, last) in self._axes.items():
            joint = np.ones((len(sites.loci), 1))
            for one in others:
                joint = (joint[:, :, None] * chances[one][:, None, :]).reshape(len(joint), -1)
            self._sums[name] += (joint.T @ chances[last]).reshape(self._sums[name].shape)

    def statistics(self) -> dict[str, Array]:
        """Rounded, so that whole counts are whole and the order of the sums does not show."""
        return {name: (folded(own) if self._is_folded else own).round(6) for name, own in self._sums.items()}
