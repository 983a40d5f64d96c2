"""An output folder: who owns it, the work saved in it so far, and the finished files."""

import itertools
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hpcabc import stopping, version
from hpcabc.cluster.launch import slurm_job
from hpcabc.errors import InputError, listing, log
from hpcabc.files import digest, read_shared, remove, write_atomically
from hpcabc.identity import identity_of
from hpcabc.packing import pack, unpack
from hpcabc.patience import Patience
from hpcabc.results import storage
from hpcabc.results.reporting import Files, begin_report
from hpcabc.results.result import AnyResult, Result
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table

_OWNER = ".hpcabc-owner.json"
_WORK = ".hpcabc-work"
_ROUNDS = "planned rounds"  # in the owner's file
_JOBS = ".hpcabc-jobs.json"
SCENARIOS = "scenarios"


def scenario_folder(root: Path, name: str) -> Path:
    """Any name stays within `root`."""
    return root / re.sub(
        r"[^\w +-]", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name
    )


def scenario_folders(path: Path) -> list[Path]:
    """Those that have been begun, in a run's folder or in one that `simulate` fills."""
    root = path / SCENARIOS if (path / SCENARIOS).is_dir() else path
    return sorted({found.parent for name in ("round-1.zarr", _OWNER) for found in root.glob(f"*/{name}")})


def scenario_table(root: Path, name: str) -> Path:
    """Its first round's, in a folder that has those of all scenarios."""
    return Output(scenario_folder(root, name)).round_table(1)


@dataclass(frozen=True)
class Checkpoints:
    """Finished items of a long stage, so that a stopped job need not repeat them."""

    folder: Path | None = None

    def within(self, *inputs: object) -> "Checkpoints":
        """Those of one stage. Give it whole records, and not the parts that seem to matter."""
        return Checkpoints(self.folder and self.folder / identity_of(*inputs))

    def put(self, key: object, value: object) -> None:
        if self.folder:
            Patience(self.folder).write(self.folder / str(key), pack(value))

    def get_known(self, key: object) -> Any:
        """An item that is known to have been put, perhaps on another node."""
        assert self.folder
        return unpack(Patience(self.folder).retry(partial(read_shared, self.folder / str(key))))

    def count(self) -> int:
        return sum(1 for _ in self.folder.glob("*/[0-9]*")) if self.folder else 0

    def get(self, key: object) -> Any:
        """None if the item is absent, or was damaged by a crash."""
        with suppress(Exception):
            return unpack((self.folder / str(key)).read_bytes()) if self.folder else None
        return None


class Output:
    """With no folder, results are only returned."""

    def __init__(self, folder: str | os.PathLike[str] | None, *, overwrite: bool = False) -> None:
        self._overwrite = overwrite
        self.folder = None if folder is None else Path(folder).absolute()
        self.checkpoints = Checkpoints(self.folder and self.folder / _WORK)

    def of_scenario(self, name: str) -> "Output":
        """Each is a run of its own."""
        assert self.folder
        return Output(scenario_folder(self.folder / SCENARIOS, name), overwrite=self._overwrite)

    def _owner(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self.folder / _OWNER).read_bytes())) if self.folder else {}
        return {}

    def claim(self, identity: dict[str, Any], first_table: Path | None = None, *, differs: str = "") -> None:
        """Take the folder, unless it holds what another job made. `differs` names a known difference."""
        if self.folder is None:
            return
        if self.folder.exists() and (not self.folder.is_dir() or (self.folder / "zarr.json").exists()):
            raise InputError(f"{self.folder} is a file or a table. Give --out a folder of its own.")
        self.folder.mkdir(parents=True, exist_ok=True)
        ours = {key: digest(value) for key, value in identity.items()}
        theirs, running = self._owner(), [job] if (job := slurm_job()) else []
        shared = [key for key in ours if key in theirs]  # an earlier release recorded fewer
        differences = listing(filter(None, [*(key for key in shared if theirs[key] != ours[key]), differs]))
        if shared and not differences and theirs.keys() - ours.keys() <= {_ROUNDS}:
            self.note_jobs(running, first_table)
            return
        names = sorted(path.name for path in self.folder.iterdir())
        later_rounds = [name for name in names if re.fullmatch(r"round-(?!1\.)\d+\.zarr", name)]
        results = [name for name in names if name in storage.RESULT_FILES]
        # A first-round table guards itself, and serves any inference options.
        if later_rounds or (results and not self._overwrite):
            reuse = f" and --table {self.round_table(1)} to reuse its rows" if "round-1.zarr" in names else ""
            raise InputError(
                f"{self.folder} holds {listing(results + later_rounds)} of a different job"
                f"{f' (other {differences})' if differences else ''}. Nothing was changed. "
                f"Give a new --out{reuse}"
                f"{'' if later_rounds else ', or --overwrite to replace the results'}."
            )
        for name in results:
            remove(self.folder / name)
        if results:
            storage.remove_paper_files(self.folder)
        write_atomically(self.folder / _OWNER, json.dumps(ours | {_ROUNDS: {}}), durable=True)
        self.note_jobs(running, first_table)

    def planned_rounds(self) -> dict[str, Any] | None:
        """What `--rounds auto` has decided for the owner. None if an earlier release began the run."""
        return self._owner().get(_ROUNDS, None if self.is_owned else {})

    def note_planned_rounds(self, planned: dict[str, Any]) -> None:
        if self.folder and (owner := self._owner()).get(_ROUNDS) != planned:
            write_atomically(self.folder / _OWNER, json.dumps(owner | {_ROUNDS: planned}), durable=True)

    def note_jobs(self, slurm_jobs: Sequence[str], first_table: Path | None = None) -> None:
        """For those who watch the folder. A job that is already noted keeps the others that came with it."""
        known, table = self.noted_jobs()
        wanted = (
            known
            if set(slurm_jobs) <= {*known, *(job.partition(";")[0] for job in known)}
            else list(slurm_jobs),
            first_table and first_table.absolute(),
        )
        if self.folder and wanted != (known, table):
            noted = {"slurm_jobs": wanted[0], "first_table": wanted[1]}
            write_atomically(self.folder / _JOBS, json.dumps(noted, default=str))

    def noted_jobs(self) -> tuple[list[str], Path | None]:
        """The ids of the latest Slurm jobs, and the first round's table if it lies elsewhere."""
        with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
            noted = json.loads((self.folder / _JOBS).read_bytes()) if self.folder else {}
            table = Path(noted["first_table"]) if noted["first_table"] else None
            return [
                job for job in map(str, noted["slurm_jobs"]) if re.fullmatch(r"\d+(;[\w.-]+)?", job)
            ], table
        return [], None

    @property
    def is_owned(self) -> bool:
        """Whether a command has begun to work towards a result here."""
        return self.folder is not None and (self.folder / _OWNER).exists()

    def rows_folder(self, identity: object) -> Path | None:
        """For the table of a prediction. Unlike a fit's work it outlasts an upgrade, and it guards itself."""
        return self.folder and self.folder / _WORK / digest([2, identity])

    def round_table(self, number: int) -> Path:
        assert self.folder is not None
        return self.folder / f"round-{number}.zarr"

    def round_tables(self, first: Path | None) -> list[Table]:
        """Those that have been begun. `first` is the first round's, if it lies elsewhere."""
        places = itertools.chain([first or self.round_table(1)], map(self.round_table, itertools.count(2)))
        return list(map(Table, itertools.takewhile(lambda table: not is_vacant(table), places)))

    def finished_result(self, *, report: bool, draws: str = storage.DRAWS) -> Any:
        """What an earlier start of the same job left, if it is whole.

        Another release may have found otherwise, but its result is replaced only on request.
        """
        needed = [draws, *[storage.REPORT] * report]
        with suppress(InputError):
            if self.folder and all((self.folder / name).exists() for name in needed):
                result = storage.load(self.folder)
                if (made_by := result.record.versions["hpcabc"]) == version.__version__:
                    return result
                if not self._overwrite:
                    log.info(f"This result is from hpcabc {made_by}. Add --overwrite to make it anew.")
                    return result
        return None

    def publish(self, result: AnyResult, *, report: bool) -> None:
        if self.folder is None:
            return
        storage.save(result, self.folder, begin_report(result) if report else None)
        self._close(self.folder, result)

    def replace(self, result: Result, report: Files | None) -> None:
        """The stored result stays whole until the new one is written, since it may be the only copy."""
        assert self.folder
        remove(draft := self.folder / _WORK / "draft")
        draft.mkdir(parents=True)
        storage.save(result, draft)
        with stopping.interruptible(False):
            storage.move(draft, self.folder, report)
        self._close(self.folder, result)

    @staticmethod
    def _close(folder: Path, result: AnyResult) -> None:
        if isinstance(result, Result):
            storage.read_from(folder, result)
        remove(folder / _WORK)
