"""The check for miscalled alleles, on a table of the coalescent that does not simulate them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.miscalls import LEAST_ROWS, MiscallCheck
from hpcabc.diagnostics.settling import Verdict
from hpcabc.fitting.reference import Reference
from hpcabc.identity import identity_of
from hpcabc.results.posterior import Posterior
from hpcabc.selection.records import Chunk
from hpcabc.threads import serial_libraries

_SIGNIFICANT = 0.01
_VERDICT = Verdict(False, "the data may have errors that the model lacks", "Simulate the errors too.")


@serial_libraries()
def check_for_miscalls(reference: Reference, sample: Chunk, posteriors: Sequence[Posterior]) -> None:
    """Adds to their details, and overrules their verdicts. `sample` has random usable rows."""
    table, source = reference.descriptions[0], reference.source
    if not (design := table.get("design")) or (options := table["job"]["model"]["options"]).get(
        "miscall_rate"
    ):
        return
    columns = [place for place, name in enumerate(source.statistic_names) if name.startswith("sfs")]
    if (
        not columns
        or len(sample) < LEAST_ROWS
        or "summary" in table["job"]["model"]
        or table.get("summaries")
    ):
        return
    names = [source.statistic_names[place] for place in columns]
    share = sum(design["projection"].values()) / sum(design["gene copies"].values())
    fit = partial(MiscallCheck.fit, sample.statistics[:, columns], names, share, options.get("folded", True))
    check = source.kept(f"{identity_of(source.identity, sample.rows)}.miscalls", fit)
    for posterior in (one for one in posteriors if one.observed.keys() >= {*names}):
        (p_value,) = check.p_values(np.array([[posterior.observed[name] for name in names]])).tolist()
        posterior.details["miscalls"] = {"p_value": p_value}
        if p_value <= _SIGNIFICANT:
            posterior.update(
                _VERDICT.in_place_of(posterior.checks, "posterior", [Caution("miscalls", p_value=p_value)])
            )
