"""Delimited text, in which no column means anything by its name."""

from hpcabc.formats.delimited import open_delimited
from hpcabc.formats.sheet import Reader

ENTRY = Reader(lambda path, _: open_delimited(path))
