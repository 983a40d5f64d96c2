"""Numbers with the digits that they can have."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

_MOST_DIGITS = 15


class Rounded(NamedTuple):
    value: float
    place: int  # of its last digit, as a power of ten

    @property
    def is_short(self) -> bool:
        """Whether it reads well without an exponent."""
        return abs(self.value) < 1e9 and -6 <= self.place < 9


def _power(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _to_place(value: float, place: int) -> Rounded:
    place = max(0, place) if value == round(value) else place
    return Rounded(round(value, -place) + 0.0, place)


def in_one_notation(numbers: Sequence[Rounded]) -> list[str]:
    """All have an exponent, or none has."""
    nonzero = [one for one in numbers if one.value and math.isfinite(one.value)]
    # One small number among ordinary ones is no reason.
    is_ordinary = any(abs(one.value) >= 1e-3 for one in nonzero) and all(
        abs(one.value) < 1e9 and one.place >= -9 for one in nonzero
    )
    if is_ordinary or all(one.is_short for one in nonzero):
        return [f"{value:{',' * (abs(value) >= 1e4)}.{max(0, -place)}f}" for value, place in numbers]
    return [
        f"{value:.{min(_MOST_DIGITS, max(0, _power(value) - place))}e}"
        if value and math.isfinite(value)
        else f"{value:g}"
        for value, place in numbers
    ]


def _digits(value: float, spread: float) -> int:
    """Four, or as many as it takes to show differences of a tenth of `spread`."""
    if value and 0 < spread < abs(value) < math.inf:
        return min(_MOST_DIGITS, max(4, 2 + math.ceil(math.log10(abs(value) / spread))))
    return 4


def number(value: float | None, spread: float = 0.0) -> str:
    if value is None:
        return "-"
    digits = _digits(value, spread)
    is_grouped = 1e4 <= abs(value) < 1e9 and digits <= math.log10(abs(value)) + 1
    return f"{value:,.0f}" if is_grouped else f"{value:.{digits}g}"


def rounded(value: float, error: float | None) -> str:
    """Its last digit is the first of its error. Without an error, as `number`."""
    if not error or not math.isfinite(value + error):
        return number(value)
    return in_one_notation([_to_place(value, _power(error))])[0]


@dataclass(frozen=True)
class Rounder:
    """For the values of one parameter or output."""

    spread: float
    limits: tuple[float, float] = (-math.inf, math.inf)  # which no value is rounded beyond

    def __call__(self, value: float, error: float | None = None) -> Rounded:
        """To the first digit of its error, but to two digits at least."""
        if not value or not math.isfinite(value):
            return Rounded(value + 0.0, 0)
        place = _power(value) + 1 - _digits(value, self.spread)
        if error and math.isfinite(error):
            low, high = self.limits
            size = max(abs(value), self.spread / 10 * (low < 0 < high))  # it may lie near 0 by chance
            place = min(_power(error), _power(size) - 1)
        inside = (min(value, self.limits[0]), max(value, self.limits[1]))
        while not inside[0] <= round(value, -place) <= inside[1] and place > _power(value) - _MOST_DIGITS:
            place -= 1
        return _to_place(value, place)

    def quantiles(self, found: dict[str, Any], levels: Sequence[str]) -> list[Rounded]:
        """`found` is an entry of `Posterior.estimates`."""
        return [
            self(found["quantiles"][level], found.get("quantile_errors", {}).get(level)) for level in levels
        ]
