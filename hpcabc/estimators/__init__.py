"""A fit that is stored, and answers without its table. Start in contents.py."""

from pathlib import Path

FILES = DESCRIPTION, PARAMETERS, ARRAYS = "estimator.json", "parameters.npz", "arrays.npz"


def is_estimator(path: Path) -> bool:
    """Even one that has lost a file."""
    return any((path / name).is_file() for name in FILES)
