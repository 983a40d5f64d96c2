"""What a method says of itself. Each is a frozen dataclass, whose fields name the options that it takes."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.errors import InputError
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array


class Adjuster(Protocol):
    """A fitted map between parameters and residuals that do not depend on the statistics."""

    @property
    def residuals(self) -> Array:
        """Of the rows that it was fitted on: rows by parameters."""

    def place(self, residuals: Array, statistics: Array) -> Array:
        """The parameters that these residuals mean at `statistics`: one row of them, or one for each."""

    def sampling_variance(self, statistics: Array, weights: Array, at: Array) -> SamplingVariance:
        """How its answer `at` the observation would vary with other rows than these."""


@dataclass(frozen=True)
class LocalFit:
    """Any fit to the rows nearest to an observation."""

    kept_per_root: ClassVar[float] = 20  # rows kept by default, over the square root of the table's size
    most_kept_share: ClassVar[float] = 0.5
    most_kept: ClassVar[int] = 100_000
    default_kernel: ClassVar[str] = "epanechnikov"
    adjusts: ClassVar[bool] = True  # False where the kept rows are the answer as they are

    # For a paper's methods section. Names in braces are those of `results/paper/references.py`.
    described: ClassVar[str] = ""

    @property
    def name(self) -> str:
        return type(self).__module__.rpartition(".")[2]

    def rows_needed(self, statistics: int) -> int:
        """The fewest rows with weight that it can be fitted on."""
        return 20

    def require_rows(self, have: int, statistics: int) -> None:
        if have < (needed := self.rows_needed(statistics)):
            raise InputError(
                f"Too few kept rows for {self.name}: {have} have weight, and a fit on {statistics} "
                f"statistics needs at least {needed}. Raise tolerance or keep, simulate more, "
                "or use rejection."
            )


class Classifier(LocalFit):
    """A method of model choice. It also serves for categorical parameters."""

    learns_distance: ClassVar[bool] = False  # unless the user says how many rows to keep

    def predict(
        self, labels: Array, statistics: Array, weights: Array, observed: Array, rng: np.random.Generator
    ) -> Array:
        """Probabilities at the observation: fits by labels. All labels from 0 occur, and statistics vary."""
        raise NotImplementedError


class Method(LocalFit):
    """A method of parameter inference."""

    least_rounds: ClassVar[int] = 1
    pools_rounds: ClassVar[bool] = False  # it fits each round alone, and pools the posteriors that agree
    probit: ClassVar[bool] = False  # for bounded parameters, in place of the logit
    one_shape: ClassVar[bool] = False  # it assumes so of the residuals of all kept rows, which is checked
    normal_residuals: ClassVar[bool] = False  # so that new ones can be drawn

    def fit(self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator) -> Adjuster:
        """To the kept rows, whose parameters are on their unbounded scale."""
        raise NotImplementedError

    def classifier(self) -> Classifier:
        from hpcabc.model_choice.mnlogistic import Logistic

        return Logistic()

    def cautions(self, weights: Array, statistics: int) -> list[Caution]:
        """Warnings about a fit to rows of these weights."""
        return []
