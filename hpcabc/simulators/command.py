"""A program's command line and templates. No shell is involved, so values stay text."""

import itertools
import os
import re
import shutil
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.arrays import split_element
from hpcabc.errors import InputError, suggestion
from hpcabc.files import digest
from hpcabc.job.loading import Job
from hpcabc.simulators.source import file_fingerprint, module_fingerprint

# Other braces pass through, so awk programs and JSON need no escaping. {{name}} gives a literal {name}.
_NAME = r"[^\W\d][\w.-]*"
_PLACEHOLDER = re.compile(
    rf"\{{\{{({_NAME})\}}\}}|(?<!\$)\{{({_NAME})((?:\[\d+\])*)(?::([-+0-9.]*[dfegE]))?\}}"
)


def _as_text(value: Any, style: str | None) -> str:
    if isinstance(value, np.ndarray | np.generic):
        return " ".join(_as_text(one, style) for one in np.ravel(value).tolist())
    if style is None or isinstance(value, str):
        return str(value)
    return format(round(value) if style.endswith("d") else value, style)


def fill(text: str, values: Mapping[str, Any]) -> str:
    """A vector gives its elements, with spaces between them."""

    def replacement(found: re.Match[str]) -> str:
        if found[1]:
            return f"{{{found[1]}}}"
        if not found[3]:
            return _as_text(values[found[2]], found[4])
        if not isinstance(vector := values.get(found[2]), np.ndarray):
            return found[0]  # awk has arrays too
        return _as_text(vector[split_element(found[2] + found[3])[1]], found[4])

    return _PLACEHOLDER.sub(replacement, text)


def _words(argument: str, values: Mapping[str, Any]) -> list[str]:
    """An argument that is just a vector becomes one for each element."""
    found = _PLACEHOLDER.fullmatch(argument)
    if found and not found[3] and isinstance(vector := values.get(found[2]), np.ndarray):
        return [_as_text(one, found[4]) for one in vector.ravel().tolist()]
    return [fill(argument, values)]


class Command:
    def __init__(self, job: Job, changing: Collection[str]) -> None:
        """`changing` names the placeholders that are filled for each row."""
        model = self._model = job.file.model
        assert model.command is not None
        self._folder, self._arguments = job.folder, model.command[1:]
        self._templates = {name: self._read_template(name, file) for name, file in model.templates.items()}
        # The program runs in its scratch folder, so names of files beside the job are made absolute.
        self._files = {text: job.folder / text for text in self._arguments if self._names_input_file(text)}
        self._program = self._find_program(model.command[0])
        if reserved := {"seed", "scratch", "job_folder"} & {*job.prior.entries, *model.options}:
            raise InputError(f"'{min(reserved)}' is a placeholder of its own in a command. Rename it.")
        known = [*changing, *model.options, "scratch", "job_folder"]
        for text in (*model.command, *self._templates.values(), model.output or ""):
            for _, name, index, _ in _PLACEHOLDER.findall(text):
                if index and name not in job.prior.shapes:
                    continue
                if index and name + index not in (elements := job.prior.elements(name)):
                    raise InputError(
                        f"The command or a template has {{{name}{index}}}, which the prior lacks. Name an "
                        f"element from {elements[0]} to {elements[-1]}."
                    )
                if name in ("seed", *job.prior.entries) and name not in known:
                    raise InputError(
                        f"A persistent program starts only once, so {{{name}}} cannot be filled in. "
                        "Remove it: the program reads the seed and the parameters from each line."
                    )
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

    def values(self, scratch: Path, changing: Mapping[str, Any]) -> dict[str, Any]:
        return {**self._model.options, **changing, "scratch": str(scratch), "job_folder": str(self._folder)}

    def prepare(self, scratch: Path, changing: Mapping[str, Any]) -> list[str]:
        """Write the templates into the folder, and return the program with its arguments."""
        values = self.values(scratch, changing)
        for name, template in self._templates.items():
            (scratch / name).write_bytes(fill(template, values).encode(errors="surrogateescape"))
        each = (
            [str(self._files[text])] if text in self._files else _words(text, values)
            for text in self._arguments
        )
        return [str(self._program), *itertools.chain(*each)]

    def fingerprint(self) -> str:
        named = [Path(text.replace("{job_folder}", str(self._folder))) for text in self._arguments]
        files = [*self._files.values(), *(p for p in named if p.is_absolute() and os.path.isfile(p))]  # noqa: PTH113
        # An interpreter is upgraded far more often than it changes what its script computes.
        if not (files and re.fullmatch(r"(python|Rscript|bash|sh|perl|julia)[\d.]*", self._program.name)):
            files.append(self._program)
        contents = [(module_fingerprint if f.suffix == ".py" else file_fingerprint)(f) for f in files]
        model = self._model
        return digest([self._arguments, contents, self._templates, model.output, model.options])
