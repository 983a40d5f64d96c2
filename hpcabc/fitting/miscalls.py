"""The test for miscalled alleles, on a table of the coalescent that does not simulate them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.miscalls import LEAST_ROWS, MiscallCheck
from hpcabc.diagnostics.settling import Verdict
from hpcabc.results.posterior import Posterior
from hpcabc.rows import Array
from hpcabc.threads import serial_libraries

_SIGNIFICANT = 0.01
_VERDICT = Verdict(False, "the data may have errors that the model lacks", "Simulate the errors too.")
Keep = Callable[[Callable[[], MiscallCheck]], MiscallCheck]  # may find the fit beside the table


@dataclass(frozen=True)
class MiscallTest:
    names: list[str]  # of the spectra's cells
    check: MiscallCheck

    @staticmethod
    @serial_libraries()
    def of(
        table: Mapping[str, Any], statistics: Sequence[str], rows: Array, keep: Keep = lambda fit: fit()
    ) -> "MiscallTest | None":
        """From a table's description, and random usable rows of these statistics."""
        if not (design := table.get("design")) or table.get("summaries") or len(rows) < LEAST_ROWS:
            return None
        model = table["job"]["model"]
        cells = {name: place for place, name in enumerate(statistics) if name.startswith("sfs")}
        if not cells or "summary" in model or model["options"].get("miscall_rate"):
            return None
        share = sum(design["projection"].values()) / sum(design["gene copies"].values())
        spectra, is_folded = rows[:, [*cells.values()]], model["options"].get("folded", True)
        return MiscallTest([*cells], keep(partial(MiscallCheck.fit, spectra, [*cells], share, is_folded)))

    @serial_libraries()
    def __call__(self, posterior: Posterior) -> None:
        """Adds to its details, and overrules its verdict."""
        if not posterior.observed.keys() >= {*self.names}:
            return
        (p_value,) = self.check.p_values(
            np.array([[posterior.observed[name] for name in self.names]])
        ).tolist()
        posterior.details["miscalls"] = {"p_value": p_value}
        if p_value <= _SIGNIFICANT:
            warning = Caution("miscalls", p_value=p_value)
            posterior.update(_VERDICT.in_place_of(posterior.checks, "posterior", [warning]))
