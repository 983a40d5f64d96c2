"""The name under which a piece of work is saved. It follows from all its inputs, and from our version."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import xxhash

from hpcabc import version
from hpcabc.files import digest


def _plain(value: Any) -> Any:
    """Every field of a record counts, so that a new one cannot be forgotten."""
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "identity"):
        return _plain(value.identity)
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        content = np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
        return [value.shape, value.dtype.str, xxhash.xxh3_64_hexdigest(content)]
    if isinstance(value, np.random.Generator):
        return _plain(value.bit_generator.state)
    if isinstance(value, Mapping):
        return [[key, _plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    raise TypeError(f"Saved work would not notice a change in a {type(value).__name__}. Give it an identity.")


def identity_of(*inputs: object) -> str:
    """They are records, arrays, generators and plain values, or objects that state their own `identity`."""
    return digest([version.__version__, _plain(inputs)])
