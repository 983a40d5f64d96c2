"""An output folder: who owns it, the work saved in it so far, and the finished files."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcabc.cluster.launch import slurm_job
from hpcabc.errors import InputError, listing
from hpcabc.files import digest, remove, write_atomically
from hpcabc.patience import Patience
from hpcabc.results import storage
from hpcabc.results.reporting import begin_report
from hpcabc.results.result import AnyResult

_OWNER = ".hpcabc-owner.json"
_WORK = ".hpcabc-work"
_JOBS = ".hpcabc-jobs.json"
_WORK_VERSION = 2  # fits that were saved under another are made again, since they lack what results now have


@dataclass(frozen=True)
class Checkpoints:
    """Finished items of a long stage, so that a stopped job need not repeat them."""

    folder: Path | None = None

    def within(self, identity: object) -> "Checkpoints":
        return Checkpoints(self.folder and self.folder / digest([_WORK_VERSION, identity]))

    def put(self, key: object, content: bytes) -> None:
        if self.folder:
            Patience(self.folder).write(self.folder / str(key), content)

    def count(self) -> int:
        return sum(1 for _ in self.folder.glob("*/[0-9]*")) if self.folder else 0

    def get(self, key: object, parse: Any) -> Any:
        """None if the item is absent, or was damaged by a crash."""
        with suppress(Exception):
            return parse((self.folder / str(key)).read_bytes()) if self.folder else None
        return None


class Output:
    """With no folder, results are only returned."""

    def __init__(self, folder: str | os.PathLike[str] | None, *, overwrite: bool = False) -> None:
        self._overwrite = overwrite
        self.folder = None if folder is None else Path(folder).absolute()
        self.checkpoints = Checkpoints(self.folder and self.folder / _WORK)

    def claim(self, identity: dict[str, Any], first_table: Path | None = None) -> None:
        """Take the folder, unless it holds what another job made."""
        if self.folder is None:
            return
        if self.folder.exists() and (not self.folder.is_dir() or (self.folder / "zarr.json").exists()):
            raise InputError(f"{self.folder} is a file or a table. Give --out a folder of its own.")
        self.folder.mkdir(parents=True, exist_ok=True)
        ours = {key: digest(value) for key, value in identity.items()}
        theirs, running = {}, [job] if (job := slurm_job()) else []
        with suppress(OSError, ValueError):
            theirs = json.loads((self.folder / _OWNER).read_bytes())
        if theirs == ours:
            self.note_jobs(running, first_table)
            return
        names = sorted(path.name for path in self.folder.iterdir())
        later_rounds = [name for name in names if re.fullmatch(r"round-(?!1\.)\d+\.zarr", name)]
        results = [name for name in names if name in storage.RESULT_FILES]
        # A first-round table guards itself, and serves any inference options.
        if later_rounds or (results and not self._overwrite):
            differences = listing(key for key in ours if theirs and theirs.get(key) != ours[key])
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
        write_atomically(self.folder / _OWNER, json.dumps(ours), durable=True)
        self.note_jobs(running, first_table)

    def note_jobs(self, slurm_jobs: Sequence[str], first_table: Path | None = None) -> None:
        """For those who watch the folder. A job that is already noted keeps the others that came with it."""
        known, table = self.noted_jobs()
        wanted = (
            known if set(slurm_jobs) <= set(known) else list(slurm_jobs),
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
            return [job for job in map(str, noted["slurm_jobs"]) if job.isdecimal()], table
        return [], None

    @property
    def is_owned(self) -> bool:
        """Whether a command has begun to work towards a result here."""
        return self.folder is not None and (self.folder / _OWNER).exists()

    def round_table(self, number: int) -> Path:
        assert self.folder is not None
        return self.folder / f"round-{number}.zarr"

    def finished_result(self, *, report: bool, draws: str = storage.DRAWS) -> Any:
        """What an earlier start of the same job left, if it is whole."""
        needed = [draws, *[storage.REPORT] * report]
        with suppress(InputError):
            if self.folder and all((self.folder / name).exists() for name in needed):
                return storage.load(self.folder)
        return None

    def publish(self, result: AnyResult, *, report: bool) -> None:
        if self.folder is None:
            return
        storage.save(result, self.folder, begin_report(result) if report else None)
        remove(self.folder / _WORK)
