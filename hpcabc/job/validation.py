"""Pydantic's findings, put as one message with cause and remedy."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hpcabc.errors import InputError, suggestion


def _not_true_or_false(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


Count = Annotated[int, BeforeValidator(_not_true_or_false), Field(ge=1, le=10**13)]
Seed = Annotated[int, BeforeValidator(_not_true_or_false), Field(ge=0, lt=2**64)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, protected_namespaces=(), defer_build=True)


S = TypeVar("S", bound=Section)


def _subsections(section: type[Section]) -> dict[str, type[Section]]:
    return {
        name: kind
        for name, field in section.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type) and not get_args(kind) and issubclass(kind, Section)
    }


def _unknown_key(root: type[Section], place: Sequence[Any]) -> str:
    *parents, key = map(str, place)
    section = root
    for parent in parents:
        section = _subsections(section)[parent]
    homes = [f"under [{name}]" for name, kind in _subsections(root).items() if key in kind.model_fields]
    if key in root.model_fields:
        homes.insert(0, "at the top, before any [section]")
    remedy = f"It belongs {homes[0]}." if homes else suggestion(key, section.model_fields)
    return f"unknown key '{'.'.join([*parents, key])}'. {remedy}"


def validate(section: type[S], content: Mapping[str, Any], source: str) -> S:
    try:
        return section.model_validate(content)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in problem["loc"] if "[" not in str(part))
    if problem["type"] == "extra_forbidden":
        cause = _unknown_key(section, problem["loc"])
    elif problem["type"] == "missing":
        cause = f"'{key}' is missing. Add it."
    elif problem["type"] == "value_error":
        cause = f"{key + ': ' if key else ''}{problem['msg'].removeprefix('Value error, ')}."
    else:
        cause = f"'{key}' is {problem['input']!r}. {problem['msg'].replace('Input should', 'It should')}."
    raise InputError(f"In {source}: {cause}")
