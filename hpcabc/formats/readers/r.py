"""R's .rds files and workspaces."""

import warnings
from pathlib import Path
from typing import Any

from hpcabc.formats.decoding import require_file
from hpcabc.formats.frames import pick_objects, unreadable
from hpcabc.formats.sheet import Reader, Sheet


def read_r_objects(path: Path) -> dict[str, Any]:
    import rdata

    require_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about R classes that mean nothing to a table
            if path.suffix.lower() != ".rds":
                return {str(name): value for name, value in rdata.read_rda(path).items()}
            content = rdata.read_rds(path)
    except Exception as error:
        raise unreadable(path, "R data", error) from None
    return (
        {str(name): value for name, value in content.items()}
        if isinstance(content, dict)
        else {path.stem: content}
    )


def open_r(path: Path, members: str | None = None) -> Sheet:
    return pick_objects(read_r_objects(path), members, path)


ENTRY = Reader(open_r, (".rds", ".rda", ".rdata"))
