"""A demes file with formulas in braces, which each draw from the prior fills in with numbers."""

import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import demes

from hpcabc.errors import InputError
from hpcabc.expressions import Expression
from hpcabc.formats.decoding import read_text

_FORMULA = re.compile(r"\{([^{}:\n#]*[^{}:#\s][^{}:\n#]*)\}")  # YAML's own braces hold a colon
_MARK = re.compile(r"hpcabc_formula_(\d+)_")
_PROSE = ("description", "doi", "metadata")
_DECIMAL = re.compile(r"-?\d+\.\d+(e[-+]?\d+)?")


class ImpossibleHistory(Exception):
    """Its message has no drawn numbers, so that failures of one kind are counted together."""

    def __init__(self, error: BaseException | str) -> None:
        causes = dict.fromkeys(str(one) for one in (error, getattr(error, "__cause__", None)) if one)
        super().__init__(_DECIMAL.sub("…", ": ".join(causes)).strip("'\""))


def _mapped(node: Any, function: Callable[[Any], Any]) -> Any:
    """Each value in turn, without the prose."""
    if isinstance(node, Mapping):
        return {key: _mapped(one, function) for key, one in node.items() if key not in _PROSE}
    return [_mapped(one, function) for one in node] if isinstance(node, list) else function(node)


def _as_formula(texts: list[str], parameters: Collection[str], value: Any) -> Any:
    if not isinstance(value, str) or not _MARK.search(value):
        return value
    if not (mark := _MARK.fullmatch(value)):
        given = _MARK.sub(lambda found: f"{{{texts[int(found[1])]}}}", value)
        raise InputError(f"'{given}' is partly outside its braces. Put the whole formula in them: {{2 * N}}.")
    return Expression(texts[int(mark[1])], parameters)


def _leaves(node: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict | list):
        for own, one in node.items() if isinstance(node, dict) else ((key, one) for one in node):
            yield from _leaves(one, own)
    else:
        yield key, node


class History:
    def __init__(self, path: Path, parameters: Collection[str]) -> None:
        texts: list[str] = []

        def marked(found: re.Match[str]) -> str:
            texts.append(found[1].strip())
            return f"hpcabc_formula_{len(texts) - 1}_"

        source = _FORMULA.sub(marked, read_text(path))
        try:
            self._template = _mapped(demes.loads_asdict(source), partial(_as_formula, texts, parameters))
            self.demes = [str(deme["name"]) for deme in self._template["demes"]]
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None
        except Exception as error:  # of YAML, or of any shape that demes does not expect
            raise InputError(
                f"{path} is not a demes file: {' '.join(str(error).split())}. It needs time_units, and a "
                "list of demes that each have a name and epochs."
            ) from None

    def _filled(self, function: Callable[[Expression], Any]) -> Any:
        return _mapped(self._template, lambda one: function(one) if isinstance(one, Expression) else one)

    @property
    def identity(self) -> Any:
        return self._filled(lambda formula: f"{{{formula.text}}}")

    def values(self) -> list[tuple[str, Any]]:
        """Each number or formula, with its key."""
        found = _leaves(self._template, "")
        return [(key, one) for key, one in found if isinstance(one, Expression | int | float)]

    def graph(self, params: Mapping[str, Any]) -> demes.Graph:
        try:
            with warnings.catch_warnings(action="ignore"):
                return demes.Graph.fromdict(self._filled(lambda formula: float(formula(params))))
        except (ValueError, TypeError, KeyError) as error:
            raise ImpossibleHistory(error) from None

    def stored(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """With every default spelt out, and None for an infinite time."""
        return _mapped(self.graph(params).asdict(), lambda one: None if one == math.inf else one)
