"""Telling users what to declare, where their data are more than the job says."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.diagnostics.hints import FEWEST_RECORDS, apparent_structure, look_like_replicates
from hpcabc.diagnostics.settling import Verdict
from hpcabc.errors import InputError
from hpcabc.formats.structure import array_names, layout_of
from hpcabc.results.posterior import Posterior
from hpcabc.rows import Array
from hpcabc.selection.records import Chunk


@dataclass(frozen=True)
class StructureHint:
    caution: Caution
    is_sure: bool

    @staticmethod
    def of(names: list[str], parameters: Array, sample: Chunk) -> "StructureHint | None":
        """For the first undeclared array that looks like a set or a series."""
        for name in array_names(names, FEWEST_RECORDS):
            with suppress(InputError):  # some of its elements were left out
                columns = (
                    layout.arrays[0].columns
                    if (layout := layout_of({name: "set"}, names))
                    else np.zeros((0, 0), int)
                )
                kind, is_sure = apparent_structure(
                    sample.statistics[:, columns], sample.parameters[:, parameters]
                )
                if kind:
                    caution = Caution("undeclared_structure", name=name, structure=kind, records=len(columns))
                    return StructureHint(caution, is_sure)
        return None

    def applied_to(self, verdict: Verdict, more_rows: bool) -> tuple[Verdict, list[Caution]]:
        """It takes the place of the advice to simulate more."""
        if verdict.settled or not more_rows:
            return verdict, [self.caution] * self.is_sure
        return replace(verdict, remedy=str(self.caution)), []


def replicates_warning(posteriors: Sequence[Posterior], prior_draws: Array) -> list[Caution]:
    means, sds = (
        [of(one.adjusted, one.weights) for one in posteriors] for of in (weighted.mean, weighted.sd)
    )
    return [Caution("replicates", count=len(means))] * look_like_replicates(
        means, sds, prior_draws.std(axis=0)
    )
