"""The kinds of parameter that a prior can hold, each built from its entry in the job file."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing, suggestion
from hpcabc.expressions import Expression, Formula, Linear
from hpcabc.priors.distributions import Family, find_family
from hpcabc.rows import Array

Columns = Mapping[str, Array]


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


def check_keys(entry: Mapping[str, Any], required: Collection[str], optional: Collection[str]) -> None:
    allowed = ["distribution", *required, *optional]
    for key in entry:
        if key not in allowed:
            raise InputError(f"Unknown key '{key}'. {suggestion(key, allowed)}")
    if missing := [key for key in required if key not in entry]:
        raise InputError(f"Add a value for {listing(missing)}.")


class Numeric:
    """A continuous or whole-numbered parameter, optionally truncated to [low, high]."""

    def __init__(
        self,
        entry: Mapping[str, Any],
        names: Collection[str],
        element: str = "",
        family: Family | None = None,
    ) -> None:
        self.distribution = str(entry["distribution"])
        self._family = family or find_family(self.distribution)
        self.discrete = self._family.discrete
        truncation = ("low", "high") if self._family.truncatable else ()
        check_keys(entry, self._family.required, (*self._family.optional, *truncation))
        self._arguments: dict[str, float | Formula] = {}
        for key, value in entry.items():
            if key == "distribution" or (key in truncation and is_number(value) and math.isinf(value)):
                continue
            if isinstance(value, str):
                self._arguments[key] = Expression(value, names, element=element)
            elif isinstance(value, Linear):
                self._arguments[key] = value
            elif is_number(value) and math.isfinite(value):
                self._arguments[key] = float(value)
            else:
                raise InputError(f"'{key}' is {value!r}. Give a finite number, or a formula in quotes.")
        formulas = {key: value for key, value in self._arguments.items() if isinstance(value, Formula)}
        self.parents = {name for formula in formulas.values() for name in formula.names}
        self.entry = {"distribution": self.distribution, **self._arguments}
        self.entry.update({key: formula.text for key, formula in formulas.items()})
        self._truncated = any(key in self._arguments for key in truncation)
        if not self.parents and not np.isfinite(self.from_unit(np.array([0.5]), {})).all():
            raise InputError(
                "These arguments describe no distribution. Check that low is below high with some "
                "probability between them, and that scales (and a loguniform's low) are positive."
            )

    def _evaluate(self, columns: Columns) -> tuple[dict[str, Any], Any, Any]:
        arguments = {
            key: value(columns) if isinstance(value, Formula) else np.float64(value)
            for key, value in self._arguments.items()
        }
        if not self._truncated:
            return arguments, -np.inf, np.inf
        low, high = arguments.pop("low", -np.inf), arguments.pop("high", np.inf)
        return (arguments, np.ceil(low), np.floor(high)) if self.discrete else (arguments, low, high)

    def _kept_mass(self, arguments: Mapping[str, Any], low: Any, high: Any) -> tuple[Any, Any]:
        """The probability below the truncation, and inside it."""
        if not self._truncated:
            return 0.0, 1.0
        below = self._family.probability(low - 1 if self.discrete else low, arguments)
        inside = self._family.probability(high, arguments) - below
        return below, np.where(inside > 0, inside, np.nan)

    def bounds(self, columns: Columns) -> tuple[Any, Any]:
        arguments, low, high = self._evaluate(columns)
        lowest, highest = self._family.support(arguments)
        return np.maximum(low, lowest), np.minimum(high, highest)

    @np.errstate(all="ignore")
    def from_unit(self, unit: Array, columns: Columns) -> Array:
        arguments, low, high = self._evaluate(columns)
        below, inside = self._kept_mass(arguments, low, high)
        level = np.clip(below + unit * inside, 1e-300, 1 - 2**-53)
        return np.clip(self._family.quantile(level, arguments), *self.bounds(columns))

    @np.errstate(all="ignore")
    def to_unit(self, values: Array, columns: Columns) -> Array:
        arguments, low, high = self._evaluate(columns)
        below, inside = self._kept_mass(arguments, low, high)
        return np.clip((self._family.probability(values, arguments) - below) / inside, 0, 1)

    @np.errstate(all="ignore")
    def density(self, values: Array, columns: Columns) -> Array:
        """The slope of `to_unit`; for whole numbers, their probability."""
        if self.discrete:
            return self.to_unit(values, columns) - self.to_unit(values - 1, columns)
        step = 1e-6 * np.minimum(np.abs(values), np.ptp(values) or np.inf) + 1e-12 * (values == 0)
        return (self.to_unit(values + step, columns) - self.to_unit(values - step, columns)) / (2 * step)


class Categorical:
    """One of a few values. Numbers are stored as they are, and text as its position from 0."""

    def __init__(self, entry: Mapping[str, Any]) -> None:
        check_keys(entry, ["values"], ["probabilities"])
        values = entry["values"]
        if not isinstance(values, list | tuple) or not values:
            raise InputError('\'values\' must be a list, such as ["low", "high"].')
        if not all(isinstance(v, str | bool) or is_number(v) for v in values) or len({*values}) < len(values):
            raise InputError("'values' must be distinct numbers or texts.")
        shares = entry.get("probabilities", [1 / len(values)] * len(values))
        if not (
            isinstance(shares, list | tuple)
            and len(shares) == len(values)
            and all(is_number(share) and share > 0 for share in shares)
            and abs(sum(shares) - 1) < 1e-3
        ):
            raise InputError("'probabilities' must be positive, one for each value, and add up to 1.")
        self.parents: set[str] = set()
        self.values = list(values)
        self.codes = np.array(values if all(map(is_number, values)) else range(len(values)), dtype=float)
        self._cumulative = np.cumsum(shares) / sum(shares)
        self.entry = {"distribution": "categorical", "values": self.values, "probabilities": list(shares)}

    def from_unit(self, unit: Array, columns: Columns) -> Array:
        return self.codes[np.searchsorted(self._cumulative[:-1], unit, side="right")]

    def density(self, values: Array, columns: Columns) -> Array:
        return np.diff(self._cumulative, prepend=0)[self.positions(values)]

    def positions(self, stored: Array) -> Array:
        # The nearest code, since a float32 table rounds them.
        return np.abs(stored[:, None] - self.codes).argmin(axis=1)


class Computed:
    """A fixed value, or a formula of other parameters."""

    def __init__(self, entry: Mapping[str, Any], names: Collection[str], element: str = "") -> None:
        self.entry: dict[str, Any]
        if "value" in entry or entry.get("distribution") == "fixed":
            check_keys(entry, ["value"], [])
            value = entry["value"]
            if not is_number(value) or math.isinf(value):
                raise InputError(f"The fixed value {value!r} is not a number. Put it in [model.options].")
            self.entry, text = {"value": value}, repr(value)
        else:
            check_keys(entry, ["expression"], [])
            text = str(entry["expression"])
            self.entry = {"expression": text}
        self.whole = isinstance(entry.get("value"), int)
        self._formula: Formula = Expression(text, names, element=element)
        self.parents = self._formula.names

    def from_unit(self, unit: Array, columns: Columns) -> Array:
        return np.broadcast_to(self._formula(columns), unit.shape).astype(float)


class LastProportion(Computed):
    """What the others leave of 1."""

    def __init__(self, others: Collection[str]) -> None:
        self._formula = Linear(1, dict.fromkeys(others, -1), least=0)
        self.entry, self.whole, self.parents = {"expression": self._formula.text}, False, self._formula.names


Variable = Numeric | Categorical | Computed


def build_variable(entry: object, names: Collection[str], element: str = "") -> Variable:
    """`element` is its index, if it is part of a vector."""
    if is_number(entry):
        entry = {"value": entry}
    if not isinstance(entry, Mapping):
        raise InputError(
            'Give a number, { distribution = "uniform", low = 0, high = 1 } or { expression = "a + b" }.'
        )
    kind = entry.get("distribution")
    if kind == "categorical":
        return Categorical(entry)
    if kind in ("fixed", "derived") or (kind is None and {"value", "expression"} & set(entry)):
        return Computed(entry, names, element)
    if kind is None:
        check_keys(entry, ["distribution"], ["value", "expression", "low", "high", "mean", "sd", "values"])
    return Numeric(entry, names, element)
