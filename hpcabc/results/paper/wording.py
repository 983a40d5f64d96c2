"""A job's entries in words, and without the paths of the user's machine."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

from hpcabc.arrays import split_element
from hpcabc.errors import listing
from hpcabc.priors.labels import without_labels
from hpcabc.results.record import PredictionRecord
from hpcabc.simulators.builtin import BUILTINS
from hpcabc.simulators.coalescent import COALESCENT

_FOLDERS = re.compile(r"""(?<![^\s'"(=])/(?:[^\s/'"]+/)+(?=[^\s/])""")
_QUOTED_FOLDERS = re.compile(r"""(?<![^\s(=])(['"])/[^'"]*/(?=[^'"/]+\1)""")  # these may hold spaces
_WHOLE_PATH = re.compile(r"([^\s/=]+=)?(/.*)")
_FAMILIES = {
    "loguniform": "log-uniform",
    "integer": "uniform on the whole numbers",
    "lognorm": "log-normal",
    "dirichlet": "Dirichlet",
    "multivariate_normal": "multivariate normal",
}
_ARGUMENTS = {
    "lognorm": {"s": "log sd"},
    "gamma": {"a": "shape"},
    "multivariate_normal": {"cov": "covariance"},
}


def without_folders(text: str) -> str:
    return _FOLDERS.sub("", _QUOTED_FOLDERS.sub(r"\1", text))


def in_words(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if value == round(value, 0) and 1e4 <= abs(value) < 1e12 else f"{value:.10g}"
    if isinstance(value, Mapping):
        texts = (
            f"[{in_words(own)}]" if isinstance(own, Mapping) else in_words(own) for own in value.values()
        )
        return listing(f"{key} = {text}" for key, text in zip(value, texts, strict=True))
    if isinstance(value, list | tuple):
        return listing(map(in_words, value))
    if path := _WHOLE_PATH.fullmatch(str(value)):
        return (path[1] or "") + PurePosixPath(path[2]).name
    return without_folders(str(value))


def joined(names: Sequence[str], most: int = 12) -> str:
    """As in a sentence: a, b and c."""
    return listing(names, most) if not 1 < len(names) <= most else f"{', '.join(names[:-1])} and {names[-1]}"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def statistics(names: Sequence[str]) -> str:
    """An array is named once."""
    sizes = Counter(split_element(name)[0] for name in names)
    lone = {split_element(name)[0]: name for name in names}
    return joined(
        [lone[name] if size == 1 else f"{size:,} values of {name}" for name, size in sizes.items()], 20
    )


def _in_brackets(value: Any) -> str:
    return f"({', '.join(map(_in_brackets, value))})" if isinstance(value, list) else in_words(value)


def prior_entry(entry: Mapping[str, Any]) -> str:
    if "size" in entry:
        each = prior_entry({key: value for key, value in entry.items() if key != "size"})
        if not isinstance(entry.get("alpha", []), list):
            return f"{counted(entry['size'], 'proportion')}, {each}"
        kind = "vector" if {"alpha", "cov"} & entry.keys() else "value"
        return f"{counted(entry['size'], 'independent ' * ('distribution' in entry) + kind)}, each {each}"
    if "value" in entry:
        return f"fixed at {in_words(entry['value'])}"
    if "expression" in entry:
        return f"computed as {entry['expression']}"
    if entry["distribution"] == "categorical":
        pairs = zip(entry["values"], entry["probabilities"], strict=True)
        return "one of " + joined([f"{value} (probability {share:.3g})" for value, share in pairs])
    words = {key: value if isinstance(value, str) else _in_brackets(value) for key, value in entry.items()}
    family = words.pop("distribution")
    renamed = _ARGUMENTS.get(family, {})
    words = {renamed.get(key, key): value for key, value in words.items()}
    ends = [f"{word} {words.pop(key)}" for key, word in (("low", "from"), ("high", "to")) if key in words]
    arguments = ["with " + joined([f"{key} {value}" for key, value in words.items()])] * bool(words)
    return " ".join([_FAMILIES.get(family, family), *arguments, *["and cut"] * bool(words and ends), *ends])


def priors(section: Mapping[str, Any]) -> dict[str, list[str]]:
    """Each prior in words, with the parameters that have it."""
    found: dict[str, list[str]] = {}
    for name, entry in section.items():
        if name != "constraints":
            found.setdefault(prior_entry(without_labels(entry)), []).append(name)
    return found


def simulator(model: Mapping[str, Any]) -> str:
    if command := model.get("command"):
        words = [command] if isinstance(command, str) else command
        text = f"the program {' '.join(map(in_words, words))}"
    else:
        name = str(model.get("simulator"))
        text = (
            f"the built-in model {name}"
            if name in (*BUILTINS, COALESCENT)
            else f"the function {in_words(name)}"
        )
    text += f" ({in_words(model.get('options'))})" * bool(model.get("options"))
    return text + f", summarised by {in_words(model.get('summary'))}" * bool(model.get("summary"))


def predictor(record: PredictionRecord) -> str:
    if not (models := record.options.get("models")):
        return simulator(record.model)
    options = in_words(record.model.get("options", {}))
    return (
        f"the scenarios {joined(models, 100)}, weighted by their probabilities{options and f' ({options})'}"
    )


def source(table: Mapping[str, Any]) -> str:
    """What made a table's rows."""
    made = simulator(table["job"]["model"]) if table.get("job") else "other software"
    return made + "".join(
        f", whose output then went through {in_words(one)}" for one in table.get("summaries", ())
    )
