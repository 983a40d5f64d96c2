"""Pydantic's findings, put as one message with cause and remedy."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from hpcabc.errors import InputError, suggestion


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, protected_namespaces=(), defer_build=True)


S = TypeVar("S")
_UNKNOWN = ("extra_forbidden", "unexpected_keyword_argument")


def _keys(section: Any) -> dict[str, Any]:
    """With their types; none for what is no section."""
    section = next(iter(get_args(section)), section) if isinstance(section, UnionType) else section
    if is_dataclass(section):
        return {field.name: field.type for field in fields(section)}
    return {name: field.annotation for name, field in getattr(section, "model_fields", {}).items()}


@functools.cache
def _checker(section: Any) -> TypeAdapter[Any]:
    """Of a tuple of one, since pydantic takes no settings for a bare dataclass."""
    return TypeAdapter(tuple[section], config=ConfigDict(extra="forbid", protected_namespaces=()))


def _unknown_key(root: type, place: Sequence[Any]) -> str:
    *parents, key = map(str, place)
    section = root
    for parent in parents:
        section = _keys(section)[parent]
    homes = [f"under [{name}]" for name, kind in _keys(root).items() if key in _keys(kind)]
    if key in _keys(root):
        homes.insert(0, "at the top, before any [section]")
    remedy = f"It belongs {homes[0]}." if homes else suggestion(key, _keys(section))
    return f"unknown key '{'.'.join([*parents, key])}'. {remedy}"


def validate(section: type[S], content: Mapping[str, Any], source: str) -> S:
    try:
        return _checker(section).validate_python([content])[0]  # type: ignore[arg-type]
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        problem = min(error.errors(), key=lambda found: found["type"] not in _UNKNOWN)
    key = ".".join(str(part) for part in problem["loc"][1:] if "[" not in str(part))
    if problem["type"] in _UNKNOWN:
        cause = _unknown_key(section, problem["loc"][1:])
    elif problem["type"] == "missing":
        cause = f"'{key}' is missing. Add it."
    elif problem["type"] == "value_error":
        cause = f"{key + ': ' if key else ''}{problem['msg'].removeprefix('Value error, ')}"
        cause += "." * (not cause.endswith((".", "?")))
    else:
        cause = f"'{key}' is {problem['input']!r}. {problem['msg'].replace('Input should', 'It should')}."
    raise InputError(f"In {source}: {cause}")
