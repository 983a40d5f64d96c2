"""Loading a user's Python function, so that each job has its own neighbouring modules."""

import functools
import importlib
import importlib.util
import os
import site
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from hpcabc.errors import InputError, LoadingError, suggestion
from hpcabc.files import digest
from hpcabc.simulators.setup_seed import seeded_setup

_homes: list[Path] = []  # the folders that loading has put on the path
_imported: set[str] = set()  # the modules there that ran in a load which drew random numbers


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(f"{folder}{os.sep}" for folder in (*folders, Path(__file__).parents[1]))


def _place(module: ModuleType | None) -> str | None:
    own = getattr(module, "__dict__", {})
    return own.get("__file__") or next(iter(own.get("__path__") or ()), None)


def is_users(module: ModuleType | None) -> bool:
    """Whether it is the user's own code, and no installed library. So is what a notebook defines."""
    if module is None or module.__name__ == "__main__":
        return True
    return (place := _place(module)) is not None and not place.startswith(_library_folders())


def _lies_in(name: str, home: Path) -> bool:
    place = _place(sys.modules.get(name))
    return place is not None and (
        Path(place) == home / f"{name}.py" or Path(place).is_relative_to(home / name)
    )


def _forget(packages: set[str]) -> None:
    for name in [name for name in sys.modules if name.partition(".")[0] in packages]:
        del sys.modules[name]


def _move_in(home: Path) -> None:
    """As Python does for a script. Its neighbours also replace the caller's modules of the same names."""
    sys.path[:] = [str(home), *(entry for entry in sys.path if entry != str(home))]
    _homes.append(home)
    importlib.invalidate_caches()
    names = {path.stem for path in home.glob("*.py")} | {
        path.parent.name for path in home.glob("*/__init__.py")
    }
    loaded = (name for name in names - {"__main__"} if name in sys.modules)
    _forget({name for name in loaded if is_users(sys.modules[name]) and not _lies_in(name, home)})


@contextmanager
def imports_restored() -> Iterator[None]:
    """Afterwards the caller has its own path and modules again."""
    path, modules, known = list(sys.path), dict(sys.modules), len(_homes)
    try:
        yield
    finally:
        if homes := _homes[known:]:
            del _homes[known:]
            _imported.clear()
            tops = [
                name
                for name, one in list(sys.modules.items())
                if "." not in name and one is not modules.get(name)
            ]
            _forget(
                {
                    name
                    for name in tops
                    if name.startswith("hpcabc_model_") or any(_lies_in(name, home) for home in homes)
                }
            )
            sys.modules.update({name: one for name, one in modules.items() if name not in sys.modules})
            sys.path[:] = [*path, *(one for one in sys.path if one not in path and Path(one) not in homes)]


def _run_file(path: Path) -> ModuleType:
    """Under its own name if that is free, since a process that it spawns must be able to import it."""
    name, held = path.stem, sys.modules.get(path.stem)
    taken = name in sys.stdlib_module_names or (held is not None and _place(held) != str(path))
    name = name if name.isidentifier() and not taken else f"hpcabc_model_{digest(str(path))}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_function(
    reference: str, folder: Path, role: str = "simulator"
) -> tuple[Callable[..., Any], Path | None]:
    """The function that "file.py:name" or "package.module:name" means, and its file."""
    location, _, name = reference.rpartition(":")
    path = folder / location if location.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"The {role}'s file {path} does not exist. Paths are relative to the job file.")
    _move_in(path.parent if path else folder)
    # They must run again, or a second load would draw other numbers than a rank's first.
    _forget(_imported)
    _imported.clear()
    present = set(sys.modules)
    # Cached bytecode would hide an edit that was made within the same second.
    before, caching, sys.dont_write_bytecode = set(sys.path), sys.dont_write_bytecode, True
    try:
        with seeded_setup() as setup:
            module = _run_file(path) if path else importlib.import_module(location)
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = f" at line {frames[-1].lineno}" if frames else ""
        raise LoadingError(
            f"Loading the {role} '{location}' failed{line}: {type(error).__name__}: {error}. "
            "Correct it, or install what it needs in this environment."
        ) from None
    finally:
        sys.dont_write_bytecode = caching
        _homes.extend(
            Path(one) for one in set(sys.path) - before if not str(one).startswith(_library_folders())
        )
    if setup.drew:
        tops = (new for new in sys.modules.keys() - present if "." not in new)
        _imported.update(new for new in tops if any(_lies_in(new, home) for home in set(_homes)))
    function = getattr(module, name, None)
    if not callable(function):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"'{location}' has no function '{name}'. {suggestion(name, known)}")
    file = getattr(module, "__file__", None)
    return function, Path(file) if file else None
