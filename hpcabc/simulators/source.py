"""Fingerprinting the code behind a user's Python function."""

import ast
import hashlib
import inspect
import textwrap
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.files import digest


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


def without_prose(tree: ast.AST) -> str:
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
            code[path] = without_prose(tree)
    return digest(sorted(code.values()))


def object_fingerprint(value: Any, depth: int = 0) -> Any:
    """Code, constants and helpers. It must not change: tables without `parts_of` are known by it."""
    if isinstance(value, np.ndarray):
        return digest(value.tolist())
    if isinstance(value, str | int | float | tuple | None):
        return value if not isinstance(value, tuple) else [object_fingerprint(v, depth) for v in value]
    if isinstance(value, partial):
        return object_fingerprint((value.func, value.args, tuple(sorted(value.keywords.items()))), depth)
    if not inspect.isfunction(value) or depth > 3:
        return getattr(value, "__qualname__", type(value).__qualname__)
    try:
        code = without_prose(ast.parse(textwrap.dedent(inspect.getsource(value))))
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
