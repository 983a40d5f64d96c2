"""Kernel weights K(d / δ), where δ is the distance of the farthest kept row."""

from collections.abc import Callable

import numpy as np

from hpcabc.rows import Array

KERNELS: dict[str, Callable[[Array], Array]] = {
    "epanechnikov": lambda r: 1 - r**2,
    "uniform": np.ones_like,
    "triangular": lambda r: 1 - r,
    "biweight": lambda r: (1 - r**2) ** 2,
    "gaussian": lambda r: np.exp(-2 * r**2),  # δ is two standard deviations
}


def kernel_weights(distances: Array, kernel: str) -> Array:
    """Between 0 and 1. Rows that are all equally far, exact matches above all, weigh the same."""
    radius = distances.max()
    if distances.min() == radius:
        return np.ones(len(distances))
    return KERNELS[kernel](distances / radius)
