"""Observations that lack some statistics. Each is fitted as if the table lacked them too."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcabc.fitting.reference import Reference
from hpcabc.formats.observations import Observation
from hpcabc.identity import identity_of
from hpcabc.selection.source import mapped
from hpcabc.summaries.gaps import by_pattern

_MOST_TRAININGS = 4  # more patterns than this share one, if the method allows


def grouped_by_gaps(observations: Sequence[Observation], *, may_share: bool) -> list[list[int]]:
    """The positions of those that share a training, beginning with any that have no gaps."""
    if observations[0].data:
        return [list(range(len(observations)))]
    found = by_pattern(np.isnan([one.values for one in observations]))
    whole = [own.tolist() for gaps, own in found if not gaps.any()]
    others = [own.tolist() for gaps, own in sorted(found, key=lambda pair: pair[0].sum()) if gaps.any()]
    if may_share and len(others) > _MOST_TRAININGS:
        others = [sorted(np.concatenate(others).tolist())]
    return whole + others


def without_shared_gaps(
    reference: Reference, observations: Sequence[Observation]
) -> tuple[Reference, list[Observation]]:
    """Both without the statistics that every observation lacks."""
    good = [one.values for one in observations if not one.problem and not one.data]
    if not good or (present := ~np.isnan(good).all(axis=0)).all():
        return reference, list(observations)
    names, columns = np.array(reference.source.statistic_names)[present].tolist(), np.flatnonzero(present)
    source = mapped(
        reference.source, lambda chunk: chunk.statistics.take(columns, axis=1), names, identity_of(names)
    )
    return replace(reference, source=source), [
        replace(one, values=one.values[present]) for one in observations
    ]
