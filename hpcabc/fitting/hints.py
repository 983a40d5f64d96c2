"""Telling users what to declare, where their data are more than the job says."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.diagnostics.described_fit import Description
from hpcabc.diagnostics.hints import FEWEST_RECORDS, apparent_structure, look_like_replicates
from hpcabc.diagnostics.settling import Verdict
from hpcabc.errors import InputError
from hpcabc.formats.structure import array_names, layout_of
from hpcabc.results.posterior import Posterior
from hpcabc.rows import Array
from hpcabc.selection.records import Chunk

UNDECLARED = Verdict(False, "a fit to plain statistics cannot follow records like these")


@dataclass(frozen=True)
class StructureHint:
    caution: Caution
    is_sure: bool
    description: Description

    @staticmethod
    def of(names: list[str], parameters: Array, sample: Chunk) -> "StructureHint | None":
        """For the first undeclared array that looks like a set or a series."""
        for name in array_names(names, FEWEST_RECORDS):
            with suppress(InputError):  # some of its elements were left out
                if not (layout := layout_of({name: "set"}, names)):
                    continue
                columns = layout.arrays[0].columns
                rows = sample.statistics[:, columns], sample.parameters[:, parameters]
                kind, is_sure = apparent_structure(*rows)
                if kind:
                    caution = Caution("undeclared_structure", name=name, structure=kind, records=len(columns))
                    return StructureHint(caution, is_sure, Description(columns, kind))
        return None

    def alarm(self, *, is_compressed: bool) -> Verdict | None:
        """Neither a fit nor a check can tell which values share a record, or see a set in its components."""
        has_several_values = self.description.columns.shape[1] > 1
        return UNDECLARED if self.is_sure and (has_several_values or is_compressed) else None

    def applied_to(self, verdict: Verdict) -> Verdict:
        """It takes the place of the advice to simulate more."""
        return verdict if verdict.settled else replace(verdict, remedy=str(self.caution))


def replicates_warning(moments: Sequence[Array], prior_draws: Array) -> list[Caution]:
    """From the means and the standard deviations of each posterior."""
    means, sds = ([one[row] for one in moments] for row in (0, 1))
    return [Caution("replicates", count=len(means))] * look_like_replicates(
        means, sds, prior_draws.std(axis=0)
    )


def moments_of(posterior: Posterior) -> Array:
    return np.array([of(posterior.adjusted, posterior.weights) for of in (weighted.mean, weighted.sd)])
