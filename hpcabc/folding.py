"""Folding a frequency spectrum, for data whose ancestral alleles are not known."""

import numpy as np

from hpcabc.rows import Array


def folded(spectrum: Array) -> Array:
    """By the allele that is rarer over all its populations. A tie is shared between its two cells."""
    balance = sum(spectrum.shape) - spectrum.ndim - 2 * np.indices(spectrum.shape).sum(axis=0)
    return (spectrum + np.flip(spectrum)) * (1 + np.sign(balance)) / 2
