"""Fingerprints of all that a function reads: its code, its helpers, and plain data in globals and closures.

Each has a path, such as "simulate.settings['offset']". So a refusal can name what changed, and state that the
simulator changes itself can be set aside.
"""

import ast
import dataclasses
import datetime
import decimal
import dis
import enum
import fractions
import inspect
import sys
import textwrap
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import xxhash

from hpcabc.files import digest
from hpcabc.simulators.imports import is_users
from hpcabc.simulators.source import without_prose

_DEEPEST, _MOST_KEYS = 12, 200  # a larger mapping has one fingerprint for all its items
_TEXTUAL = (
    *(type(None), bool, int, float, complex, str, bytes, bytearray, range, np.generic, PurePath, enum.Enum),
    *(decimal.Decimal, fractions.Fraction, datetime.date, datetime.timedelta),
)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of its comprehensions and inner functions."""
    yield from dis.get_instructions(code)
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _instructions(constant)


def _code_of(function: FunctionType) -> object:
    with suppress(OSError, SyntaxError):
        return without_prose(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
    steps = (step for step in _instructions(function.__code__) if not inspect.iscode(step.argval))
    return [
        (step.opname, sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argrepr)
        for step in steps
    ]


def _read_by(function: FunctionType) -> dict[str, Any]:
    steps = list(_instructions(function.__code__))
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    found = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    for name, module in list(found.items()):
        if inspect.ismodule(module) and is_users(module):
            found |= {f"{name}.{key}": vars(module)[key] for key in attributes & vars(module).keys()}
    return found | {"(defaults)": function.__defaults__, "(keywords)": function.__kwdefaults__}


def _is_users(thing: Any) -> bool:
    return is_users(sys.modules.get(getattr(thing, "__module__", None) or ""))


class _Walk:
    def __init__(self) -> None:
        self._open: list[int] = []  # against cycles
        self._met: set[int] = set()  # functions and classes, each of which is described once

    def _whole(self, values: Any) -> list[Any]:
        return [
            repr(value) if type(value) in (int, float, str) else self.parts(value, "") for value in values
        ]

    def _describe(self, value: Any) -> tuple[object, dict[str, Any]]:
        """What it is itself, and its own parts by the ends of their paths."""
        if isinstance(value, _TEXTUAL):
            return repr(value.item() if isinstance(value, np.generic) else value), {}
        if isinstance(value, np.ndarray):
            plain = not value.dtype.hasobject
            content = (
                xxhash.xxh3_64_hexdigest(value.tobytes()) if plain else self._whole(value.ravel().tolist())
            )
            return [value.shape, str(value.dtype), content], {}
        if hasattr(type(value), "iloc"):  # pandas
            return self._whole([np.asarray(one) for one in (value, value.index, value.keys())]), {}
        if isinstance(value, Mapping):
            if len(value) > _MOST_KEYS or not all(isinstance(key, str | int) for key in value):
                return self._whole(value.items()), {}
            return list(map(repr, value)), {f"[{key!r}]": item for key, item in value.items()}
        if isinstance(value, list | tuple | deque):
            return self._whole(value), {}
        if isinstance(value, set | frozenset):
            return sorted(map(digest, self._whole(value))), {}
        inner: dict[str, Any] = {}
        name = getattr(value, "__qualname__", type(value).__qualname__)
        if isinstance(value, partial):
            inner = {"func": value.func, "args": value.args, "keywords": value.keywords}
        elif inspect.ismethod(value):
            inner = {"function": value.__func__, "self": value.__self__}
        elif isinstance(value, FunctionType | type):
            if id(value) not in self._met and (_is_users(value) or not self._met):
                self._met.add(id(value))
                name, inner = self._definition(value)
            elif hasattr(value, "__wrapped__"):
                inner = {"wrapped": value.__wrapped__}
        elif _is_users(type(value)) or isinstance(value, SimpleNamespace):
            slots = (
                [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            )
            inner = {key: getattr(value, key, None) for key in slots} | getattr(value, "__dict__", {})
            inner["(class)"] = type(value)
        elif not inspect.ismodule(value) and hasattr(value, "__wrapped__"):  # a cache, or a compiler
            inner = {"wrapped": value.__wrapped__}
        return name, {f".{key}": inner[key] for key in sorted(inner)}

    @staticmethod
    def _definition(value: FunctionType | type) -> tuple[object, dict[str, Any]]:
        if isinstance(value, FunctionType):
            return _code_of(value), _read_by(value)
        members = {
            key: one for base in reversed(value.__mro__) if _is_users(base) for key, one in vars(base).items()
        }
        return value.__name__, {
            key: one for key, one in members.items() if key == "__call__" or key[:2] != "__"
        }

    def parts(self, value: Any, path: str) -> dict[str, str]:
        if id(value) in self._open or len(self._open) > _DEEPEST:
            return {}
        self._open.append(id(value))
        own, inner = self._describe(value)
        found = {path: digest(own)}
        for end, part in inner.items():
            found |= self.parts(part, path + end)
        self._open.pop()
        return found


def parts_of(function: Callable[..., Any], options: Mapping[str, Any], batched: bool) -> dict[str, str]:
    walk = _Walk()
    return (
        walk.parts(function, "simulator")
        | walk.parts(dict(sorted(options.items())), "options")
        | walk.parts(batched, "batched")
    )


def parts_of_summary(function: Callable[..., Any]) -> dict[str, str]:
    return _Walk().parts(function, "summary")
