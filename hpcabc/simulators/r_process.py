"""A user's R function. One R process runs serve.R, and stays for all calls.

All numbers go as doubles. The settings come first. A request to a simulator is the seed, the number of rows,
and each parameter's values. A reply is its kind, its number of values, its bytes of text, and then those.
Its layout comes only when it has changed.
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
from hpcabc.formats.decoding import encoding_of
from hpcabc.rows import Array
from hpcabc.simulators.locales import utf8_locale
from hpcabc.simulators.outputs import Record
from hpcabc.simulators.protocol import RowFailure
from hpcabc.simulators.r_source import r_fingerprint
from hpcabc.simulators.resident import Resident
from hpcabc.simulators.seeds import SETUP_SEED

_NEW_LAYOUT, _ERROR, _OBJECT = 1, 2, 3
_R_ENCODINGS = {"cp1252": "CP1252", "latin_1": "latin1", "utf-8-sig": "UTF-8-BOM"}
_HEAD = struct.Struct("3d")


class _RError(RowFailure):
    """R itself lives on after it."""


class RObject(bytes):
    """Whatever one R function returned, on its way to another. It is never stored."""


def is_r(reference: object) -> bool:
    return isinstance(reference, str) and reference.rpartition(":")[0].endswith((".R", ".r"))


def doubles(*values: float) -> bytes:
    return struct.pack(f"{len(values)}d", *values)


def _texts(texts: Any) -> bytes:
    return b"".join(str(text).replace("\0", "").encode(errors="replace") + b"\0" for text in texts)


def encoded(value: Any) -> bytes:
    """As `read_value` in serve.R takes it. Lists of one kind become vectors or arrays."""
    if value is None:
        return doubles(1, 0)
    if isinstance(value, RObject):
        return doubles(8, len(value)) + value
    if hasattr(value, "keys"):  # data frames too
        value = {key: value[key] for key in value.keys()}  # noqa: SIM118
        return doubles(6, len(value)) + _texts(value) + b"".join(map(encoded, value.values()))
    if isinstance(value, list | tuple) and len({np.shape(np.array(one, object)) for one in value}) > 1:
        return doubles(5, len(value)) + b"".join(map(encoded, value))
    cells = np.array(value, dtype=object)
    items = cells.ravel(order="F").tolist()
    if all(isinstance(item, bool | np.bool_) for item in items) and items:
        vector = doubles(3, len(items), *items)
    elif all(isinstance(item, int | float | np.number) for item in items):
        vector = doubles(2, len(items), *items)
    elif not cells.ndim or all(isinstance(item, str) for item in items):
        vector = doubles(4, len(items)) + _texts(items)
    else:
        return doubles(5, len(value)) + b"".join(map(encoded, value))
    return vector if cells.ndim < 2 else doubles(7, cells.ndim, *cells.shape) + vector


class RProcess:
    def __init__(
        self,
        reference: str,
        folder: Path,
        role: str,
        settings: Mapping[str, Any],
        timeout: float | None = None,
    ) -> None:
        """`role` is simulator, summary or loader. With the setting `opaque`, replies are `RObject`s."""
        location, _, self._name = reference.rpartition(":")
        self._folder, self._file, self._role, self._timeout = folder, folder / location, role, timeout
        if not self._file.is_file():
            raise InputError(
                f"The {role}'s file {self._file} does not exist. Paths are relative to the job file."
            )
        self._settings = {"batched": False, "opaque": False, **settings}
        self._r: Resident | None = None
        self.names: list[str] = []  # of the parts of the last reply
        self._shapes: list[tuple[int, ...]] = []

    def _setup(self) -> bytes:
        encoding = _R_ENCODINGS.get(encoding_of(self._file), "native.enc")
        function = {"file": str(self._file), "encoding": encoding, "name": self._name, "role": self._role}
        return encoded(function | self._settings | {"seed": SETUP_SEED, "locale": utf8_locale()})

    def _start(self) -> Resident:
        if (rscript := shutil.which("Rscript")) is None:
            raise InputError("Rscript was not found. Install R, or load its module, so that it is on PATH.")
        self._r = Resident("R", lambda _: [rscript, str(Path(__file__).with_name("serve.R"))], self._folder)
        self._r.send(self._setup())
        try:
            self._receive(self._r, math.inf)  # loading does not count against the time-out
        except RowFailure as failure:
            reason = failure.reason.removeprefix("R error: ").rstrip(".")
            raise InputError(
                f"Loading the {self._role} '{self._file.name}' failed: {reason}. "
                "Correct it, or install what it needs in R."
            ) from None
        return self._r

    def _receive(self, r: Resident, deadline: float) -> Array | RObject:
        if (head := r.wait_for(_HEAD.size, deadline)) is None:
            raise r.failure(f"time-out after {self._timeout:g} s")
        kind, values, text_bytes = map(int, _HEAD.unpack(head))
        body = r.wait_for(8 * values + text_bytes, math.inf) or b""
        if kind == _OBJECT:
            return RObject(body)
        texts = body[8 * values : -1].decode(errors="replace").split("\0") if text_bytes else []
        if kind == _ERROR:
            raise _RError(f"R error: {texts[0]}")
        if kind == _NEW_LAYOUT:
            self._shapes = [tuple(map(int, sizes.split())) for sizes in texts[0].split(",") if sizes]
            self.names = texts[1:] if any(texts[1:]) else []
        return np.frombuffer(body, float, values)

    def ask(self, request: bytes, rows: int = 1) -> Any:
        """The numbers of the reply end to end, or an `RObject`. Raises `RowFailure`."""
        try:
            r = self._r or self._start()
            r.send(request)
            return self._receive(r, time.monotonic() + (self._timeout or math.inf) * rows)
        except _RError:
            raise
        except BaseException:
            self.close(gently=False)
            raise

    def output(self, values: Array, *, only_array: str | None = None) -> Any:
        """The last reply as the function gave it. `only_array` is a set or series that may come bare."""
        batched = self._settings["batched"]
        if not (batched or only_array) and self._shapes == [(1,)] * len(values):
            return Record(zip(self.names, values.tolist(), strict=True)) if self.names else values
        pieces = np.split(values, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        parts = [piece.reshape(shape, order="F") for piece, shape in zip(pieces, self._shapes, strict=False)]
        if only_array and only_array not in self.names and len(parts) > 1:
            return parts if batched else np.column_stack(parts)  # a batch's rows, or a frame's columns
        if self.names:
            return Record(zip(self.names, parts, strict=True))
        if len(parts) == 1:
            return parts[0]
        return np.column_stack(parts) if batched and len({len(part) for part in parts}) == 1 else parts

    def data(self, reply: Array | RObject) -> Any:
        """The last reply as a summary gets it: what has names is a mapping, and a single value a number."""
        if isinstance(reply, RObject):
            return reply

        def plain(part: Any) -> Any:
            return part.item() if np.shape(part) == (1,) and not self._settings["batched"] else part

        output = self.output(reply.copy())
        if isinstance(output, Record):
            return {name: plain(part) for name, part in output}
        return output if isinstance(output, list) else plain(output)

    def fingerprint(self) -> list[str]:
        return [self._name, r_fingerprint(self._file, self._folder)]

    def close(self, *, gently: bool = True) -> None:
        if self._r:
            r, self._r = self._r, None
            r.close(gently=gently)
