"""Declaring an option, a method or a reader once. `--help` reads this, so it imports nothing heavy."""

import importlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, Field, field
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

T = TypeVar("T")


class Registry(Mapping[str, T]):
    """Names, each of a module in `package`. The module defines `ENTRY`, and is imported on first use."""

    def __init__(self, package: str, names: list[str]) -> None:
        self._modules = {name: f"{package}.{name}" for name in names}

    def __getitem__(self, name: str) -> T:
        return importlib.import_module(self._modules[name]).ENTRY

    def __iter__(self) -> Iterator[str]:
        return iter(self._modules)

    def __len__(self) -> int:
        return len(self._modules)


class Rule:
    """In `Annotated`: pydantic's limits on a value, and a function that reads it first."""

    def __init__(self, read: Callable[[Any], Any] = lambda value: value, **limits: Any) -> None:
        self._read, self._limits = read, limits

    def __get_pydantic_core_schema__(self, kind: Any, handler: Any) -> Any:
        import pydantic

        return handler.generate_schema(
            Annotated[kind, pydantic.Field(**self._limits), pydantic.BeforeValidator(self._read)]
        )


def option(default: Any, metavar: str, help: str) -> Any:
    """A field of an options dataclass. A default of `list` or `dict` means an empty one."""
    metadata = {"metavar": metavar, "help": help}
    if callable(default):
        return field(default_factory=default, metadata=metadata)
    return field(default=default, metadata=metadata)


def _not_true_or_false(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


Count = Annotated[int, Rule(_not_true_or_false, ge=1, le=10**13)]
Seed = Annotated[int, Rule(_not_true_or_false, ge=0, lt=2**64)]
Finite = Annotated[float, Rule(allow_inf_nan=False)]


def explain_option(declared: Field[Any]) -> str:
    """Its help, then its choices and its default."""
    kinds = (declared.type, *get_args(declared.type))
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    listed = f" One of {', '.join(choices)}." if choices and "=" not in declared.metadata["metavar"] else ""
    shown = "on" if declared.default is True else declared.default
    default = f" Default: {shown}." if declared.default and declared.default is not MISSING else ""
    return declared.metadata["help"] + listed + default
