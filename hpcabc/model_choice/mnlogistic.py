"""Beaumont's weighted multinomial logistic regression."""

import numpy as np

from hpcabc import weighted
from hpcabc.methods.method import Classifier
from hpcabc.rows import Array


class Logistic(Classifier):
    kept_per_root, learns_distance = 8, True
    described = (
        "The probabilities were estimated by weighted multinomial logistic regression on the kept "
        "simulations {Beaumont2008}."
    )

    def rows_needed(self, statistics: int) -> int:
        return statistics + 3

    def predict(
        self, labels: Array, statistics: Array, weights: Array, observed: Array, rng: np.random.Generator
    ) -> Array:
        from sklearn.linear_model import LogisticRegression

        centre, spread = weighted.mean(statistics, weights), weighted.sd(statistics, weights)
        # The faint penalty matters only where classes separate perfectly, and keeps that fit finite.
        # Heavy weights make it faint, since the argument that sets it differs between releases.
        model = LogisticRegression(tol=1e-7, max_iter=2000)
        model.fit((statistics - centre) / spread, labels, sample_weight=100 * weights / weights.mean())
        return model.predict_proba((observed[None] - centre) / spread)


ENTRY = Logistic
