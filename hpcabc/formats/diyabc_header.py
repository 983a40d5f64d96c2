"""DIYABC's header file: its columns, scenarios and priors."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcabc.errors import InputError
from hpcabc.formats.decoding import read_text
from hpcabc.formats.numbers import parse_number

_RANGE = r"(\w\w)\[\s*+([-+\d.eE]++)\s*+,\s*+([-+\d.eE]++)\s*+,(.*)\]\s*"
_PRIOR, _MEAN = re.compile(rf"\s*+(\S++)\s++[NTA]\s++{_RANGE}"), re.compile(rf"\s*+MEAN(\w++)\s++{_RANGE}")
_CONDITION = re.compile(r"\s*+(\w++)\s*+([<>]=?)\s*+(\w++)\s*")
_GROUP = re.compile(r"\s*+group\s++G(\d+)\b.*")
_MUTATION = re.compile(r"(Â?µ|μ|mu|u|\ufffd|p|sni|k1|k2)(?:mic|seq)_(\d+)")
_MEAN_OF = {"p": "P", "sni": "SNI", "k1": "K1", "k2": "K2"}  # any other is the mutation rate, MU


@dataclass(frozen=True)
class DiyabcHeader:
    columns: list[str]  # of its last line, after "scenario"
    historical: set[str]
    scenarios: list[list[str]]  # each one's varying historical parameters, in order of first appearance
    priors: list[dict[str, Any]]


def column_names(line: str) -> list[str]:
    """DIYABC counts the two bytes of µ as two letters, and so may leave no space before a name."""
    return _MUTATION.sub(lambda found: f" {found[0]} ", line).split()


def _shape_of(kind: str, mean: float, spread: float) -> dict[str, Any]:
    """DIYABC's second number is a normal's sd, a log-normal's factor, or a gamma's shape."""
    if kind == "NO" and spread > 0:
        return {"distribution": "normal", "mean": mean, "sd": spread}
    if kind == "LN" and mean > 0 and 0 < spread != 1:
        return {"distribution": "lognorm", "s": abs(math.log(spread)), "scale": mean}
    if kind == "GA" and mean > 0 and spread > 0:
        return {"distribution": "gamma", "a": spread, "scale": mean / spread}
    return {"distribution": "loguniform" if kind == "LU" else "uniform"}


def _prior_of(found: re.Match[str]) -> dict[str, Any] | None:
    """None for a constant."""
    low, high = parse_number(found[3]), parse_number(found[4])
    if low is None or high is None or not low < high:
        return None
    mean, spread = (parse_number(text) or 0.0 for text in found[5].partition(",")[::2])
    kind = "UN" if found[2] == "LU" and low <= 0 else found[2]
    return _shape_of(kind, mean, spread) | {"low": low, "high": high}


def is_mutation_parameter(name: str) -> bool:
    return _MUTATION.fullmatch(name) is not None


def _mutation_priors(lines: list[str], columns: list[str]) -> dict[str, Any]:
    means, group = {}, ""
    for line in lines:
        if found := _GROUP.fullmatch(line):
            group = found[1]
        elif found := _MEAN.fullmatch(line):
            means[found[1], group] = _prior_of(found)
    named = {name: found for name in columns if (found := _MUTATION.fullmatch(name))}
    priors = {name: means.get((_MEAN_OF.get(found[1], "MU"), found[2])) for name, found in named.items()}
    return {name: prior for name, prior in priors.items() if prior}


def read_header(path: Path) -> DiyabcHeader:
    text = read_text(path)
    lines = [line for line in text.splitlines() if line.strip()]
    story, _, rest = text.partition("historical parameters priors")
    texts = re.split(r"^scenario\s+\d+.*$", story, flags=re.MULTILINE)[1:]
    if not texts or not rest or lines[-1].split()[0] != "scenario":
        raise InputError(f"{path} is not a whole DIYABC header: it lacks scenarios, priors or column names.")
    rest_lines, columns = rest.partition("loci description")[0].splitlines(), column_names(lines[-1])[1:]
    priors = {found[1]: _prior_of(found) for line in rest_lines if (found := _PRIOR.fullmatch(line))}
    conditions = [found for line in rest_lines if (found := _CONDITION.fullmatch(line))]
    words = (re.split(r"[\s+\-*/()]+", text) for text in texts)
    scenarios = [list(dict.fromkeys(filter(priors.get, own))) for own in words]
    mutation, sections = _mutation_priors(rest.partition("group priors")[2].splitlines(), columns), []
    for names in scenarios:
        rules = [f"`{c[1]}` {c[2]} `{c[3]}`" for c in conditions if c[1] in names and c[3] in names]
        sections.append(
            {name: priors[name] for name in names} | mutation | ({"constraints": rules} if rules else {})
        )
    return DiyabcHeader(columns, set(priors), scenarios, sections)


def header_beside(table: Path) -> Path | None:
    names = (table.stem.replace("reftable", "header") + ".txt", "headerRF.txt", "header.txt")
    return next((path for name in names if (path := table.with_name(name)) != table and path.is_file()), None)
