"""What every reader of users' tables gives: named columns, in batches of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcabc.rows import Array

Batch = tuple[
    Array, Array | None
]  # the numbers, rows by chosen columns; and the labels, as they were written


@dataclass(frozen=True)
class Sheet:
    origin: str  # for messages
    names: list[str]  # "" marks row names or an empty column
    read: Callable[[Sequence[int], int | None], Iterator[Batch]]  # given number columns and a label column
    text_columns: frozenset[int] = frozenset()
    named: bool = True
    # What the format itself says of its columns:
    parameters: list[str] | None = None
    statistics: list[str] | None = None
    model_column: str | None = None
    model_priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    index_columns: frozenset[int] = frozenset()  # they label the rows, and are data only if they are chosen
    numbered: bool = False  # whether its columns are only an array's name with a number


@dataclass(frozen=True)
class Reader:
    open: Callable[
        [Path, str | None], Sheet
    ]  # given the file, and the part of it or companion to it, if named
    suffixes: tuple[str, ...] = ()
    dialect: Callable[[Sheet], Sheet | None] = lambda sheet: None  # its reading of text that it recognises
    claims: Callable[[str], bool] = lambda start: False  # text that is not delimited, by how it starts
