"""The likelihood of a set or series, as a product of the densities of its records."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcabc.densities.axes import Axis, as_inputs
from hpcabc.densities.density import Density
from hpcabc.densities.inputs import Examples
from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.densities.segments import FAR_LAGS, RecordShape, Segments, ValueShape, cut
from hpcabc.errors import InputError, listing
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.raw_data import Layout, RawData, Records
from hpcabc.rows import Array, Sample
from hpcabc.summaries import context
from hpcabc.summaries.describing import describe
from hpcabc.summaries.record_values import RecordValue
from hpcabc.summaries.scaling import InputScaling

if TYPE_CHECKING:
    from hpcabc.densities.record_network import RecordNetworks

_SEGMENT, _SEGMENT_WITHOUT_CONTEXT = 20, 100  # records
_FIRST_SHARE = 1 / 3  # of the training, for the first segment of a set: it carries what the records share


def joined(layout: Layout, arrays: list[int], data: RawData) -> Records:
    """Series of one length are the channels of one series."""
    first, *others = own = [data.arrays[place] for place in arrays]
    if any((one.lengths != first.lengths).any() for one in others):
        names = listing(layout.arrays[place].name for place in arrays)
        raise InputError(f"The series {names} are equally long in the simulations. Give them so too.")
    return Records(np.concatenate([one.values for one in own], axis=2), first.lengths)


@dataclass(frozen=True)
class RecordDensity(Density):
    """It lacks a term that does not depend on the parameters."""

    space: ParameterSpace
    axes: list[Axis]
    layout: Layout
    arrays: list[int]
    covariates: list[RecordValue]  # which tell nothing of the parameters, and so have no density
    values: list[RecordValue]
    span: int  # the table's greatest length
    remembers: bool  # whether a record of a set is told of those before it
    given: Array  # the described statistics that it is conditional on
    given_scaling: InputScaling | None
    has_gaps: bool = False  # whether its rows have, so that a record is told where they are
    shape: RecordShape | None = None
    salt = LearnedLikelihood.salt  # so that the same rows are held out from all the factors of a likelihood

    def started(self, sample: Sample, members: int, rng: np.random.Generator) -> "RecordDensity":
        data = self.layout(sample.statistics)
        few = joined(self.layout, self.arrays, data.take(slice(1)))
        widths = np.cumsum([part.shape[2] for part in self._context(few.values)[0]]).tolist()
        values = [
            ValueShape(seen, 0 if one.levels is None else len(one.levels), one.has_cells)
            for one, seen in zip(self.values, widths[-len(self.values) - 1 :], strict=False)
        ]
        features = self._features(sample.parameters[:1], self._given(data.take(slice(1)))).shape[1]
        channels = (len(self.covariates) + len(self.values)) * self.is_series
        found = replace(self, shape=RecordShape(features, values, widths[0], channels))
        return replace(found, weights=found.networks.start(members, rng))

    @cached_property
    def networks(self) -> "RecordNetworks":
        from hpcabc.densities.record_network import RecordNetworks

        assert self.shape
        return RecordNetworks(self.shape, self.device)

    @property
    def is_series(self) -> bool:
        return self.layout.arrays[self.arrays[0]].kind == "series"

    @property
    def has_context(self) -> bool:
        return self.is_series or self.remembers or len(self.covariates) + len(self.values) > 1

    @property
    def segment_size(self) -> int:
        most = _SEGMENT if self.has_context else _SEGMENT_WITHOUT_CONTEXT
        return -(-self.span // -(-self.span // most))

    def _given(self, data: RawData) -> Array:
        return (
            self.given_scaling(describe(self.layout, data)[:, self.given])
            if self.given_scaling
            else data.plain[:, :0]
        )

    def _features(self, parameters: Array, given: Array) -> Array:
        own = as_inputs(self.axes, self.space.columns(parameters))
        return np.hstack([own, np.broadcast_to(given, (len(own), given.shape[1]))], dtype=np.float32)

    def _context(self, records: Array) -> tuple[list[Array], Array, Array]:
        """What has no linear term, what has, and then each value; the values as inputs; their cells."""
        order = [*self.covariates, *self.values]
        seen, low, high = (
            np.stack(one, 2).astype(np.float32) for one in zip(*(one(records) for one in order), strict=True)
        )
        gaps = np.isnan(records[:, :, [one.column for one in order]])
        carried = context.carried_forward(seen, gaps) if self.has_gaps else seen
        past = context.of_set(carried) if self.remembers else []
        past = context.of_series(carried, self.span) if self.is_series else past
        own = [
            np.concatenate([seen[:, :, [at]], one.indicators(records), gaps[:, :, [at] * self.has_gaps]], 2)
            for at, one in enumerate(order)
        ]
        of_gaps = [context.of_gaps(carried, gaps)] if self.is_series and self.has_gaps else []
        groups = [past[:-1], past[-1:] + of_gaps + own[: len(self.covariates)]]
        parts = [np.concatenate([seen[:, :, :0], *group], 2) for group in groups] + own[
            len(self.covariates) :
        ]
        ends = np.stack([low, high], 3)[:, :, len(self.covariates) :]
        return parts, seen, ends.reshape(*ends.shape[:2], -1)

    def _segments(self, records: Records, size: int, counts: Array | None = None) -> Segments:
        """Without features."""
        parts, seen, ends = self._context(records.values)
        is_given = ~np.isnan(records.values[:, :, [one.column for one in self.values]])
        weights = cut((records.present if counts is None else counts)[:, :, None] * is_given, size)
        history = cut(seen, size, FAR_LAGS) if self.is_series else weights[:, :0]
        return Segments(
            weights[:, :0], cut(np.concatenate(parts[:-1], 2), size), history, cut(ends, size), weights
        )

    def _shuffled(self, data: RawData, rng: np.random.Generator) -> Records:
        """A simulator may have sorted a set."""
        records = joined(self.layout, self.arrays, data)
        return records if self.is_series else records.in_order_of(rng.random(records.present.shape))

    def _alike_in_length(self, sample: Sample) -> Sample:
        """Joined series may differ in a rare row."""
        lengths = sample.statistics[:, np.subtract(self.arrays, len(self.layout.arrays))]
        return sample.take(np.ptp(lengths, axis=1) == 0)

    def examples(
        self, sample: Sample, weights: Array | None = None, rng: np.random.Generator | None = None
    ) -> Examples:
        data = self.layout((sample := self._alike_in_length(sample)).statistics)
        segments = self._segments(self._shuffled(data, rng or np.random.default_rng(0)), self.segment_size)
        rows, places = np.divmod(np.arange(count := len(segments.weights)), count // len(data))
        segments = segments._replace(features=self._features(sample.parameters, self._given(data))[rows])
        chances = np.where(
            places == 0,
            max(1, places.max() * _FIRST_SHARE / (1 - _FIRST_SHARE)) if self.remembers else 1,
            1.0,
        )
        used = segments.weights.any(axis=1)
        return Examples(
            Segments(*(part[used] for part in segments)),
            chances[used],
            self.folds_of(sample.rows[rows[used]]),
        )

    def terms(self, sample: Sample, rng: np.random.Generator) -> Callable[[Array], Array]:
        """From parameters for each row to rows by records, by the member that never saw the row."""
        data, members = self.layout(sample.statistics), self.folds_of(sample.rows)
        records, given = self._shuffled(data, rng), self._given(data)
        segments, networks = self._segments(records, records.values.shape[1]), self.networks

        def terms(parameters: Array) -> Array:
            inputs = segments._replace(features=self._features(parameters, given))
            return networks.evaluate(
                lambda own, rows, _: networks.of_records(own, rows).mT, self.weights, members, inputs
            )

        return terms

    def at(self, data: RawData) -> Callable[[Array, Array], Array]:
        """From parameters and members to those members' log likelihoods, summed over the rows of the data."""
        records, given = joined(self.layout, self.arrays, data), self._given(data)
        each: list[tuple[Records, Array, Array | None]]
        if self.is_series or self.remembers or given.size:
            each = [(records.take(slice(row, row + 1)), given[row, None], None) for row in range(len(data))]
        else:  # neither their order nor their row matters, so equal records are worked out once
            distinct, counts = np.unique(records.values[records.present], axis=0, return_counts=True)
            each = [(Records(distinct[None], np.array([len(distinct)])), given[:1], counts[None])]
        segments = [
            (self._segments(own, own.values.shape[1], counts), its)
            for own, its, counts in each
            if own.lengths[0]
        ]

        def log_likelihood(parameters: Array, members: Array) -> Array:
            inputs = (own._replace(features=self._features(parameters, its)) for own, its in segments)
            return sum(
                (self.networks.totals(self.weights[members], own) for own in inputs),
                np.zeros((len(members), len(parameters))),
            )

        return log_likelihood
