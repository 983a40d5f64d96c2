"""Rows as the networks take them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcabc.densities.segments import Segments
from hpcabc.rows import Array


class Inputs(NamedTuple):
    """Outside a network each is an array, rows by something. Inside it is a tensor, members by something by
    rows, so that small operations run along the rows.

    Values and bounds are measured from a linear fit.
    """

    features: Any  # of what the density is conditional on
    values: Any
    earlier: Any  # the values again, as the later ones see them; or for cells, that linear fit
    low: Any
    high: Any
    levels: Any  # each value's position, on an axis with few
    present: Any  # 0 for a value that is missing

    @staticmethod
    def of(features: Array, values: Array, **others: Array) -> "Inputs":
        """Those that are not given are empty."""
        parts = [features, values, *(others.get(name, values[:, :0]) for name in Inputs._fields[2:])]
        return Inputs(*(part.astype(np.float32) for part in parts))

    def only_present(self, terms: Any) -> Any:
        return terms * self.present if self.present.shape[1] else terms


AnyInputs = Inputs | Segments


@dataclass(frozen=True)
class Examples:
    """Rows to train on."""

    inputs: AnyInputs
    weights: Array
    folds: Array
