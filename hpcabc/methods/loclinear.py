"""The weighted linear regression of Beaumont, Zhang and Balding (2002), as R abc has it."""

from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.methods.method import Method
from hpcabc.regression.location_scale import LocationScale, fit_local_linear
from hpcabc.rows import Array


@dataclass(frozen=True)
class LocalLinear(Method):
    variance_correction: bool
    kept_per_root, one_shape = 8, True
    described = (
        "The parameters of the kept simulations were adjusted by weighted linear regression {Beaumont2002}."
    )

    def rows_needed(self, statistics: int) -> int:
        return statistics + 3

    def fit(
        self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator
    ) -> LocationScale:
        return fit_local_linear(parameters, statistics, weights, ridge=False, scaled=self.variance_correction)

    def cautions(self, weights: Array, statistics: int) -> list[Caution]:
        if (effective := weighted.effective_size(weights)) >= 10 * statistics:
            return []
        return [Caution("overfitted", statistics=statistics, rows=effective)]


ENTRY = LocalLinear
