"""Learning the densities of records: one for each set, and one for all the series of a length."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from hpcabc.densities.axes import Axis, evener
from hpcabc.densities.likelihood import FOLDS
from hpcabc.densities.records import RecordDensity, joined
from hpcabc.densities.training import Schedule, train
from hpcabc.methods.method import RawTable, TrainingTable
from hpcabc.raw_data import Layout, RawData
from hpcabc.rows import Array, Sample
from hpcabc.summaries.describing import covariate_columns, describe, described_names
from hpcabc.summaries.pooling import some_records
from hpcabc.summaries.record_values import RecordValue
from hpcabc.summaries.scaling import InputScaling
from hpcabc.summaries.smoothing import independent_columns
from hpcabc.tasks import Runner, Stream

_SCHEDULE = Schedule(
    steps=2600, batch=128, rate=0.01, growth=(0.3, 0.15), largest_batch=128, tasks=FOLDS, decay=0.01
)
# Of the records that are made ready at once. With too few rows, the steps would follow their parameters.
_VALUES_AT_A_TIME, _WITHOUT_PAST, _HELD_OUT_VALUES = 1_500_000, 3, 1_000_000  # the second is a factor
_USUAL_ROWS = 10_000
_FULL_COST_VALUES = 3  # of a record; with more, the steps are fewer
_PLAIN_EFFORT = 2  # for a record with no context, whose steps take half as long


@dataclass(frozen=True)
class _Slices:
    """A stream in smaller portions. Each of its own is read only once."""

    whole: Stream
    per_portion: int

    @property
    def rows(self) -> int:
        return self.whole.rows

    @property
    def portions(self) -> int:
        return self.whole.portions * self.per_portion

    @cached_property
    def _read(self) -> Callable[[int], Sample]:
        return lru_cache(1)(self.whole.portion)

    def portion(self, number: int) -> Sample:
        own, part = divmod(number % self.portions, self.per_portion)
        return self._read(own).take(slice(part, None, self.per_portion))


def _groups(raw: RawTable, data: RawData) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for place, (array, records) in enumerate(zip(raw.layout.arrays, data.arrays, strict=True)):
        groups.setdefault(records.lengths.tobytes() if array.kind == "series" else place, []).append(place)
    return list(groups.values())


def further_statistics(layout: Layout, described: Array) -> Array:
    """The positions of the plain statistics and lengths, less any that is a mean or the like of the records.

    Such a one adds nothing to them, and given it, their density would have no width in one direction.
    """
    count = len(layout.plain) + len(layout.arrays)
    found = independent_columns(np.roll(described, -count, axis=1)) + count - described.shape[1]
    return np.union1d(found[found >= 0], np.arange(len(layout.plain), count))


def _given(raw: RawTable, described: Array, own: list[int], earlier: list[int], linked: bool) -> Array:
    """Its own length; and if it is linked, the plain statistics and what describes the earlier arrays."""
    ends, plain = np.cumsum(list(map(len, described_names(raw.layout)))), len(raw.layout.plain)
    columns = np.array([plain + own[0]])
    if linked:
        others = (np.arange(ends[place], ends[place + 1]) for place in earlier)
        columns = np.concatenate([further_statistics(raw.layout, described), *others])
    return columns[np.ptp(described[:, columns], axis=0) > 0]


def start_densities(
    table: TrainingTable,
    raw: RawTable,
    axes: list[Axis],
    members: int,
    rng: np.random.Generator,
    *,
    linked: bool,
) -> list[RecordDensity]:
    """If they are `linked`, each record is told of all that comes before it."""
    sample, layout, found, earlier = raw.sample(), raw.layout, [], list[int]()
    described = describe(layout, data := layout(sample.statistics))
    for own in _groups(raw, data):
        records, kind = joined(layout, own, data), layout.arrays[own[0]].kind
        values = RecordValue.each(some_records(records, rng), rng) if records.lengths.any() else []
        unrelated = covariate_columns(records, kind, [one.column for one in values], sample.parameters)
        given = _given(raw, described, own, earlier, linked)
        density = RecordDensity(
            table.space,
            evener(axes, table.space.columns(sample.parameters)),
            layout,
            own,
            [one for one in values if one.column in unrelated],
            [one for one in values if one.column not in unrelated],
            int(records.lengths.max()),
            linked and kind == "set",
            given,
            InputScaling.fit(described[:, given]) if len(given) else None,
            bool(np.isnan(records.values).any()),
            fold_count=FOLDS,
            device=table.device,
        )
        found += [density.started(sample, members, rng)] if values else []
        earlier += own
    return found


def trained_density(
    density: RecordDensity, raw: RawTable, effort: float, rng: np.random.Generator, run: Runner
) -> RecordDensity:
    sample, stream = raw.sample(), raw.stream
    width, lengths = (
        sample.statistics.shape[1],
        joined(raw.layout, density.arrays, raw.layout(sample.statistics)).lengths,
    )
    at_a_time = _VALUES_AT_A_TIME * (1 if density.is_series or density.remembers else _WITHOUT_PAST)
    slices = _Slices(stream, -(-stream.rows * width // stream.portions // at_a_time))
    effort *= min(1, _FULL_COST_VALUES / len(density.values)) ** 0.5 if density.has_context else _PLAIN_EFFORT
    small = min(1, stream.rows / _USUAL_ROWS)  # a small table needs nearly as many steps, but more decay
    schedule = _SCHEDULE.scaled(stream.rows / small, effort * small**0.15)
    schedule = replace(
        schedule,
        per_row=float(np.ceil(lengths / density.segment_size).mean()),
        decay=schedule.decay / max(small, 0.03),
    )
    held_out = sample.take(slice(max(200, _HELD_OUT_VALUES // width)))
    return train(density, held_out, schedule, rng, run, stream=slices)[0]
