"""A simulator whose output goes through the job's summary function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.errors import InputError
from hpcabc.job.loading import Job
from hpcabc.rows import Array
from hpcabc.simulators.outputs import Expected
from hpcabc.simulators.protocol import RowFailure, Simulator
from hpcabc.simulators.seeds import Call
from hpcabc.simulators.summary import Summary

_OWN_NOISE = 1 << 20  # added to a call's variant. Part of the format.


def _rows_of(batch: Any, rows: int) -> Sequence[Any]:
    """Each in the form of the whole: a mapping of arrays gives mappings, and a tuple gives tuples."""
    if hasattr(batch, "iloc") and batch.ndim == 1:
        batch = batch.to_numpy()
    if isinstance(batch, tuple) or hasattr(batch, "keys"):
        names: Any = range(len(batch)) if isinstance(batch, tuple) else list(batch.keys())
        each = zip(*(_rows_of(batch[name], rows) for name in names), strict=True)
        if isinstance(batch, tuple):
            return list(map(getattr(batch, "_make", tuple), each))
        return [dict(zip(names, values, strict=True)) for values in each]
    if not hasattr(batch, "__len__") or getattr(batch, "shape", None) == () or len(batch) != rows:
        raise InputError(
            f"The simulator's output cannot be cut into the {rows:,} rows of its batch, for the summary. "
            "Return an array or a list with an item for each row, or a mapping of those."
        )
    return batch


class SummarisedSimulator(Simulator):
    def __init__(self, job: Job, build: Callable[[Job], Simulator]) -> None:
        assert job.file.model.summary
        # First, since a file that holds both is run for each, and only the last run can be imported.
        self._summary = Summary(job.file.model.summary, job.folder, Expected.of(job, "summary"))
        model = job.file.model.model_copy(update={"statistics": None, "structure": {}})
        own = replace(
            job, file=job.file.model_copy(update={"model": model}), shapes=None, found_statistics=None
        )
        self._simulator = build(own)
        self.statistic_names, self.batch_size = self._summary.columns, self._simulator.batch_size

    @property
    def warnings(self) -> Sequence[Caution]:  # type: ignore[override]
        return [*self._simulator.warnings, *self._summary.warnings]

    @property
    def in_doubt(self) -> bool:  # type: ignore[override]
        return self._simulator.in_doubt

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        self.failed_rows = failed = dict[int, RowFailure]()
        data, own = (
            self._simulator.data(params, call),
            call._replace(rows=1, variant=call.variant + _OWN_NOISE),
        )
        if data is None:
            raise RowFailure("the simulator returned None")
        if not self.batch_size:
            return self._summary(data, own)
        statistics = np.full((call.rows, len(self.statistic_names)), np.nan)
        for offset, row in enumerate(_rows_of(data, call.rows)):
            try:
                statistics[offset] = self._summary(row, own._replace(row=call.row + offset))
            except RowFailure as failure:  # simulating it again would give other data, and so a bias
                failed[offset] = failure
        if not self.statistic_names:
            raise failed[0]
        return statistics

    def keep_files(self) -> Path | None:
        return self._simulator.keep_files()

    def confirm(self) -> None:
        self._simulator.confirm()

    def fingerprint(self) -> str:
        return self._summary.fingerprint(self._simulator.fingerprint())

    def parts(self) -> dict[str, str] | None:
        return self._summary.parts(self._simulator.fingerprint(), self._simulator.parts())

    def close(self) -> None:
        self._simulator.close()
        self._summary.close()
