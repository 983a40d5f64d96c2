"""What mixtures, likelihoods and flows have in common.

A density is a record of plain arrays. It loads torch only when it is first trained or evaluated.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcabc.densities.inputs import Examples, Inputs
from hpcabc.rows import Array, Sample, scramble

if TYPE_CHECKING:
    from hpcabc.densities.layered import Layered


@dataclass(frozen=True, kw_only=True)
class Density:
    """A conditional density, as bagged networks. Member m never trains on the rows of fold m."""

    weights: Array = field(default_factory=lambda: np.zeros(0))  # members by weights
    fold_count: int
    device: str
    salt = 0

    @cached_property
    def networks(self) -> "Layered":
        raise NotImplementedError

    def inputs(self, sample: Sample) -> Inputs:
        raise NotImplementedError

    def log_jacobian(self, sample: Sample) -> Any:
        """Of the map from each row's own values to those that the networks see."""
        return 0.0

    def folds_of(self, rows: Array) -> Array:
        """They follow from the rows' numbers, so that two fits can be compared on rows that neither saw."""
        return (scramble(rows ^ (self.salt << 48)) % self.fold_count).astype(int)

    def holds_out(self, rows: Array) -> Array:
        """Whether some member has never seen each row."""
        return self.folds_of(rows) < len(self.weights)

    def examples(
        self, sample: Sample, weights: Array | None = None, rng: np.random.Generator | None = None
    ) -> Examples:
        """`rng` is for a density that sees the same rows differently each time."""
        weights = np.ones(len(sample.rows)) if weights is None else weights
        return Examples(self.inputs(sample), weights, self.folds_of(sample.rows))

    def log_prob(self, sample: Sample, members: Array | None = None) -> Array:
        """Of each row, by the member that is named for it, or else by the one that never saw it."""
        members = self.folds_of(sample.rows) if members is None else members
        logs = self.networks.log_prob(self.weights, members, self.inputs(sample)) + self.log_jacobian(sample)
        return np.nan_to_num(logs, nan=-1e3, neginf=-1e3)
