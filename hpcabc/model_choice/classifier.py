"""What a method of model choice is."""

from typing import ClassVar

import numpy as np

from hpcabc.regression.local_fit import LocalFit
from hpcabc.rows import Array


class Classifier(LocalFit):
    learns_distance: ClassVar[bool] = False  # unless the user says how many rows to keep

    def predict(
        self, labels: Array, statistics: Array, weights: Array, observed: Array, rng: np.random.Generator
    ) -> Array:
        """Probabilities at the observation: fits by labels. All labels from 0 occur, and statistics vary."""
        raise NotImplementedError
