"""Finding a user's Python function, and fingerprinting the code behind it."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import sys
import textwrap
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError, suggestion
from hpcabc.files import digest


def _run_file(path: Path) -> Any:
    name = f"hpcabc_model_{digest(str(path))}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_function(reference: str, folder: Path) -> tuple[Callable[..., Any], Path | None]:
    """The function that "file.py:name" or "package.module:name" means, and its file."""
    location, _, name = reference.rpartition(":")
    path = folder / location if location.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"The simulator's file {path} does not exist. Paths are relative to the job file.")
    if (home := str(path.parent if path else folder)) not in sys.path:
        sys.path.insert(0, home)  # as Python does for a script, so that its neighbours import
    try:
        module = _run_file(path) if path else importlib.import_module(location)
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = f" at line {frames[-1].lineno}" if frames else ""
        raise InputError(
            f"Loading the simulator '{location}' failed{line}: {type(error).__name__}: {error}. "
            "Correct it, or install what it needs in this environment."
        ) from None
    function = getattr(module, name, None)
    if not callable(function):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"'{location}' has no function '{name}'. {suggestion(name, known)}")
    file = getattr(module, "__file__", None)
    return function, Path(file) if file else None


def _imported_files(tree: ast.AST, file: Path, root: Path) -> list[Path]:
    """The files beside the simulator that a module imports; installed libraries are left out."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, package = getattr(node, "level", 0), getattr(node, "module", None) or ""
            base = (file.parents[level - 1] if level else root).joinpath(*package.split("."))
            for module in (base, *(base.joinpath(*alias.name.split(".")) for alias in node.names)):
                found += [module.parent / f"{module.name}.py", module / "__init__.py"]
    return [path for path in found if path.is_file()]


def _without_prose(tree: ast.AST) -> str:
    """Code without comments, docstrings or layout, none of which change a simulation."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
            node.body = node.body[1:]
    return ast.unparse(tree)


def file_fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def module_fingerprint(file: Path) -> str:
    if file.suffix != ".py":
        return file_fingerprint(file)
    root = next(folder for folder in file.parents if not (folder / "__init__.py").exists())
    code: dict[Path, str] = {}
    waiting = [file]
    while waiting:
        if (path := waiting.pop()) not in code:
            try:
                tree = ast.parse(path.read_bytes())
            except SyntaxError:
                code[path] = file_fingerprint(path)
                continue
            waiting += {*_imported_files(tree, path, root), *_imported_files(tree, path, file.parent)}
            code[path] = _without_prose(tree)
    return digest(sorted(code.values()))


def object_fingerprint(value: Any, depth: int = 0) -> Any:
    """For a function given from Python: its code, and the constants and helpers that it refers to."""
    if isinstance(value, np.ndarray):
        return digest(value.tolist())
    if isinstance(value, str | int | float | tuple | None):
        return value if not isinstance(value, tuple) else [object_fingerprint(v, depth) for v in value]
    if isinstance(value, partial):
        return object_fingerprint((value.func, value.args, tuple(sorted(value.keywords.items()))), depth)
    if not inspect.isfunction(value) or depth > 3:
        return getattr(value, "__qualname__", type(value).__qualname__)
    try:
        code = _without_prose(ast.parse(textwrap.dedent(inspect.getsource(value))))
    except (OSError, SyntaxError):
        plain = [constant for constant in value.__code__.co_consts if not inspect.iscode(constant)]
        code = f"{value.__code__.co_code.hex()}{plain}{value.__code__.co_names}"
    used = inspect.getclosurevars(value)
    own = {
        name: object_fingerprint(found, depth + 1)
        for name, found in {**used.globals, **used.nonlocals}.items()
        if not inspect.isfunction(found) or found.__module__ == value.__module__
    }
    return [code, own, object_fingerprint(value.__defaults__, depth + 1)]
