"""The models' shares of the kept rows."""

from hpcabc.model_choice.classifier import Classifier


class Rejection(Classifier):
    kept_per_root, default_kernel, adjusts = 2, "uniform", False
    described = (
        "The probability of each model was taken from its share of the kept simulations {Pritchard1999}."
    )

    def rows_needed(self, statistics: int) -> int:
        return 1


ENTRY = Rejection
