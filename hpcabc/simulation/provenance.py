"""Tying a table to the job that made it."""

import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcabc.arrays import shapes_in
from hpcabc.errors import InputError, listing
from hpcabc.job.loading import Job
from hpcabc.priors.support import Restriction, Support
from hpcabc.simulators.builtin import BUILTINS
from hpcabc.simulators.maker import Recipe, build_simulator
from hpcabc.table.header import Header, now
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table


def as_plain(value: Any) -> Any:
    if hasattr(value, "tolist") or not callable(value):
        return value.tolist() if hasattr(value, "tolist") else str(value)
    function = getattr(value, "func", value)  # of a partial
    name = getattr(function, "__qualname__", type(function).__qualname__)
    return f"{name}()" if name in BUILTINS else name  # or it would pass for that one


def header_for(job: Job, restriction: Restriction | None = None) -> Header:
    """The header of a table that this job would make. Loads the simulator, and so checks it."""
    with closing(build_simulator(job)) as simulator:
        if both := set(simulator.statistic_names) & {*job.prior.names}:
            raise InputError(f"'{min(both)}' names both a parameter and a statistic. Rename one.")
        sections = job.file.model_dump(include={"model", "table"}, exclude_defaults=True)
        if job.found_statistics:
            sections["model"]["statistics"] = job.found_statistics
        header = Header(
            job.prior.names,
            simulator.statistic_names,
            "simulated",
            prior=job.prior.section,
            labels=job.prior.labels.stored(),
            job=json.loads(
                json.dumps({"seed": job.file.seed, **sections, "prior": job.prior.section}, default=as_plain)
            ),
            seed=job.file.seed,
            streams=[{"seed": job.file.seed, "first_row": 0}],
            batch_size=simulator.batch_size,
            simulator_fingerprint=simulator.fingerprint(),
            simulator_parts=simulator.parts(),
            matches_names=True,
            structure=dict(job.file.model.structure),
            design=job.coalescent.design.described if job.coalescent else {},
        )
    if restriction is None:
        return header
    support = restriction.support.to_lists()
    return replace(header, round=restriction.round, support=support, observation=restriction.observation)


def as_stored_in(job: Job, table: Table) -> Job:
    """The job, with what the table's columns say of its arrays and its formulas."""
    header = table.header
    named = (header.job or {}).get("model", {}).get("statistics")
    job = job.for_parameters(table.parameter_names).for_statistics(table.statistic_names, named)
    return replace(job, stored_in_order=not header.matches_names and bool(table.blocks))


def recipe_of(header: Header, dtype: str) -> Recipe:
    support = Support.from_lists(header.support) if header.support else None
    return Recipe(header.streams, header.round, support, header.batch_size, dtype)


def stored_restriction(path: Path) -> Restriction | None:
    header = None if is_vacant(path) else Table(path).header
    if header is None or header.support is None or header.observation is None:
        return None
    return Restriction(header.round, Support.from_lists(header.support), header.observation)


def _refusal(table: Table, why: str, remedy: str = "Give the table a new path.") -> InputError:
    return InputError(f"{table.path} was made by a different job: {why}. Nothing was changed. {remedy}")


def _simulator_differences(table: Table, wanted: Header) -> list[str]:
    if table.header.simulator_fingerprint is None:
        return []
    return table.header.simulator_differences(wanted, table.store.ledger.own_state())


def _other_design(table: Table, wanted: Header) -> InputError | None:
    theirs, ours = table.header.design, wanted.design
    if not (theirs and ours) or theirs == ours:
        return None
    keys = (key for key in ours if theirs.get(key) != ours[key] and key != "checksum")
    what = "; ".join(f"{key}: {theirs.get(key, 'none')} there, and {ours[key]} here" for key in keys)
    return InputError(
        f"{table.path} was simulated for data of another design ({what or 'other loci or missing calls'}), "
        "so its noise is not that of these data. Nothing was changed. Simulate a new table for them."
    )


def _changed(table: Table, wanted: Header, changed: list[str]) -> InputError:
    if refusal := _other_design(table, wanted):
        return refusal
    remedy = "Use a new table, or pass --allow-change if the change does not alter the model."
    parts = listing(filter(None, _simulator_differences(table, wanted)), 3)
    return _refusal(
        table, f"the {' and the '.join(changed)} changed since{f' ({parts})' if parts else ''}", remedy
    )


def model_changes(table: Table, wanted: Header) -> list[str]:
    """Which of prior and simulator differ. Tables whose columns differ are refused outright."""
    found = table.header
    for kind in ("parameter", "statistic"):
        theirs, ours = getattr(found, f"{kind}_names"), getattr(wanted, f"{kind}_names")
        if theirs != ours:
            raise _other_design(table, wanted) or _refusal(
                table, f"its {kind}s are {listing(theirs)}, and the job's are {listing(ours)}"
            )
    differences = {
        "prior": found.prior not in (None, wanted.prior),
        "simulator": _simulator_differences(table, wanted),
    }
    return [what for what, differs in differences.items() if differs]


def check_same_model(path: Path, job: Job, *, allow_change: bool = False) -> Table:
    """For a table that is only read: its seed and size are its own affair."""
    table = Table(path)
    wanted = header_for(as_stored_in(job, table))
    if (changed := model_changes(table, wanted)) and not allow_change:
        raise _changed(table, wanted, changed)
    return table


def _timeout_matters(table: Table, wanted: Header) -> bool:
    """Whether it has changed, and rows have failed by it that might now succeed."""
    old, new = ((header.job or {}).get("model", {}).get("timeout") for header in (table.header, wanted))
    return old != new and any(why.startswith("time-out after") for _, why in table.failures())


def _changes_in_records(table: Table, wanted: Header) -> list[str]:
    """Those by which a row that has failed might now succeed, or the other way round."""
    old, new = (
        (header.job or {}).get("model", {}).get("max_records", {}) for header in (table.header, wanted)
    )
    shapes, reasons = shapes_in(table.statistic_names), (why for _, why in table.failures())
    is_lowered = any(shapes.get(name, (0,))[0] > most != old.get(name) for name, most in new.items())
    if is_lowered or (old != new and any("max_records" in why for why in reasons)):
        return ["max_records"]
    is_declared = wanted.structure.keys() - table.header.structure.keys()
    return ["structure"] * bool(is_declared and table.missing and any("is NaN" in why for why in reasons))


def claim(table: Table, wanted: Header, dtype: str, *, allow_change: bool) -> None:
    """Make sure that the job's rows may be added to the table, recording a change that is allowed."""
    found = table.header
    if not found.streams:
        raise _refusal(
            table, f"it was {'transformed' if found.summaries else 'imported'}, so no job can add to it"
        )
    changed = model_changes(table, wanted)
    if table.store.dtype != dtype:
        raise _refusal(table, f"it holds {table.store.dtype}, and the job asks for {dtype}")
    if wanted.seed not in (seeds := [stream["seed"] for stream in found.streams]):
        remedy = "Restore the seed, or simulate into a new table and `hpcabc merge` the two."
        raise _refusal(table, f"its seed is {listing(seeds)}, and the job's is {wanted.seed}", remedy)
    if (found.round, found.observation) != (wanted.round, wanted.observation):
        raise _refusal(table, f"it is round {found.round} of a run, with the support of its own observation")
    if found.batch_size == 0:
        raise _refusal(
            table, "it was merged from tables with different batch sizes", "Extend a source table."
        )
    same_kind = (found.batch_size is None) == (wanted.batch_size is None)
    if same_kind and found.batch_size != wanted.batch_size and table.blocks and not allow_change:
        raise _refusal(
            table,
            f"its batches have {found.batch_size:,} rows, and the job's {wanted.batch_size:,}",
            f"Restore batch_size = {found.batch_size}, or use a new table.",
        )
    changed += ["timeout"] * _timeout_matters(table, wanted)
    changed += _changes_in_records(table, wanted) if table.blocks else []
    # While nothing is stored, a corrected simulator mixes with nothing.
    harmless = changed in ([], ["simulator"]) and not table.blocks
    if changed and not (allow_change or harmless):
        raise _changed(table, wanted, changed)
    if changed or (harmless and found.batch_size != wanted.batch_size):
        change = {"what": " and ".join(changed), "at": now(), "finished_rows": table.finished}
        change |= {"earlier_job": found.job, "earlier_fingerprint": found.simulator_fingerprint}
        table.store.replace_header(
            replace(
                found,
                changes=found.changes if harmless else [*found.changes, change],
                job=wanted.job,
                prior=wanted.prior,
                simulator_fingerprint=wanted.simulator_fingerprint,
                simulator_parts=wanted.simulator_parts,
                design=wanted.design,
                batch_size=found.batch_size if same_kind and table.blocks else wanted.batch_size,
            )
        )
    if wanted.structure and wanted.structure != found.structure:
        table.store.replace_header(replace(table.store.header, structure=wanted.structure))
    if wanted.labels != found.labels:
        table.store.replace_header(replace(table.store.header, labels=wanted.labels))
