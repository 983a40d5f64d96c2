"""What parameters are called in tables and figures, and their units. Neither is any part of the model."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from hpcabc.arrays import split_element
from hpcabc.errors import InputError, suggestion

KEYS = ("label", "unit")


def _by_name(key: str, given: object, name: str, elements: list[str]) -> dict[str, str]:
    texts: Any = given if isinstance(given, list | tuple) and elements != [name] else [given]
    if not all(isinstance(text, str) for text in texts) or len(texts) not in (1, len(elements)):
        raise InputError(f"'{key}' is {given!r}. Give a text in quotes, or one for each element of a vector.")
    return dict(zip(elements if len(texts) > 1 else [name], texts, strict=True))


@dataclass(frozen=True)
class Labels:
    """By the name of a parameter, of a vector, or of one of its elements."""

    label: Mapping[str, str] = field(default_factory=dict)
    unit: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def in_entry(name: str, entry: object, elements: list[str]) -> "Labels":
        keys = entry if isinstance(entry, Mapping) else {}
        return Labels(*(_by_name(key, keys[key], name, elements) if key in keys else {} for key in KEYS))

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> "Labels":
        return Labels(*(stored.get(key) or {} for key in KEYS))

    def stored(self) -> dict[str, dict[str, str]]:
        return {key: dict(texts) for key, texts in vars(self).items() if texts}

    def __or__(self, later: "Labels") -> "Labels":
        return Labels({**self.label, **later.label}, {**self.unit, **later.unit})

    def require_among(self, names: Collection[str]) -> None:
        known = [*names, *(split_element(name)[0] for name in names)]
        for name in (name for name in (*self.label, *self.unit) if name not in known):
            raise InputError(
                f"A label or unit is given for '{name}', which is no parameter. {suggestion(name, names)}"
            )

    def label_of(self, name: str) -> str:
        vector = split_element(name)[0]
        if self.label.get(name) or not self.label.get(vector):
            return self.label.get(name) or name
        return f"{self.label[vector]} {name.removeprefix(vector)}"

    def unit_of(self, name: str) -> str:
        return self.unit.get(name) or self.unit.get(split_element(name)[0], "")

    def title(self, name: str) -> str:
        """For a table or a figure."""
        return self.label_of(name) + (f" ({unit})" if (unit := self.unit_of(name)) else "")

    def in_sentence(self, name: str) -> str:
        """With the name too, by which the priors go."""
        label, unit = self.label_of(name), self.unit_of(name)
        aside = ", ".join([name] * (label != name) + [f"in {unit}"] * bool(unit))
        return f"{label} ({aside})" if aside else name


def without_labels(entry: Any) -> Any:
    return (
        {key: one for key, one in entry.items() if key not in KEYS} if isinstance(entry, Mapping) else entry
    )
