"""A new table from the rows of an old one, with other statistics."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hpcabc.arrays import column_names, shapes_in
from hpcabc.cluster.executor import Executor
from hpcabc.errors import InputError, log
from hpcabc.files import digest
from hpcabc.formats.structure import check_structure
from hpcabc.simulation.filling import Part, close_table, make_missing
from hpcabc.simulation.provenance import as_plain
from hpcabc.simulation.transforming import Transformation, TransformWorker, with_statistics
from hpcabc.simulators.outputs import Expected
from hpcabc.simulators.summary import Reference
from hpcabc.table.header import Header, now, software_versions
from hpcabc.table.store import create_if_vacant, fitting_block_size, is_vacant
from hpcabc.table.table import Table
from hpcabc.table.widening import widen

_MOST_BLOCK_BYTES = 16 << 20


def _open_source(path: Path, target: Path) -> Table:
    source = Table(path)
    if target.resolve().is_relative_to(source.path.resolve()):
        raise InputError(f"{target} is the old table, or lies in it. Give the new one a path of its own.")
    if source.header.round > 1:
        raise InputError(
            f"{path} covers only the posterior of its own statistics, and other statistics have another. "
            "Transform the first round's table."
        )
    source.require_complete(" before transforming")
    return source


def _rows_identity(header: Header) -> str:
    """It stays the same when the table is extended, repaired or compacted."""
    keys = "checksum", "summary_fingerprint", "seed"
    return digest([header.streams, [[source.get(key) for key in keys] for source in header.sources]])


def _header(transformation: Transformation, seed: int) -> Header:
    """Without its statistics. It is made before the summary is called, which may change what that reads."""
    old, reference = transformation.source.header, transformation.summary
    with closing(transformation.open_summary()) as summary:
        code = digest([summary.fingerprint(None), summary.parts(None, None)])
        known = old.simulator_fingerprint
        fingerprint, parts = (
            (summary.fingerprint(known), summary.parts(known, old.simulator_parts)) if known else (None, None)
        )
    source = {
        "file": transformation.source.path.name,
        "created": old.created,
        "checksum": _rows_identity(old),
        "summary": as_plain(reference),
        "summary_fingerprint": code,
        "seed": seed,
    }
    return replace(
        old,
        origin="transformed",
        streams=[],
        simulator_fingerprint=fingerprint,
        simulator_parts=parts,
        matches_names=True,
        sources=[*old.sources, source],
        versions=software_versions(),
        created=now(),
    )


def _shaped(transformation: Transformation) -> Transformation:
    """A set or series that keeps its name stays one."""
    found = with_statistics(transformation)
    expected, old = found.expected, found.source.header.structure
    kept = {name: old[name] for name in expected.names if name in old.keys() - expected.structure.keys()}
    if not (kept := {name: kind for name, kind in kept.items() if name in (expected.shapes or {})}):
        return found
    for name, kind in kept.items():
        log.info(f"'{name}' stays a {kind}. If it no longer is one, give it another name.")
    return with_statistics(
        replace(found, expected=replace(expected, structure={**expected.structure, **kept}))
    )


def _with_columns(header: Header, expected: Expected) -> Header:
    names = column_names(expected.names, expected.shapes or {})
    check_structure(expected.structure, names)
    if both := {*names} & {*header.parameter_names}:
        raise InputError(f"'{min(both)}' names both a parameter and a statistic. Rename the statistic.")
    job: Any = header.job and header.job | {"model": header.job["model"] | {"statistics": expected.names}}
    return replace(header, statistic_names=names, structure=dict(expected.structure), job=job)


def _require_same(table: Table, wanted: Header) -> None:
    theirs, ours = (table.header.sources or [{}])[-1], wanted.sources[-1]
    reasons = {
        "checksum": "from other rows",
        "created": "from other rows",
        "summary_fingerprint": "by another summary",
        "seed": "with another seed",
    }
    why = next((why for key, why in reasons.items() if theirs.get(key) != ours[key]), "")
    why = why or "with another structure" * (table.header.structure != wanted.structure)
    if why or table.header.origin != "transformed":
        raise InputError(
            f"{table.path} exists, and was made {why or 'by a merge'}. Nothing was changed. "
            "Give the new table another path."
        )


def transform(
    executor: Executor, path: Path, summary: Reference, target: Path, seed: int, structure: Mapping[str, str]
) -> Table:
    source = _open_source(path, target)
    noise = int(digest(["transform", seed, _rows_identity(source.header)])[:15], 16)
    expected = Expected([], None, structure, whose="summary")
    header = _header(transformation := Transformation(source, summary, Path.cwd(), noise, expected), seed)
    header = _with_columns(header, expected := (transformation := _shaped(transformation)).expected)
    dtype = source.store.dtype
    block_size = partial(
        fitting_block_size, dtype=dtype, most_rows=source.store.block_size, most_bytes=_MOST_BLOCK_BYTES
    )
    if not is_vacant(target):
        _require_same(Table(target), header)
    create_if_vacant(target, header, len(source), block_size(header), dtype)
    (table := Table(target)).store.grow(len(source))
    for note in source.store.ledger.notes():
        table.store.ledger.add_note(note)
    if table.header.changes != header.changes:
        table.store.replace_header(replace(table.header, changes=header.changes))
    everything = [(0, len(source))]
    while True:
        table = Table(target)
        shapes = shapes_in(name for name in table.statistic_names if name not in expected.names)
        own = replace(transformation, expected=replace(expected, shapes=shapes))
        worker = partial(TransformWorker, own, table.path)
        if not (wider := make_missing(executor, table, Part(), everything, "transforming", worker)):
            return close_table(target, everything)
        names = column_names(expected.names, wider)
        widen(Table(target), names, block_size(replace(header, statistic_names=names)))
