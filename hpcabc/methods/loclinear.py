"""The weighted linear regression of Beaumont, Zhang and Balding (2002), as R abc has it."""

from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.methods.regression import RegressionMethod
from hpcabc.regression.location_scale import LocationScale, fit_local_linear
from hpcabc.rows import Array


@dataclass(frozen=True)
class LocalLinear(RegressionMethod):
    variance_correction: bool
    kept_per_root = 8
    described = (
        "The parameters of the kept simulations were adjusted by weighted linear regression {Beaumont2002}."
    )

    def rows_needed(self, statistics: int) -> int:
        return statistics + 3

    def fit(
        self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator
    ) -> LocationScale:
        fit = fit_local_linear(parameters, statistics, weights, ridge=False, scaled=self.variance_correction)
        if (effective := weighted.effective_size(weights)) < 10 * statistics.shape[1]:
            fit.cautions.append(Caution("overfitted", statistics=statistics.shape[1], rows=effective))
        return fit


ENTRY = LocalLinear
