"""Simulators that are programs, started anew for each row."""

import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcabc.cluster.child import describe_exit, end_process_group, wait_for_exit
from hpcabc.cluster.guard import Guard
from hpcabc.cluster.launch import scratch_root
from hpcabc.errors import InputError
from hpcabc.files import tail
from hpcabc.formats.program_output import (
    Surplus,
    has_other_numbers,
    parse_arrays,
    parse_named,
    parse_records,
    parse_unnamed,
)
from hpcabc.job.loading import Job
from hpcabc.rows import Array
from hpcabc.simulators.command import Command, fill
from hpcabc.simulators.locales import program_environment
from hpcabc.simulators.outputs import Expected, Outputs
from hpcabc.simulators.protocol import RowFailure, Simulator
from hpcabc.simulators.seeds import Call


class ExternalSimulator(Simulator):
    def __init__(self, job: Job) -> None:
        self._model, self._names, self._shapes = job.file.model, job.statistics("program"), job.shapes
        self._outputs = Outputs(Expected.of(job, "program"), batched=False)
        self.statistic_names = self._outputs.columns
        self._command = Command(job, [*job.prior.entries, "seed"])
        self._environment, self._guard = program_environment(), Guard()
        self._has_banner = self._was_unnamed = False
        self._kept: Path | None = None

    def keep_files(self) -> Path:
        self._kept = Path(tempfile.mkdtemp(prefix="hpcabc-replay-"))
        return self._kept

    def _run(self, params: Mapping[str, Any], call: Call) -> tuple[str, str]:
        """Its output, and what to say of it after a failure."""
        if self._kept:
            return self._run_in(self._kept, params, call)
        with tempfile.TemporaryDirectory(
            prefix="hpcabc-", dir=scratch_root(), ignore_cleanup_errors=True
        ) as folder:
            return self._run_in(Path(folder), params, call)

    def data(self, params: Mapping[str, Any], call: Call) -> str:
        return self._run(params, call)[0]

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array | Sequence[float]:
        text, detail = self._run(params, call)
        return self._read(text, call.number(), detail)

    def _run_in(self, folder: Path, params: Mapping[str, Any], call: Call) -> tuple[str, str]:
        scratch, output, errors = folder / "work", folder / "stdout", folder / "stderr"
        scratch.mkdir()
        arguments = self._command.prepare(scratch, changing := {**params, "seed": call.number()})
        self._guard.start()
        with output.open("wb") as stdout, errors.open("wb") as stderr:
            process = subprocess.Popen(
                arguments,
                cwd=scratch,
                env=self._environment | {"TMPDIR": str(scratch)},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
            try:
                self._guard.watch(process.pid)
                finished = wait_for_exit(process, self._model.timeout)
            finally:
                end_process_group(process)
                self._guard.watch(None)
        detail = f"Command: {arguments}\n{tail(errors)[-4000:]}"
        if not finished:
            raise RowFailure(f"time-out after {self._model.timeout:g} s", detail)
        if process.returncode:
            last_words = "".join(f": {line}" for line in tail(errors).strip().splitlines()[-1:])
            raise RowFailure(f"the program {describe_exit(process.returncode)}{last_words}", detail)
        if self._model.output:
            output = scratch / fill(self._model.output, self._command.values(scratch, changing))
            if not output.is_file():
                raise RowFailure(f"the program wrote no {self._model.output}", detail)
        is_whole = self._model.structure or self._model.summary
        return tail(output, output.stat().st_size) if is_whole else tail(output), detail

    def _read_named(self, text: str) -> Array | Sequence[float] | None:
        arrays = parse_arrays(text, self._names)
        if arrays and self._shapes != {}:
            return self._outputs(arrays, 1)
        try:
            values = parse_named(text, self.statistic_names)
        except ValueError:
            if not arrays:
                raise
            values = None
        return values or (self._outputs(arrays, 1) if arrays else None)

    def _mistakable(self, finding: str) -> InputError:
        self.in_doubt = True
        return InputError(
            f"The program prints other numbers than its statistics: {finding}. Where a statistic is missing, "
            "one of those could be stored in its place. Print each statistic after its name, as in "
            f"'{self.statistic_names[0]} 0.5' or '{self.statistic_names[0]} NaN', or silence the rest, as "
            "-l 0 does for SLiM."
        )

    def _read(self, text: str, seed: int, detail: str) -> Array | Sequence[float]:
        """Once it has printed other numbers beside named statistics, numbers without names are not read."""
        try:
            if self._model.structure:
                return self._outputs(parse_records(text, self._names), 1)
            if (values := self._read_named(text)) is not None:
                self._has_banner = self._has_banner or has_other_numbers(text, self.statistic_names, values)
                if self._has_banner and self._was_unnamed:
                    raise self._mistakable("it names those here, and did not in an earlier row")
                return values
            if self._has_banner:
                raise ValueError("the output does not name the statistics, as that of other rows does")
            values, self._was_unnamed = parse_unnamed(text, self.statistic_names, seed), True
            return values
        except Surplus as error:
            raise self._mistakable(str(error)) from None
        except InputError:
            raise
        except ValueError as error:
            raise RowFailure(str(error), f"{detail}\nOutput:\n{text[-2000:]}") from None

    def fingerprint(self) -> str:
        return self._command.fingerprint()

    def close(self) -> None:
        self._guard.close()
