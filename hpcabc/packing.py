"""Records of plain arrays as bytes, without pickle.

A record is a dataclass or a named tuple of ours. It holds arrays, numbers, text, other records, and lists,
tuples or dicts of those. Reading one imports nothing and runs none of its class's code.
"""

import io
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from hpcabc.rows import Array


def _is_record(kind: Any) -> bool:
    return isinstance(kind, type) and (is_dataclass(kind) or hasattr(kind, "_fields"))


def pack(value: Any, shared: Sequence[object] = (), kinds: Mapping[str, type] | None = None) -> bytes:
    """The `shared` objects are only referred to, and whoever unpacks must have them too.

    With `kinds`, only those records may occur, and they go by those names, which outlast a move in the code.
    """
    arrays: list[Array] = []
    names_of = {kind: name for name, kind in (kinds or {}).items()}

    def described(value: Any) -> Any:
        kind = type(value)
        if value is None or isinstance(value, str | int | float | np.generic):
            return value.item() if isinstance(value, np.generic) else value
        if places := [place for place, one in enumerate(shared) if one is value]:
            return {"shared": places[0]}
        if kind is np.ndarray:
            arrays.append(value)
            return {"array": f"arr_{len(arrays) - 1}"}
        if _is_record(kind):
            names = (
                kind._fields if isinstance(value, tuple) else [one.name for one in fields(kind) if one.init]
            )
            parts = {name: described(getattr(value, name)) for name in names}
            return {"record": [names_of[kind], parts] if kinds else [kind.__module__, kind.__name__, parts]}
        if kind is dict:
            return {"dict": [[key, described(item)] for key, item in value.items()]}
        if kind in (list, tuple):
            return {kind.__name__: list(map(described, value))}
        raise TypeError(f"A {kind.__name__} cannot be saved. Keep only arrays, plain values and dataclasses.")

    description = np.frombuffer(json.dumps(described(value)).encode(), np.uint8)
    np.savez(content := io.BytesIO(), *arrays, description=description, allow_pickle=False)
    return content.getvalue()


def _kind_in(module: str, name: str) -> Any:
    kind = vars(sys.modules[module])[name]
    if not module.startswith(f"{__package__}.") or not _is_record(kind):
        raise ValueError(f"{name} is not one of our records")
    return kind


def _record(kind: Any, parts: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return tuple.__new__(kind, parts.values())
    vars(record := object.__new__(kind)).update(parts)
    return record


def unpack(content: bytes, shared: Sequence[object] = (), kinds: Mapping[str, type] | None = None) -> Any:
    with np.load(io.BytesIO(content)) as arrays:

        def built(description: Any) -> Any:
            match description:
                case {"shared": place}:
                    return shared[place]
                case {"array": name}:
                    return arrays[name]
                case {"record": [*name, parts]}:
                    kind = kinds[name[0]] if kinds else _kind_in(*name)
                    return _record(kind, {key: built(part) for key, part in parts.items()})
                case {"dict": pairs}:
                    return {key: built(item) for key, item in pairs}
                case {"list": items}:
                    return list(map(built, items))
                case {"tuple": items}:
                    return tuple(map(built, items))
            return description

        return built(json.loads(arrays["description"].tobytes()))
