"""An observation as a fit takes it: by its statistics, or by the learned summary of its raw data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcabc.diagnostics.tails import Extent
from hpcabc.errors import InputError
from hpcabc.fitting.summarising import Summarised
from hpcabc.formats.observations import Observation
from hpcabc.methods.method import Outcomes
from hpcabc.rows import Array
from hpcabc.selection.records import rounded_like
from hpcabc.summaries.compression import Compression


@dataclass(frozen=True)
class Target:
    observation: Observation
    values: Array  # by which the nearest rows are found
    outcomes: Outcomes | None = None
    uncompressed: "Target | None" = None

    @property
    def each_outcome(self) -> Array:
        return self.outcomes.statistics if self.outcomes else self.values[None]

    @staticmethod
    def of(observation: Observation, summarised: Summarised | None, dtype: str) -> "Target":
        if (data := observation.data) is None:
            return Target(observation, rounded_like(observation.values, dtype))
        data = summarised.gaps.as_fitted(data) if summarised and summarised.gaps else data
        statistics = rounded_like(summarised.summary(data) if summarised else data.plain, dtype)
        is_like_a_row = len(data) == 1 and (summarised is None or summarised.has_usual_lengths(data))
        middle = np.abs(statistics.argsort(axis=0).argsort(axis=0) - len(data) / 2).sum(axis=1).argmin()
        return Target(observation, statistics[middle], Outcomes(data, statistics, is_like_a_row))

    def compressed(self, compression: Compression, extent: Extent, dtype: str) -> "Target":
        def components(values: Array) -> Array:
            return rounded_like(compression(extent.within_reach(values)), dtype)

        outcomes = self.outcomes and replace(self.outcomes, statistics=components(self.outcomes.statistics))
        return Target(self.observation, components(self.values[None])[0], outcomes, self)


def _other_length(target: Target, summarised: Summarised | None) -> str | None:
    if not summarised or not target.outcomes:
        return None
    lengths = zip(
        summarised.summary.layout.arrays, target.outcomes.data.lengths[0], *summarised.lengths, strict=True
    )
    texts = (
        f"The observation has {own:,} records of '{array.name}', and the simulations have {least:,}."
        for array, own, least, most in lengths
        if own != least == most
    )
    return next(texts, None)


def targets_of(
    observations: Sequence[Observation],
    summarised: Summarised | None,
    dtype: str,
    limited: str | None,
    remedy: str,
) -> list[Target | str]:
    """For each observation, the reason if it cannot be fitted.

    `limited` names the method, if it takes no more records than were simulated.
    """
    found: list[Target | str] = []
    for target in (Target.of(one, summarised, dtype) for one in observations):
        text = _other_length(target, summarised) if limited else None
        found.append(
            f"{text} {limited} compares like with like, and cannot allow for that. {remedy}"
            if text
            else target
        )
    if found and all(isinstance(one, str) for one in found):
        raise InputError(found[0])
    return found
