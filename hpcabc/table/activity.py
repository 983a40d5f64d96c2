"""What the jobs that fill a table last said of their work, for those who watch from elsewhere."""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from hpcabc.files import make_folder, remove, write_atomically

_NOTE_SECONDS = 5
_LONGEST_SILENCE_SECONDS = 600  # ranks save every two minutes at most, unless a row takes longer


@dataclass(frozen=True)
class Activity:
    slurm_job: str | None
    rows_per_second: float
    silent_after: float  # the time by which a job that still runs will have written again

    @property
    def is_recent(self) -> bool:
        return time.time() < self.silent_after


class ActivityLog:
    """One job's. Nothing depends on it, so a failure to write it is ignored."""

    def __init__(self, table: Path, name: str, slurm_job: str | None) -> None:
        self._path, self._slurm_job = table / "ledger" / "jobs" / f"{name}.json", slurm_job
        self._began = self._noted = time.time()
        self._rows, self._rate = 0, 0.0

    def _note(self, quiet_seconds: float) -> None:
        self._noted = time.time()
        activity = Activity(self._slurm_job, self._rate, self._noted + quiet_seconds)
        with suppress(OSError):
            make_folder(self._path.parent)
            write_atomically(self._path, json.dumps(asdict(activity)))

    def advance(self, rows: int) -> None:
        self._rows += rows
        if (pause := time.time() - self._noted) > _NOTE_SECONDS or not self._rate:
            self._rate = self._rows / max(time.time() - self._began, 1e-6)
            self._note(max(_LONGEST_SILENCE_SECONDS, 3 * pause))

    def __enter__(self) -> None:
        self._note(_LONGEST_SILENCE_SECONDS)

    def __exit__(self, error: object, *_: object) -> None:
        with suppress(OSError):
            self._note(0) if error else remove(self._path)


def activities(table: Path) -> list[Activity]:
    found = []
    for file in sorted((table / "ledger" / "jobs").glob("*.json")):
        with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
            noted = json.loads(file.read_bytes())
            job = str(noted["slurm_job"]) if str(noted["slurm_job"]).isdecimal() else None
            found.append(Activity(job, float(noted["rows_per_second"]), float(noted["silent_after"])))
    return found
