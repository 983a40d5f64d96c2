"""The models' shares of the kept rows."""

from hpcabc.inference.method import Classifier


class Rejection(Classifier):
    kept_per_root, default_kernel, adjusts = 2, "uniform", False

    def rows_needed(self, statistics: int) -> int:
        return 1


ENTRY = Rejection
