"""Simulators that are programs. No shell is involved, so values stay text."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcabc.cluster.child import describe_exit, end_process_group, wait_for_exit
from hpcabc.cluster.launch import environment_without_mpi, scratch_root
from hpcabc.errors import InputError, suggestion
from hpcabc.files import digest
from hpcabc.formats.program_output import parse_statistics
from hpcabc.job.loading import Job
from hpcabc.simulators.protocol import RowFailure
from hpcabc.simulators.seeds import Call
from hpcabc.simulators.source import file_fingerprint, module_fingerprint

# Other braces pass through, so awk programs and JSON need no escaping. {{name}} gives a literal {name}.
_PLACEHOLDER = re.compile(r"\{\{([^\W\d][\w.-]*)\}\}|(?<!\$)\{([^\W\d][\w.-]*)(?::([-+0-9.]*[dfegE]))?\}")
_TAIL_BYTES = 1 << 20


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        return file.read().decode(errors="replace")


def _fill(text: str, values: Mapping[str, Any]) -> str:
    def replacement(found: re.Match[str]) -> str:
        if found[1]:
            return f"{{{found[1]}}}"
        value, style = values[found[2]], found[3]
        if style is None or isinstance(value, str):
            return str(value)
        return format(round(value) if style.endswith("d") else value, style)

    return _PLACEHOLDER.sub(replacement, text)


class ExternalSimulator:
    batch_size: int | None = None

    def __init__(self, job: Job) -> None:
        model = self._model = job.file.model
        assert model.command is not None
        if model.statistics is None:
            raise InputError('Name the program\'s outputs: add statistics = ["a", "b"] to [model].')
        self.statistic_names = model.statistics
        self._folder = job.folder
        self._templates = {name: self._read_template(name, file) for name, file in model.templates.items()}
        # The program runs in its scratch folder, so names of files beside the job are made absolute.
        self._files = {text: job.folder / text for text in model.command[1:] if self._names_input_file(text)}
        self._program = self._find_program(model.command[0])
        self._environment = environment_without_mpi()
        if reserved := {"seed", "scratch", "job_folder"} & {*job.prior.names, *model.options}:
            raise InputError(f"'{min(reserved)}' is a placeholder of its own in a command. Rename it.")
        known = [*job.prior.names, *model.options, "seed", "scratch", "job_folder"]
        for text in (*model.command, *self._templates.values(), model.output or ""):
            for name in (found[2] for found in _PLACEHOLDER.finditer(text)):
                if name and name not in known:
                    raise InputError(
                        f"The command or a template has the unknown placeholder {{{name}}}. "
                        f"{suggestion(name, known)} For the text itself, write {{{{{name}}}}}."
                    )

    def _names_input_file(self, text: str) -> bool:
        if text in self._templates or text == self._model.output or len(text) > 255:
            return False
        looks_like_path = "." in text or "/" in text
        return looks_like_path and not Path(text).is_absolute() and (self._folder / text).is_file()

    def _read_template(self, name: str, file: str) -> str:
        if Path(name).name != name:
            raise InputError(f"The template's target '{name}' must be a plain file name, with no folder.")
        if not (self._folder / file).is_file():
            raise InputError(f"The template {self._folder / file} does not exist. Check its path.")
        return (self._folder / file).read_bytes().decode(errors="surrogateescape")

    def _find_program(self, name: str) -> Path:
        # Slurm scripts need not activate the environment for "python" to mean the one hpcabc runs in.
        search = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path(), str(self._folder)])
        found = shutil.which(self._folder / name) if "/" in name else shutil.which(name, path=search)
        if found is None:
            raise InputError(
                f"The program '{name}' was not found, or may not be run. Check its path (relative to the "
                "job file) and `chmod +x`, and give each argument as its own item of the list."
            )
        return Path(found).absolute()

    def __call__(self, params: Mapping[str, Any], call: Call) -> list[float]:
        with tempfile.TemporaryDirectory(
            prefix="hpcabc-", dir=scratch_root(), ignore_cleanup_errors=True
        ) as folder:
            return self.run_in(Path(folder), params, call)

    def run_in(self, folder: Path, params: Mapping[str, Any], call: Call) -> list[float]:
        assert self._model.command is not None
        scratch, output, errors = folder / "work", folder / "stdout", folder / "stderr"
        scratch.mkdir()
        values = {**self._model.options, **params}
        values |= {"seed": call.number(), "scratch": str(scratch), "job_folder": str(self._folder)}
        for name, template in self._templates.items():
            (scratch / name).write_bytes(_fill(template, values).encode(errors="surrogateescape"))
        arguments = [str(self._files.get(text) or _fill(text, values)) for text in self._model.command[1:]]
        with output.open("wb") as stdout, errors.open("wb") as stderr:
            process = subprocess.Popen(
                [self._program, *arguments],
                cwd=scratch,
                env=self._environment | {"TMPDIR": str(scratch)},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
            try:
                finished = wait_for_exit(process, self._model.timeout)
            finally:
                end_process_group(process)
        detail = f"Command: {[str(self._program), *arguments]}\n{_tail(errors)[-4000:]}"
        if not finished:
            raise RowFailure(f"time-out after {self._model.timeout:g} s", detail)
        if process.returncode:
            last_words = "".join(f": {line}" for line in _tail(errors).strip().splitlines()[-1:])
            raise RowFailure(f"the program {describe_exit(process.returncode)}{last_words}", detail)
        if self._model.output:
            output = scratch / _fill(self._model.output, values)
            if not output.is_file():
                raise RowFailure(f"the program wrote no {self._model.output}", detail)
        try:
            return parse_statistics(_tail(output), self.statistic_names)
        except ValueError as error:
            raise RowFailure(str(error), f"{detail}\nOutput:\n{_tail(output)[-2000:]}") from None

    def fingerprint(self) -> str:
        assert self._model.command is not None
        named = [Path(text.replace("{job_folder}", str(self._folder))) for text in self._model.command[1:]]
        files = [*self._files.values(), *(p for p in named if p.is_absolute() and os.path.isfile(p))]  # noqa: PTH113
        # An interpreter is upgraded far more often than it changes what its script computes.
        if not (files and re.fullmatch(r"(python|Rscript|bash|sh|perl|julia)[\d.]*", self._program.name)):
            files.append(self._program)
        contents = [(module_fingerprint if f.suffix == ".py" else file_fingerprint)(f) for f in files]
        model = self._model
        return digest([self._model.command[1:], contents, self._templates, model.output, model.options])

    def close(self) -> None:
        """Each call cleans up after itself."""
