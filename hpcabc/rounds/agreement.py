"""Whether two rounds tell the same story."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.rows import Array

_NEGLIGIBLE_GAP = 0.04
_LEVEL = 0.01
_CONFLICT_MASS = 0.1


@dataclass(frozen=True)
class Agreement:
    agree: bool
    gap: float  # the largest Kolmogorov distance between marginals
    parameter: str  # where it is largest
    conflicting: list[str]  # parameters for which the later round lies where the earlier saw little


def compare_rounds(
    names: Sequence[str], earlier: Array, earlier_weights: Array, later: Array, later_weights: Array
) -> Agreement:
    gaps = [
        weighted.distribution_gap(a, earlier_weights, b, later_weights)
        for a, b in zip(earlier.T, later.T, strict=True)
    ]
    noise = 1 / weighted.effective_size(earlier_weights) + 1 / weighted.effective_size(later_weights)
    chance = math.sqrt(noise * math.log(2 * len(names) / _LEVEL) / 2)
    low, high = weighted.quantiles(earlier, earlier_weights, [0.005, 0.995])
    outside = np.average((later < low) | (later > high), axis=0, weights=later_weights)
    conflicting = [name for name, mass in zip(names, outside, strict=True) if mass > _CONFLICT_MASS + noise]
    return Agreement(
        max(gaps) <= max(chance, _NEGLIGIBLE_GAP), max(gaps), names[int(np.argmax(gaps))], conflicting
    )
