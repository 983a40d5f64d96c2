"""Linear regression with a penalty, and residuals from leaving each row out."""

from dataclasses import dataclass

import numpy as np

from hpcabc.methods.regression import RegressionMethod
from hpcabc.regression.location_scale import LocationScale, fit_local_linear
from hpcabc.rows import Array


@dataclass(frozen=True)
class Ridge(RegressionMethod):
    variance_correction: bool
    kept_per_root = 8
    described = (
        "The parameters of the kept simulations were adjusted by weighted ridge regression {Blum2013}."
    )

    def rows_needed(self, statistics: int) -> int:
        return 10

    def fit(
        self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator
    ) -> LocationScale:
        return fit_local_linear(parameters, statistics, weights, ridge=True, scaled=self.variance_correction)


ENTRY = Ridge
