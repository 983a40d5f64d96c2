"""What a method is. It trains once on a table, and what it has trained conditions on each observation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.errors import InputError
from hpcabc.priors.support import Support
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.raw_data import Layout, RawData
from hpcabc.regression.adjustment import Adjusted
from hpcabc.regression.local_fit import LocalFit
from hpcabc.rows import Array, Sample
from hpcabc.selection.records import Neighbourhood
from hpcabc.summaries.distance import Metric, learn_metric
from hpcabc.summaries.learned_summary import LearnedSummary
from hpcabc.tasks import Runner, Stream

LEAST_ROWS_TO_LEARN = 100
LEARNED_LIMITS = 200, 50_000  # parameters and statistics, for the methods that learn a density
_LEAST_ROWS_FOR_DEFAULT_DISTANCE = 1000


@dataclass(frozen=True)
class RawTable:
    """The sets and series of a table whose statistics are their summary. Its rows end in their lengths."""

    summary: LearnedSummary
    sample: Callable[[], Sample]  # some thousands of random rows
    stream: Stream

    @property
    def layout(self) -> Layout:
        return self.summary.layout

    @property
    def identity(self) -> object:
        return self.stream


@dataclass(frozen=True)
class Outcomes:
    """An observation in full: its sets and series, or each of several independent outcomes."""

    data: RawData
    statistics: Array  # of each outcome
    is_like_a_row: bool  # whether it is one outcome, with as many records as the simulations have


@dataclass(frozen=True)
class TrainingTable:
    """All that a method may learn from. Its rows are read only when they are asked for."""

    space: ParameterSpace
    rows: int  # usable ones
    scale: Array  # of each statistic
    metric: Metric
    few_rows: Callable[[], Sample]  # random ones, which take no scan
    sample: Callable[[], Sample]  # random ones, as many as can be held
    stream: Stream | None  # where those are not all
    support: Support | None  # to which a later round's prior was restricted
    whole: bool  # whether every draw from the prior became a usable row
    distance: str | None  # as the user chose it
    device: str
    raw: RawTable | None = None
    together: bool = False  # whether observations may be several outcomes
    has_flags: bool = False  # whether the statistics are followed by a flag for each, which is 1 at a gap
    gap_columns: int = 0  # statistics, the last, which say how much is missing and so always count

    def summarised(self, raw_rows: Sample) -> Sample:
        assert self.raw
        statistics = self.raw.summary(self.raw.layout(raw_rows.statistics), raw_rows.rows)
        return raw_rows._replace(statistics=statistics[:, self.metric.columns])

    def only(self, columns: Array) -> "TrainingTable":
        kept = np.r_[columns, columns + len(self.scale)] if self.has_flags else columns
        sample, few = (
            one._replace(statistics=one.statistics[:, kept]) for one in (self.sample(), self.few_rows())
        )
        scale, stream = self.scale[columns], self.stream and self.stream.only(columns)
        return replace(
            self,
            scale=scale,
            metric=Metric(scale),
            few_rows=lambda: few,
            sample=lambda: sample,
            stream=stream,
        )

    def require_rows(self, what: str, otherwise: str) -> None:
        if self.rows < LEAST_ROWS_TO_LEARN:
            raise InputError(
                f"A learned {what} needs at least {LEAST_ROWS_TO_LEARN} rows. Simulate more, "
                f"or use {otherwise}."
            )

    def with_learned_distance(self, rng: np.random.Generator, *, by_default: bool) -> "TrainingTable":
        """If that is wanted. Only the statistics that carry information then remain."""
        unasked = (
            by_default
            and self.distance is None
            and len(self.sample().rows) >= _LEAST_ROWS_FOR_DEFAULT_DISTANCE
        )
        if self.distance != "learned" and not unasked:
            return self
        self.require_rows("distance", "--distance mad")
        _, parameters, statistics = self.sample()
        statistics = statistics[:, : len(self.scale)]
        metric = learn_metric(
            parameters, statistics, self.device, rng, only_to_reduce=unasked, always=self.gap_columns
        )
        return replace(self.only(metric.columns), metric=metric)


@dataclass(frozen=True)
class Nearby:
    """What the table offers at one observation. It has only the statistics that the metric looks at."""

    rows: Neighbourhood
    kernel: str | None  # as the user chose it
    fixed_size: bool  # whether the user chose the number of rows
    is_distance: bool  # whether the statistics are distances to the data
    thorough: bool  # whether this observation may have costly fits of its own
    stream: Stream | None
    run: Runner
    outcomes: Outcomes | None = None

    def nearest(self, size: int) -> Neighbourhood:
        return self.rows.narrowed(size, self.kernel or Method.default_kernel)


@dataclass(frozen=True)
class Estimate:
    near: Neighbourhood  # a row for each of the adjusted values
    adjusted: Adjusted
    error: FitError | None = None  # where the method has measured its own
    details: dict[str, Any] = field(default_factory=dict)  # for summary.json
    neglected: bool = False  # whether it needs a thorough fit, and got none
    is_final: bool = False  # whether a thorough fit would give the same

    @property
    def need(self) -> float:
        """Of a thorough fit."""
        return self.error.need if self.error and not self.is_final else 0

    @staticmethod
    def unadjusted(near: Neighbourhood) -> "Estimate":
        return Estimate(near, Adjusted.without_residuals(near.kept.parameters, near.weights))


@dataclass(frozen=True)
class Trained:
    """It holds only what `pack` takes, and the table's `space`, so that it can be cached and broadcast."""

    metric: Metric  # by which the nearest rows are found

    def condition(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        raise NotImplementedError

    def check(self, observed: Array, estimate: Estimate) -> list[Caution]:
        """Warnings that the method does not suit the problem."""
        return []


class Method(LocalFit):
    least_rounds: ClassVar[int] = 1
    pools_rounds: ClassVar[bool] = False  # it fits each round alone, and pools the posteriors that agree
    probit: ClassVar[bool] = False  # for bounded parameters, in place of the logit
    uses_nearest: ClassVar[bool] = True  # False where the kept rows only give the sample its size
    multiplies: ClassVar[bool] = False  # a likelihood over any number of records or outcomes
    sees_gaps: ClassVar[bool] = False  # it learns from rows with different gaps, so it must be told of them
    most_accurate: ClassVar[bool] = False  # so that no other is advised when it has not settled

    most_parameters: ClassVar[float] = math.inf
    most_statistics: ClassVar[float] = math.inf  # that are not in a set or a series

    @classmethod
    def require_size(cls, parameters: int, statistics: int) -> None:
        if parameters > (most := cls.most_parameters):
            raise InputError(
                f"There are {parameters:,} parameters, and this method takes at most {most:,}. "
                "Draw those that you do not need inside the simulator, or use --method ridge."
            )
        if statistics > (most := cls.most_statistics):
            raise InputError(
                f"There are {statistics:,} statistics, and this method takes at most {most:,}. "
                "Choose some with --statistics, or give sets and series their --structure."
            )

    @property
    def thorough_fits(self) -> float:
        """Of more observations than this, only so many get a thorough fit: those that need it most."""
        return math.inf

    def train(self, table: TrainingTable, rng: np.random.Generator, run: Runner) -> Trained:
        """All that does not depend on the observation."""
        raise NotImplementedError
