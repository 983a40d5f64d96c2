"""Describing a table."""

from typing import Any

from hpcabc.cautions import Caution, as_stored
from hpcabc.cluster.scheduling import local_scheduler
from hpcabc.diagnostics.table_checks import failure_warning, no_signal_warning
from hpcabc.errors import DamagedTableError, InputError
from hpcabc.selection.source import table_source
from hpcabc.selection.survey import survey
from hpcabc.table.table import Table


def content_warnings(table: Table) -> list[Caution]:
    """Scans the table, unless its survey is cached."""
    if not table.statistic_names:
        return []
    try:
        found = survey(table_source(table, partial=True), local_scheduler())
    except DamagedTableError:
        raise
    except InputError as nothing_usable:
        return [Caution("no_result", problem=str(nothing_usable))] if table.finished else []
    return [*failure_warning(found, table.parameter_names), *no_signal_warning(found)]


def describe(table: Table) -> dict[str, Any]:
    header, failures = table.header, table.failure_summary()
    needs_scan = bool(failures) or not header.streams
    return {
        "path": str(table.path),
        "format_version": header.format_version,
        "origin": header.origin,
        "round": header.round,
        "rows": len(table),
        "finished": table.finished,
        "complete": table.complete,
        "missing": table.describe_missing() if table.missing else None,
        "failed": sum(failure["count"] for failure in failures),
        "failures": failures,
        "block_size": table.store.block_size,
        "dtype": table.store.dtype,
        "parameter_names": table.parameter_names,
        "statistic_names": table.statistic_names,
        "structure": header.structure,
        "design": header.design,
        "model_names": table.model_names,
        "seeds": [stream["seed"] for stream in header.streams],
        "prior": header.prior,
        "model": header.job and header.job["model"],
        "observation": header.observation,
        "sources": header.sources,
        "created": header.created,
        "versions": header.versions,
        **as_stored([*table.cautions(), *(content_warnings(table) if needs_scan else [])]),
    }
