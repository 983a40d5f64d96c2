"""By how much one fit beats another on held-out rows, and the share of the posterior that this earns it."""

from typing import NamedTuple

import numpy as np

from hpcabc.methods.auto.policy import POLICY
from hpcabc.rows import Array


class Gain(NamedTuple):
    nats: float
    error: float

    @staticmethod
    def of(gaps: Array) -> "Gain":
        """From each row's difference in log density."""
        gaps = gaps.clip(-POLICY.largest_gap, POLICY.largest_gap)
        return Gain(float(gaps.mean()), float(gaps.std()) / len(gaps) ** 0.5 + 1e-12)

    def less(self, nats: float) -> "Gain":
        return self._replace(nats=self.nats - nats)

    def share(self, *, same_rows: bool = False) -> float:
        """A fit to the same rows as the other gets half in a tie, since their errors offset each other."""
        low, high = POLICY.no_share, POLICY.whole_share
        return float(
            np.clip((self.nats / self.error - low + same_rows * (low + high) / 2) / (high - low), 0, 1)
        )
