"""Checking every block of a table against its checksum."""

from pathlib import Path

from hpcabc.cluster.executor import Executor
from hpcabc.errors import HpcabcError
from hpcabc.simulation.filling import find_damage
from hpcabc.table.table import Table


def verify(executor: Executor, path: Path) -> None:
    """Raise an error that lists all that is wrong with the table. Changes nothing."""
    table = Table(path)
    problems = list(dict.fromkeys(find_damage(executor, table, list(table.blocks.values())).values()))
    if table.missing:
        problems.append(f"The table is unfinished: {table.describe_missing()}. `hpcabc simulate` makes them.")
    if problems:
        raise HpcabcError("\n".join([f"{path} did not pass.", *problems]))
