"""What an estimator holds. These records and their fields are its format: see docs/formats.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.raw_checks import RawChecks
from hpcabc.diagnostics.tails import Extent, RangeCheck
from hpcabc.fitting.misfits import FitCheck
from hpcabc.fitting.table_fit import as_fitted
from hpcabc.formats.observations import Observation
from hpcabc.methods.auto.amortised import Amortised
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.raw_data import RawData
from hpcabc.results.posterior import Simulated
from hpcabc.results.record import FitRecord
from hpcabc.rows import Array
from hpcabc.selection.records import rounded_like
from hpcabc.summaries.compression import Compression
from hpcabc.summaries.gaps import GapCoding
from hpcabc.summaries.learned_summary import LearnedSummary
from hpcabc.summaries.raw_gaps import RawGaps


@dataclass(frozen=True)
class RawSummary:
    summary: LearnedSummary
    gaps: RawGaps | None
    described: Array  # of random rows

    @cached_property
    def checks(self) -> RawChecks:
        return RawChecks(self.summary.layout, self.described)

    def as_fitted(self, observation: Observation) -> RawData:
        assert observation.data
        return self.gaps.as_fitted(observation.data) if self.gaps else observation.data


@dataclass(frozen=True)
class Network:
    """A mixture density, with the way from an observation to the statistics that it takes."""

    raw: RawSummary | None
    compression: Compression | None
    extent: Extent  # of the summary or the components, if there are any
    coding: GapCoding | None
    fit: Amortised

    @property
    def space(self) -> ParameterSpace:
        return self.fit.mixture.space


@dataclass(frozen=True)
class Contents:
    whole: Network
    gapped: Network | None  # trained on rows with random gaps. None where no value can be spared.
    raw_gaps: RawGaps | None
    check: FitCheck
    ranges: RangeCheck  # of the plain statistics; or of those that describe sets and series
    parameters: Array  # of the rows in `ranges`
    parameter_range: Array  # of all the table's
    widening: Array  # each parameter's usual interval, over that of a fit of another kind
    importance: dict[str, Any]
    warnings: list[Caution]  # of the table
    hint: Caution | None  # to declare a set or a series
    shares_noise: bool
    dtype: str
    stored_statistics: list[str]  # before any were left out
    settings: dict[str, Any]

    @cached_property
    def record(self) -> FitRecord:
        return FitRecord.from_settings(self.settings)

    @property
    def simulated(self) -> Simulated:
        return Simulated([*self.ranges.names], self.parameters, self.ranges.sample)

    def _lacks_records(self, observation: Observation) -> bool | str:
        assert self.raw_gaps and observation.data
        lacks, arrays = (
            False,
            zip(self.raw_gaps.layout.arrays, observation.given.arrays, self.raw_gaps.fixed, strict=True),
        )
        for (array, given, fixed), length in zip(arrays, observation.data.lengths[0], strict=True):
            if fixed and not 0 < length <= fixed:
                return f"The observation has {length:,} records of '{array.name}', and a row has {fixed:,}."
            if not fixed and length < given.without_blanks("series").lengths[0]:
                return f"Some records of '{array.name}' are blank, and their number is itself data."
            lacks |= bool(length < fixed or np.isnan(given.without_blanks(array.kind).values).any())
        return lacks

    def network_for(self, observation: Observation) -> Network | str:
        """Or the reason why none can take it."""
        if observation.problem:
            return observation.problem
        lacks = self._lacks_records(observation) if self.raw_gaps else False
        if not isinstance(lacks, str):
            plain = observation.data.plain if observation.data else observation.values
            if network := self.gapped if lacks or np.isnan(plain).any() else self.whole:
                return network
            lacks = "The observation has gaps."
        return f"{lacks} This estimator cannot allow for that. Infer it with the table."

    def fitted(self, network: Network, observations: Sequence[Observation]) -> Array:
        """The statistics that the network takes, with a row for each observation."""
        if network.raw:
            values = network.raw.summary(RawData.join(list(map(network.raw.as_fitted, observations))))
        else:
            values = rounded_like(np.array([one.values for one in observations]), self.dtype)
        if network.compression:
            values = network.compression(self.ranges.extent.within_reach(values))
        return as_fitted(values, network.extent, network.coding, network.fit.metric.columns)
