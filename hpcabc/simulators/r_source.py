"""Fingerprinting an R file with the files that it sources, without running R."""

import os
import re
from pathlib import Path

from hpcabc.files import digest

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|#[^\n]*|[\w.]+|\n|\S""", re.DOTALL)
_SOURCING = {"source", "sys.source", "sourceCpp"}
_SUFFIXES = (".R", ".r", ".cpp")
_LIBRARIES = {"renv", "packrat"}


def _tokens(path: Path) -> list[str]:
    """Without comments, blank lines or spacing, none of which change a simulation."""
    found: list[str] = []
    for token in _TOKEN.findall(path.read_bytes().decode(errors="replace")):
        if not token.startswith("#") and (token != "\n" or found[-1:] not in ([], ["\n"])):
            found.append(token)
    return found[: -1 if found[-1:] == ["\n"] else None]


def _code_under(folder: Path) -> list[Path]:
    found = []
    for root, folders, names in os.walk(folder):
        folders[:] = [
            name for name in folders if name[0] != "." and name not in _LIBRARIES and ".zarr" not in name
        ]
        found += [Path(root, name) for name in names if name.endswith(_SUFFIXES)]
    return found


def _sourced(tokens: list[str], file: Path, folder: Path) -> list[Path]:
    """Where a path is put together as the code runs, every file that it could mean."""
    texts = [token[1:-1] for token in tokens if token[0] in "\"'"]
    found = []
    for text in texts:
        direct = [base / text for base in (folder, file.parent) if os.path.isfile(base / text)]  # noqa: PTH113
        if text.endswith(_SUFFIXES):
            found += direct or [path for path in _code_under(folder) if path.name == text.rpartition("/")[2]]
    for place in (place for place, token in enumerate(tokens) if token in _SOURCING):
        line = tokens[place : [*tokens[place:], "\n"].index("\n") + place + 3]
        is_used = tokens[place + 1 : place + 2] == ["("] or (
            tokens[place - 1] == "," and "apply" in "".join(tokens)
        )
        named = [token[1:-1] for token in line if token[0] in "\"'"]
        found += [folder / text for text in named[:1] if os.path.isfile(folder / text)]  # noqa: PTH113
        if is_used and not any(text.endswith(_SUFFIXES) and text not in _SUFFIXES for text in named):
            folders = [folder / text for text in texts if text and os.path.isdir(folder / text)]  # noqa: PTH112
            inside = [one for one in folders if not folder.is_relative_to(one.resolve())]
            found += [path for one in inside or [folder] for path in _code_under(one)]
    return found


def r_fingerprint(file: Path, folder: Path) -> str:
    """`folder` is where R runs."""
    code: dict[Path, list[str]] = {}
    waiting = [file]
    while waiting:
        if (path := waiting.pop().resolve()) not in code:
            code[path] = _tokens(path)
            waiting += _sourced(code[path], path, folder)
    return digest(sorted(code.values()))
