"""The kept rows as they are."""

import numpy as np

from hpcabc.inference.location_scale import LocationScale, nothing
from hpcabc.inference.method import Method
from hpcabc.rows import Array


class Rejection(Method):
    kept_per_root, default_kernel, adjusts = 2, "uniform", False

    def rows_needed(self, statistics: int) -> int:
        return 1

    def fit(
        self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator
    ) -> LocationScale:
        """In a form that can be scored beside the adjustments."""
        return LocationScale(nothing(parameters), nothing(parameters), parameters)


ENTRY = Rejection
