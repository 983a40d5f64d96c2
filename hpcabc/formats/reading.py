"""What the user said about a set of files, and what was noticed while reading them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from hpcabc.cautions import Caution
from hpcabc.errors import InputError, log

_MOST_NAMED = 1000


class BrokenFile(InputError):
    """Empty or cut short, as a killed job leaves a file. Its reader has given all its whole rows first."""

    def __init__(
        self, origin: object, fault: str, remedy: str = "Copy or make it again.", line: int = 0
    ) -> None:
        super().__init__(origin, fault, remedy, line)
        self.origin, self.remedy = str(origin), remedy
        self.finding = f"{origin}, line {line}: {fault}" if line else f"{origin} {fault}"

    def __str__(self) -> str:
        return f"{self.finding}. {self.remedy}"


@dataclass
class Reading:
    encoding: str | None = None  # of text that is in no Unicode encoding
    lines_are_ended: bool = False  # whether a last line with no line break must have been cut
    broken: list[BrokenFile] = field(default_factory=list)
    warnings: dict[str, Caution] = field(default_factory=dict)  # by their kind
    last_layout: Any = None  # thousands of files may share one

    def __post_init__(self) -> None:
        try:
            b"".decode(self.encoding or "ascii"), "a".encode(self.encoding or "ascii")
        except (LookupError, ValueError):
            raise InputError(
                f"The encoding '{self.encoding}' is unknown. Give a name such as gbk, shift_jis or cp1251."
            ) from None

    def warn(self, caution: Caution) -> None:
        self.warnings.setdefault(caution.kind, caution)

    def describe_broken(self, most: int = _MOST_NAMED) -> str:
        more = f"; and {len(self.broken) - most:,} more" * (len(self.broken) > most)
        return "; ".join(one.finding for one in self.broken[:most]) + more


_current: ContextVar[Reading | None] = ContextVar("reading", default=None)


def current_reading() -> Reading:
    return _current.get() or Reading()


@contextmanager
def reading_as(reading: Reading, *, logged: bool = False) -> Iterator[Reading]:
    token = _current.set(reading)
    try:
        yield reading
    except InputError as error:
        if reading.warnings and not isinstance(error, BrokenFile):  # the likely cause
            raise type(error)(" ".join(map(str, [error, *reading.warnings.values()]))) from None
        raise
    finally:
        _current.reset(token)
    for caution in reading.warnings.values() if logged else ():
        log.warning(str(caution))
