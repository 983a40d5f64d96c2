"""The fits that score best on held-out rows. `fitting.auto` holds the contest, since it selects rows."""

from dataclasses import dataclass

from hpcabc.methods.method import Method


@dataclass(frozen=True)
class Auto(Method):
    budget: float
    kernel: str | None
    fixed_size: bool
    kept_per_root, most_kept_share = 150, 1
    described = "Several fits were compared by their log score on held-out simulations near the observation."

    def rows_needed(self, statistics: int) -> int:
        return 1


ENTRY = Auto
