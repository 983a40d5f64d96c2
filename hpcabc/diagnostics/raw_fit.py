"""Whether the model can produce observed sets and series, and which of their values it cannot.

They are judged by a profile: medians, the spacings of quantiles, and correlations. A wild value widens only
the outermost spacing, so the rest of the profile says what that should have been.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcabc.diagnostics.fit import MOST_SET_ASIDE, GoodnessOfFit
from hpcabc.raw_data import RawData, Records
from hpcabc.rows import Array
from hpcabc.summaries.describing import correlation_names, correlations_of, covariate_columns, pairs_of
from hpcabc.summaries.pooling import some_records
from hpcabc.summaries.raw_gaps import RawGaps
from hpcabc.summaries.scaling import InputScaling

_LEVELS = np.array([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])
_SPACINGS = ("lowest", "5% point", "25% point", "75% point", "95% point", "highest")
_SIDES = (-1, -1, 0, 0, 1, 1)  # on which wild values would widen each
_MOST_CHECKS = 200  # that are held, each for a pattern of gaps
_NEIGHBOURS = 2  # steps on each side


def _quantiles(values: Array) -> Array:
    """Rows by levels, among the values that are not NaN. They are not interpolated, so counts stay counts."""
    places = np.rint((np.sum(~np.isnan(values), axis=1, keepdims=True) - 1).clip(0) * _LEVELS).astype(int)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=1), places, axis=1))


def _jumps(records: Records, scaling: InputScaling) -> Array:
    """How far each step of a series lies from the median of its neighbours."""
    whole, count = records.bridged().values, records.values.shape[1]
    scaled = scaling.unbounded(whole.reshape(-1, whole.shape[2])).reshape(whole.shape)
    last = records.lengths[:, None, None] - 1
    offsets = [offset for offset in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if offset]
    # At an end, the neighbours on the other side count twice.
    places = [(last - np.abs(last - np.abs(np.arange(count)[:, None] + one))).clip(0) for one in offsets]
    return scaled - np.median([np.take_along_axis(scaled, own, axis=1) for own in places], axis=0)


class _Feature(NamedTuple):
    name: str
    values: Array  # one for each row
    tail: tuple[int, int, Array] | None = None  # an array, its value, and how far out each record lies


class RawFit(NamedTuple):
    p_value: float
    culprits: RawData  # True at each value that the model cannot have made
    others: list[str]  # the features that still disagree without those


@dataclass
class RawGoodness:
    gaps: RawGaps  # which cut the rows to a shorter observation
    sample: RawData
    scalings: list[InputScaling]
    covariates: list[dict[int, Array]]  # each with its usual lowest and highest
    checks: dict[str, GoodnessOfFit] = field(default_factory=dict)  # by the gaps that their rows have

    @staticmethod
    def fit(gaps: RawGaps, sample: RawData, parameters: Array) -> "RawGoodness":
        """From random rows."""
        scalings, covariates, rng = [], [], np.random.default_rng(0)
        for array, records in zip(gaps.layout.arrays, sample.arrays, strict=True):
            some = some_records(records, rng) if records.lengths.any() else records.values[0]
            scalings.append(InputScaling.fit(some))
            columns = [*range(some.shape[1])] if parameters.size else []
            values = np.where(records.present[:, :, None], records.values, np.nan)
            unrelated = covariate_columns(records, array.kind, columns, parameters)
            covariates.append(
                {at: np.median(_quantiles(values[:, :, at]), axis=0)[[0, -1]] for at in unrelated}
            )
        (found := RawGoodness(gaps, sample, scalings, covariates))._check_like(sample.take(slice(1)))
        return found

    def _of_array(self, place: int, records: Records) -> list[_Feature]:
        """A covariate may differ from the simulated ones by design, so only its excess over them counts."""
        array, covariates, found = self.gaps.layout.arrays[place], self.covariates[place], []
        is_given = records.present[:, :, None] & ~np.isnan(records.values)
        views = {"{}": records.values} | (
            {"the jumps in {}": _jumps(records, self.scalings[place])} if array.kind == "series" else {}
        )
        for view, whole in views.items():
            for at, value in enumerate(array.value_names):
                name, quantiles = (
                    view.format(value),
                    _quantiles(own := np.where(is_given, whole, np.nan)[:, :, at]),
                )
                if at not in covariates:
                    found.append(_Feature(f"median of {name}", quantiles[:, len(_LEVELS) // 2]))
                    spacings = list(zip(_SPACINGS, np.diff(quantiles).T, _SIDES, strict=True))
                else:
                    beyond = ((quantiles[:, [0, -1]] - covariates[at]) * [-1, 1]).clip(0).T
                    spacings = [("lowest", beyond[0], -1), ("highest", beyond[1], 1)] * (
                        whole is records.values
                    )
                found += [
                    _Feature(f"{what} of {name}", width, (place, at, side * own[0]) if side else None)
                    for what, width, side in spacings
                ]
        names, correlations = (
            correlation_names(array.value_names, array.kind),
            correlations_of(records.without_blanks(array.kind), array.kind),
        )
        concerned = [*pairs_of(count := len(array.value_names)), *((at % count,) for at in range(len(names)))]
        each = zip(names, correlations.T, concerned, strict=False)
        return found + [
            _Feature(name, own) for name, own, values in each if covariates.keys().isdisjoint(values)
        ]

    def _features(self, data: RawData) -> list[_Feature]:
        layout = self.gaps.layout
        lengths = zip(layout.arrays, layout.without_blanks(data).lengths.T, self.gaps.fixed, strict=True)
        return [
            *map(_Feature, layout.plain_names, data.plain.T),
            *(_Feature(f"length of {array.name}", own) for array, own, fixed in lengths if not fixed),
            *(one for place, records in enumerate(data.arrays) for one in self._of_array(place, records)),
        ]

    def _check_like(self, outcome: RawData) -> GoodnessOfFit:
        """On rows with its gaps. Those of plain statistics need none of their own."""
        gaps = self.gaps.like(
            [RawData(self.sample.plain[:1], self.gaps.layout.without_blanks(outcome).arrays)]
        )
        if (key := np.packbits(gaps.patterns).tobytes().hex()) not in self.checks:
            if len(self.checks) >= _MOST_CHECKS:
                self.checks.popitem()
            rows = (
                gaps.punched(self.sample, np.arange(len(self.sample))) if gaps.patterns.any() else self.sample
            )
            self.checks[key] = GoodnessOfFit.fit(
                np.column_stack([one.values for one in self._features(rows)])
            )
        return self.checks[key]

    def __call__(self, outcome: RawData, outcomes: int) -> RawFit:
        """Of one of so many outcomes. A tail that is too long loses its farthest values until it is not."""
        check, tests = self._check_like(outcome), outcomes * self.gaps.growth(outcome)
        left = RawData(
            outcome.plain.copy(), [own._replace(values=own.values.copy()) for own in outcome.arrays]
        )
        spare = math.ceil(
            MOST_SET_ASIDE * sum(np.sum(~np.isnan(own.values[own.present])) for own in left.arrays)
        )
        p_values = []
        while True:
            features = self._features(left)
            profile = np.array([one.values[0] for one in features], float)
            fit = check.explained(profile, tests)
            p_values.append(fit.p_value)
            pairs = zip(fit.culprits, check.predicted(profile, fit.culprits), strict=True)
            tails = [tail for at, usual in pairs if (tail := features[at].tail) and profile[at] > usual]
            if not tails or spare <= 0:
                break
            place, value, farness = tails[0]
            left.arrays[place].values[0, farness == np.nanmax(farness), value] = np.nan
            spare -= int(np.sum(farness == np.nanmax(farness)))
        plain = [at for at in fit.culprits if at < left.plain.shape[1] and fit.is_local]
        others = [features[at].name for at in fit.culprits if at not in plain]
        arrays = [
            own._replace(values=np.isnan(own.values) & ~np.isnan(given.values))
            for own, given in zip(left.arrays, outcome.arrays, strict=True)
        ]
        return RawFit(
            p_values[0], RawData(np.isin(np.arange(left.plain.shape[1]), plain)[None], arrays), others
        )
