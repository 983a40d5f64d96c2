"""`--new-prior`: a posterior under one prior, from a table that was drawn from another.

With r the ratio of the new prior to the old, a row is used with chance min(1, r), so that a method keeps
rows where the new prior lies. Each adjusted value then gets the rest of the ratio, max(1, r), as a weight.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.errors import InputError
from hpcabc.files import digest
from hpcabc.priors.ratio import PriorRatio
from hpcabc.regression.adjustment import Adjusted
from hpcabc.rows import Array, scramble
from hpcabc.selection.records import Chunk, Survey
from hpcabc.selection.source import Source, thinned

_MOST_UNCOVERED = 0.01
_FEW_ROWS = 1000
_HARMLESS_GAP = 0.03


@dataclass(frozen=True)
class Reweighting:
    ratio: PriorRatio
    effective_rows: float
    usable_rows: int
    warnings: list[Caution]

    def source(self, whole: Source) -> Source:
        names = whole.parameter_names

        def is_used(chunk: Chunk) -> Array:
            return scramble(chunk.rows ^ (0x3C3C << 48)) / 2.0**64 < self.ratio(names, chunk.parameters)

        return thinned(whole, is_used, digest([self.ratio.old.section, self.ratio.new.section]))

    def __call__(self, adjusted: Adjusted, names: list[str]) -> Adjusted:
        ratios = self.ratio(names, adjusted.values)
        weights = adjusted.weights * np.where(ratios > 0, np.maximum(1, ratios), 0)
        if not weights.any():
            raise InputError("The new prior rules out the whole posterior. Check it, and the observation.")
        return replace(adjusted, weights=weights, redraw=None)  # new draws would lack their weights

    def stored(self) -> dict[str, Any]:
        return {"effective_rows": self.effective_rows, "usable_rows": self.usable_rows}


def _unlike_prior(ratio: PriorRatio, columns: dict[str, Array]) -> list[Caution]:
    drawn = ratio.old.columns(ratio.old.draw(20_000, np.random.default_rng(1)))
    names = []
    for name, expected in drawn.items():
        found = columns[name][np.isfinite(columns[name])].astype(np.float32)
        expected = np.rint(expected) if (found == np.rint(found)).all() else expected
        names += [name] * (not weighted.look_alike(found, expected, _HARMLESS_GAP))
    return [Caution("unlike_prior", names=names)] * bool(names)


def reweighting_for(ratio: PriorRatio, source: Source, found: Survey, *, filtered: bool) -> Reweighting:
    """`found` is the survey of the table before any row is passed over."""
    names, sample = source.parameter_names, found.sample
    ranges = dict(zip(names, found.parameter_range.T, strict=True))
    share, where = ratio.uncovered(ranges)
    if share > _MOST_UNCOVERED:
        raise InputError(
            f"{share:.1%} of the new prior's mass lies where the table has no rows: {where}. Truncate it to "
            "the table's range, or simulate a new table."
        )
    ratios = ratio(names, sample.usable().parameters)
    effective = weighted.effective_size(ratios) / len(ratios) * found.usable if ratios.any() else 0.0
    warnings = [] if filtered else _unlike_prior(ratio, dict(zip(names, sample.parameters.T, strict=True)))
    if effective < min(_FEW_ROWS, found.usable / 2):
        warnings.append(Caution("few_rows_in_new_prior", effective=effective, rows=found.usable))
    return Reweighting(ratio, effective, found.usable, warnings)
