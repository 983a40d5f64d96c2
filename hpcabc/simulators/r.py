"""Simulators that are R functions. One R process runs serve.R, and stays for all rows.

All numbers go as doubles. The job's settings come first. A request is the seed, the number of rows, and each
parameter's values. A reply is its kind, its number of values, its bytes of text, and then those. Its layout
comes only when it has changed.
"""

import math
import shutil
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError
from hpcabc.files import digest
from hpcabc.formats.decoding import encoding_of
from hpcabc.job.loading import Job
from hpcabc.priors.variables import Categorical
from hpcabc.rows import Array
from hpcabc.simulators.locales import utf8_locale
from hpcabc.simulators.outputs import Outputs, Record
from hpcabc.simulators.protocol import RowFailure, Simulator
from hpcabc.simulators.r_source import r_fingerprint
from hpcabc.simulators.resident import Resident
from hpcabc.simulators.seeds import SETUP_SEED, Call

_NEW_LAYOUT, _ERROR = 1, 2
_R_ENCODINGS = {"cp1252": "CP1252", "latin_1": "latin1", "utf-8-sig": "UTF-8-BOM"}
_HEAD = struct.Struct("3d")


def is_r(reference: object) -> bool:
    return isinstance(reference, str) and reference.rpartition(":")[0].endswith((".R", ".r"))


def _doubles(*values: float) -> bytes:
    return struct.pack(f"{len(values)}d", *values)


def _texts(texts: Any) -> bytes:
    return b"".join(str(text).replace("\0", "").encode(errors="replace") + b"\0" for text in texts)


def _encoded(value: Any) -> bytes:
    """As `read_value` in serve.R takes it. Lists of one kind become vectors or arrays."""
    if value is None:
        return _doubles(1, 0)
    if isinstance(value, Mapping):
        return _doubles(6, len(value)) + _texts(value) + b"".join(map(_encoded, value.values()))
    cells = np.array(value, dtype=object)
    items = cells.ravel(order="F").tolist()
    if all(isinstance(item, bool | np.bool_) for item in items) and items:
        vector = _doubles(3, len(items), *items)
    elif all(isinstance(item, int | float | np.number) for item in items):
        vector = _doubles(2, len(items), *items)
    elif not cells.ndim or all(isinstance(item, str) for item in items):
        vector = _doubles(4, len(items)) + _texts(items)
    else:
        return _doubles(5, len(value)) + b"".join(map(_encoded, value))
    return vector if cells.ndim < 2 else _doubles(7, cells.ndim, *cells.shape) + vector


class RSimulator(Simulator):
    def __init__(self, job: Job) -> None:
        model = self._model = job.file.model
        location, _, self._name = str(model.simulator).rpartition(":")
        self._folder, self._file = job.folder, job.folder / location
        if not self._file.is_file():
            raise InputError(
                f"The simulator's file {self._file} does not exist. Paths are relative to the job file."
            )
        self._outputs = Outputs(job, job.statistics("simulator"), model.batched)
        self.statistic_names, self.warnings = self._outputs.columns, self._outputs.warnings
        self.batch_size = job.batch_size() if model.batched else None
        firsts = {name: job.prior.variables[job.prior.elements(name)[0]] for name in job.prior.entries}
        self._levels = {
            name: list(one.values) if isinstance(one, Categorical) else [] for name, one in firsts.items()
        }
        self._vectors = {name: list(shape) for name, shape in job.prior.shapes.items()}
        self._r: Resident | None = None
        self._names: list[str] = []
        self._is_in_order = False  # whether the replies are just the table's columns
        self._shapes: list[tuple[int, ...]] = []

    def _setup(self) -> bytes:
        file = {
            "file": str(self._file),
            "encoding": _R_ENCODINGS.get(encoding_of(self._file), "native.enc"),
            "name": self._name,
        }
        model = {"batched": self._model.batched, "options": self._model.options, "levels": self._levels}
        return _encoded(
            file | model | {"vectors": self._vectors, "seed": SETUP_SEED, "locale": utf8_locale()}
        )

    def _start(self) -> Resident:
        if (rscript := shutil.which("Rscript")) is None:
            raise InputError("Rscript was not found. Install R, or load its module, so that it is on PATH.")
        self._r = Resident("R", lambda _: [rscript, str(Path(__file__).with_name("serve.R"))], self._folder)
        self._r.send(self._setup())
        try:
            kind, _, texts = self._receive(self._r, math.inf)  # loading does not count against the time-out
        except RowFailure as failure:
            kind, texts = _ERROR, [failure.reason]
        if kind == _ERROR:
            raise InputError(
                f"Loading the simulator '{self._file.name}' failed: {texts[0].rstrip('.')}. "
                "Correct it, or install what it needs in R."
            )
        return self._r

    def _receive(self, r: Resident, deadline: float) -> tuple[float, Array, list[str]]:
        if (head := r.wait_for(_HEAD.size, deadline)) is None:
            raise r.failure(f"time-out after {self._model.timeout:g} s")
        kind, values, text_bytes = map(int, _HEAD.unpack(head))
        body = r.wait_for(8 * values + text_bytes, math.inf) or b""
        texts = body[8 * values : -1].decode(errors="replace").split("\0") if text_bytes else []
        return kind, np.frombuffer(body, float, values), texts

    def _request(self, params: Mapping[str, Any], call: Call) -> bytes:
        values: list[float] = []
        for name, levels in self._levels.items():
            is_array = self.batch_size or name in self._vectors
            own = np.ravel(params[name], order="F").tolist() if is_array else [params[name]]
            values += [levels.index(value) + 1 for value in own] if levels else own
        return _doubles(call.number(), call.rows, *values)

    def _output(self, values: Array) -> Any:
        if self._is_in_order:
            return values
        structure = self._model.structure
        if not (self.batch_size or structure) and self._shapes == [(1,)] * len(values):
            return Record(zip(self._names, values.tolist(), strict=True)) if self._names else values
        pieces = np.split(values, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        parts = [piece.reshape(shape, order="F") for piece, shape in zip(pieces, self._shapes, strict=False)]
        is_bare = (
            len(self._model.statistics or ()) == len(structure) == 1 and min(structure) not in self._names
        )
        if is_bare and len(parts) > 1:
            return (
                parts if self.batch_size else np.column_stack(parts)
            )  # a batch's rows, or a frame's columns
        if self._names:
            return Record(zip(self._names, parts, strict=True))
        if len(parts) == 1:
            return parts[0]
        return (
            np.column_stack(parts) if self.batch_size and len({len(part) for part in parts}) == 1 else parts
        )

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        try:
            r = self._r or self._start()
            r.send(self._request(params, call))
            kind, values, texts = self._receive(
                r, time.monotonic() + (self._model.timeout or math.inf) * call.rows
            )
        except BaseException:
            self._end()
            raise
        if kind == _ERROR:
            raise RowFailure(f"R error: {texts[0]}")
        if kind == _NEW_LAYOUT:
            self._shapes = [tuple(map(int, sizes.split())) for sizes in texts[0].split(",") if sizes]
            self._names = texts[1:] if any(texts[1:]) else []
            is_flat = len(values) == len(self._names) and not (self.batch_size or self._model.structure)
            self._is_in_order = is_flat and self._names == self.statistic_names
        return self._outputs(self._output(values), call.rows)

    def fingerprint(self) -> str:
        return digest(
            [self._name, r_fingerprint(self._file, self._folder), self._model.options, self._model.batched]
        )

    def _end(self, *, gently: bool = False) -> None:
        if self._r:
            r, self._r = self._r, None
            r.close(gently=gently)

    def close(self) -> None:
        self._end(gently=True)
