"""The kept rows as they are."""

from hpcabc.methods.method import Method


class Rejection(Method):
    kept_per_root, default_kernel, adjusts = 2, "uniform", False
    described = (
        "The parameters of the kept simulations were taken as the posterior, without adjustment "
        "{Pritchard1999}."
    )

    def rows_needed(self, statistics: int) -> int:
        return 1


ENTRY = Rejection
