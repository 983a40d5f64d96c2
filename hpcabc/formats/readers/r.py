"""R's .rds files and workspaces."""

from pathlib import Path

from hpcabc.formats.frames import pick_objects
from hpcabc.formats.r_files import read_r_objects
from hpcabc.formats.sheet import Reader, Sheet


def open_r(path: Path, members: str | None = None) -> Sheet:
    objects = read_r_objects(path)
    if not members:
        return pick_objects(objects.unasked(), None, path)
    names = members.split("+")
    short = [name.rpartition("$")[2] for name in names]
    found = (objects.find(name, path) for name in names)
    return pick_objects(
        dict(zip(short if len({*short}) == len(short) else names, found, strict=True)), None, path
    )


ENTRY = Reader(open_r, (".rds", ".rda", ".rdata"))
