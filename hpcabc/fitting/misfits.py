"""The check of fit for observations of any kind, and what is said of a misfit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.fit import LEAST_ROWS, MOST_SET_ASIDE, Fit, GoodnessOfFit
from hpcabc.diagnostics.raw_fit import RawGoodness
from hpcabc.diagnostics.settling import Verdict
from hpcabc.diagnostics.tails import Extent
from hpcabc.fitting.gaps import Gaps
from hpcabc.formats.observations import Observation
from hpcabc.identity import identity_of
from hpcabc.selection.records import Chunk, rounded_like
from hpcabc.threads import serial_libraries

_WRONG = "Check the model, its prior and the units of the data."
_LOCAL = "Check those values. If they are errors, --robust answers from the rest."


@dataclass(frozen=True)
class Finding:
    """Of one observation under one model."""

    p_value: float
    names: list[str]  # of what the model does not reproduce
    places: list[int] = field(default_factory=list)  # of those values, if they are few and the rest fit
    predicted: dict[str, float] = field(default_factory=dict)  # by the rest

    def stored(self) -> dict[str, Any]:
        predicted = {"predicted": self.predicted} if self.predicted else {}
        return {"p_value": self.p_value, "disagreeing_statistics": self.names} | predicted


def overruled(
    entry: Mapping[str, Any], found: Finding | None, model: str, effect: str, subject: str
) -> dict[str, Any]:
    """The verdict and warnings of an entry in summary.json, where there is a misfit.

    `effect` says what the answer would be without the culprits.
    """
    if not found or not found.names or ("outside_table" in entry["warning_kinds"] and not found.places):
        return {}
    wrong = " Leaving out a few values would not mend that, so the model or its prior is wrong."
    outlook = effect or ("" if found.places else wrong)
    first = Caution("misfit", model=model, p_value=found.p_value, names=found.names, outlook=outlook)
    verdict = Verdict(False, "the model does not fit the data", _LOCAL if found.places else _WRONG)
    return verdict.in_place_of(entry, subject, [first])


def lists_of_values(
    missing: list[str], found: Finding | None, set_aside: Finding | None
) -> tuple[dict[str, Any], list[Caution]]:
    """As summary.json has them, and the warnings that go with them. `found` is of what was not set aside."""
    aside = set_aside.names if set_aside else []
    keys = {"missing": missing, "misfit": aside + (found.names if found else []), "set_aside": aside}
    return keys, [Caution("set_aside", names=aside)] * bool(aside) + [Caution("missing_values")] * bool(
        missing
    )


def _of_outcomes(
    names: list[str], p_value: float, places: list[int], others: list[str], given: int
) -> Finding:
    is_local = not others and len(places) <= min(math.ceil(MOST_SET_ASIDE * given), given - 1)
    return Finding(p_value, [*(names[place] for place in places), *others], places if is_local else [])


@dataclass(frozen=True)
class PlainCheck:
    goodness: GoodnessOfFit
    names: list[str]
    extent: Extent
    dtype: str

    def _of_one(self, observation: Observation, quick: Fit, search: bool) -> Finding:
        if not quick.culprits:
            return Finding(quick.p_value, [])
        values = rounded_like(observation.values, self.dtype)
        fit = self.goodness.explained(values) if search else quick
        names, places = [self.names[place] for place in fit.culprits], fit.culprits if fit.is_local else []
        return Finding(
            fit.p_value,
            names,
            places,
            dict(zip(names, self.goodness.predicted(values, places), strict=False)),
        )

    def _together(self, observation: Observation) -> Finding:
        """An outcome that cannot be mended is a culprit as a whole."""
        assert observation.places and observation.names
        rows, places = rounded_like(observation.given.plain, self.dtype), list[int]()
        fits = self.goodness(rows, len(rows))
        for row, fit, own in zip(rows, fits, observation.places.plain, strict=True):
            if fit.culprits:
                fit = self.goodness.explained(row, len(rows))
                places += own[fit.culprits if fit.is_local else ~np.isnan(row)].tolist()
        given = int(np.sum(~np.isnan(rows)))
        return _of_outcomes(observation.names, min(fit.p_value for fit in fits), places, [], given)

    def __call__(self, observations: Sequence[Observation], search: bool) -> list[Finding | None]:
        if observations[0].places:
            return list(map(self._together, observations))
        values = rounded_like(np.array([one.values for one in observations]), self.dtype)
        # No simulation is ever like an observed distance of 0.
        return [
            None if self.extent.distances(one.values).any() else self._of_one(one, fit, search)
            for one, fit in zip(observations, self.goodness(values), strict=True)
        ]


@dataclass(frozen=True)
class RawCheck:
    goodness: RawGoodness

    def _of_one(self, observation: Observation) -> Finding:
        assert observation.places and observation.names
        given, p_values, places, others = observation.given, [], list[int](), list[str]()
        for row in (slice(at, at + 1) for at in range(len(given))):
            fit, own = self.goodness(given.take(row), len(given)), observation.places.take(row)
            places += own.plain[fit.culprits.plain].tolist()
            for positions, is_culprit in zip(own.arrays, fit.culprits.arrays, strict=True):
                places += positions.values[is_culprit.values].tolist()
            p_values.append(fit.p_value)
            others += [name for name in fit.others if name not in others]
        count = int(np.sum(~np.isnan(observation.values)))
        return _of_outcomes(observation.names, min(p_values), sorted(places), others, count)

    def __call__(self, observations: Sequence[Observation], search: bool) -> list[Finding | None]:
        return list(map(self._of_one, observations))


@dataclass(frozen=True)
class FitCheck:
    check: PlainCheck | RawCheck | None  # None where the rows are too few, or of no use

    @staticmethod
    @serial_libraries()
    def of(gaps: Gaps, sample: Chunk, extent: Extent | None) -> "FitCheck":
        """From random usable rows of one model. Plain statistics have the `extent` of all the table's."""
        source = gaps.reference.source
        if len(sample) < LEAST_ROWS or gaps.reference.shares_noise:
            return FitCheck(None)
        name = identity_of(source.identity, sample.rows)
        if gaps.raw or not extent:
            assert gaps.raw
            parameters = sample.parameters[:, np.isfinite(sample.parameters).all(axis=0)]
            data, cutting = gaps.raw.layout(sample.statistics), replace(gaps.raw, cuts=True)
            fit = partial(RawGoodness.fit, cutting, data, parameters)
            return FitCheck(RawCheck(source.kept(f"{identity_of(name, cutting)}.check", fit, shared=[data])))
        goodness = source.kept(f"{name}.check", partial(GoodnessOfFit.fit, sample.clipped().statistics))
        return FitCheck(PlainCheck(goodness, source.statistic_names, extent, source.dtype))

    @serial_libraries()
    def __call__(self, observations: Sequence[Observation], *, search: bool = True) -> list[Finding | None]:
        """None where there is no telling. Without a `search`, the culprits may be only the worst scores."""
        good = [one for one in observations if not one.problem]
        found = iter(self.check(good, search) if self.check and good else [None] * len(good))
        return [None if one.problem else next(found) for one in observations]


def without_culprits(
    observations: Sequence[Observation], findings: Sequence[Finding | None]
) -> dict[int, Observation]:
    """By position, those that this mends."""
    pairs = enumerate(zip(observations, findings, strict=True))
    return {place: one.without(found.places) for place, (one, found) in pairs if found and found.places}
