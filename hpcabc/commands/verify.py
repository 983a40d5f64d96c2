"""Checking every block of a table against its checksum."""

from pathlib import Path

from hpcabc.cluster.world import World
from hpcabc.simulation.filling import find_damage
from hpcabc.table.table import Table


def find_problems(world: World, path: Path) -> list[str]:
    """What is wrong with a table, on rank 0: nothing if the list is empty. Changes nothing."""
    table = world.on_root(lambda: Table(path))
    damage = find_damage(world, path, list(table.blocks.values()) if world.is_root else [])
    if not world.is_root:
        return []
    gaps = [f"The table is unfinished: {table.describe_missing()}. `hpcabc simulate` makes them."]
    return [*dict.fromkeys(damage.values()), *(gaps if table.missing else [])]
