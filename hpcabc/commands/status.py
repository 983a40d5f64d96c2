"""Where a run or a table stands, from its ledger alone."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from hpcabc.cluster.slurm.site import JobState, job_states
from hpcabc.display import Displayed, TextTable, duration, rounded
from hpcabc.errors import InputError
from hpcabc.results.output import Output, scenario_folders
from hpcabc.results.storage import SUMMARY
from hpcabc.table.activity import activities
from hpcabc.table.table import Table


@dataclass(frozen=True, repr=False)
class Status(Displayed):
    """The rows are those of the latest round."""

    stage: Literal["waiting", "simulating", "fitting", "done"]
    round: int = 1
    rows_done: int = 0
    rows_wanted: int = 0
    rows_failed: int = 0
    rows_per_second: float | None = None
    seconds_left: float | None = None
    running: bool | None = None  # None where nothing tells
    slurm: dict[str, str] = field(default_factory=dict)

    def _parts(self) -> list[str | TextTable]:
        stopped = " No job is at work on it. The same command resumes." * (self.running is False)
        lines: list[str | TextTable] = [
            {"waiting": "Not started.", "done": "Done."}.get(self.stage, f"Round {self.round}: {self.stage}.")
            + stopped * (self.stage != "done")
        ]
        if self.rows_wanted:
            share = self.rows_done * 100 // self.rows_wanted
            lines.append(
                f"Rows: {self.rows_done:,} of {self.rows_wanted:,} ({share}%), {self.rows_failed:,} failed"
            )
        if self.rows_per_second and self.seconds_left is not None:
            rate = rounded(self.rows_per_second)
            lines.append(
                f"Rate: {rate} rows a second, so this table needs {duration(self.seconds_left)} more"
            )
        return lines + [f"Slurm job {job}: {state}" for job, state in self.slurm.items()]


def _of_table(table: Table, slurm_jobs: list[str]) -> Status:
    noted = [] if table.complete else activities(table.path)
    states = job_states(
        list(dict.fromkeys([*slurm_jobs, *(one.slurm_job for one in noted if one.slurm_job)]))
    )
    ended = {job for job, state in states.items() if not state.is_alive}
    recent = [one for one in noted if one.is_recent and one.slurm_job not in ended]
    rate = sum(one.rows_per_second for one in recent) or None
    alive = bool(recent) or len(ended) < len(states)
    return Status(
        "done" if table.complete else "simulating",
        table.header.round,
        table.finished,
        len(table),
        sum(map(table.store.ledger.count_failures, table.blocks.values())),
        rate,
        rate and (len(table) - table.finished) / rate,
        alive if noted or states else None,
        _in_words(states),
    )


def _in_words(states: dict[str, JobState]) -> dict[str, str]:
    return {job: state.words for job, state in states.items()}


def _of_scenarios(folders: list[Path], output: Output, jobs: list[str], *, done: bool) -> Status:
    """The stage is that of the scenario which is furthest behind, and the rows are those of all."""
    each = []
    for folder in folders:
        own = Output(folder)
        tables = own.round_tables(own.noted_jobs()[1])
        each.append(_of_table(tables[-1], jobs) if tables else Status("waiting"))
    latest = next((one for one in each if one.stage != "done"), each[-1])
    is_fitted = all((folder / SUMMARY).exists() for folder in folders)
    is_fitting = latest.stage == "done" and output.is_owned and not (done and is_fitted)
    totals = {
        key: sum(getattr(one, key) for one in each) for key in ("rows_done", "rows_wanted", "rows_failed")
    }
    return replace(latest, stage="fitting" if is_fitting else latest.stage, **totals)  # type: ignore[arg-type]


def status(path: Path) -> Status:
    if (path / "zarr.json").exists():
        return _of_table(Table(path), [])
    output = Output(path)
    jobs, first = output.noted_jobs()
    done = (path / SUMMARY).exists()
    is_folder = first and not (first / "zarr.json").exists()
    if folders := scenario_folders(path) or (scenario_folders(first) if first and is_folder else []):
        return _of_scenarios(folders, output, jobs, done=done)
    tables = [] if is_folder else output.round_tables(first)
    if not (tables or done or output.is_owned or jobs):
        raise InputError(
            f"{path} is neither a table nor a folder of results. Give what --table or --out named."
        )
    if not tables:
        states = job_states(jobs)
        running = any(state.is_alive for state in states.values()) if states else None
        return Status(
            "done" if done else "fitting" if output.is_owned else "waiting",
            running=running,
            slurm=_in_words(states),
        )
    found = _of_table(tables[-1], jobs)
    return (
        replace(found, stage="fitting") if found.stage == "done" and output.is_owned and not done else found
    )
