"""Beaumont's weighted multinomial logistic regression."""

from hpcabc.model_choice.classifier import Classifier
from hpcabc.regression.classes import logistic_regression


class Logistic(Classifier):
    kept_per_root, learns_distance = 8, True
    described = (
        "The probabilities were estimated by weighted multinomial logistic regression on the kept "
        "simulations {Beaumont2008}."
    )

    def rows_needed(self, statistics: int) -> int:
        return statistics + 3

    predict = staticmethod(logistic_regression)


ENTRY = Logistic
