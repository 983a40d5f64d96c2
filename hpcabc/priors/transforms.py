"""Maps between parameters and the unbounded scale on which they are adjusted."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from hpcabc.arrays import split_element
from hpcabc.errors import InputError, suggestion
from hpcabc.priors.point_masses import PointMasses
from hpcabc.priors.prior import Prior
from hpcabc.priors.variables import Categorical, Computed, Numeric, Variable
from hpcabc.rows import Array, finite_rows

T = TypeVar("T")
_EDGE = 1e-12  # a value on a bound counts as this share of the interval inside it
_LARGEST_EXPONENT = 700
_ROUNDING = 2e-7  # of float32
_TEXT_ROUNDING = 1e-5
_FEW_WHOLE_VALUES = 200


def _special() -> Any:
    from scipy import special  # slow to import, and the paper's methods do without it

    return special


def _to_line(values: Array, low: Any, high: Any, probit: bool) -> Array:
    """Logit or probit for two bounds, log for one."""
    has_low, has_high = np.isfinite(low).all(), np.isfinite(high).all()
    if not has_low and not has_high:
        return values
    if has_low and has_high:
        share = np.clip((values - low) / (high - low), _EDGE, 1 - _EDGE)
        line = _special().ndtri(share) if probit else np.log(share) - np.log1p(-share)
    else:
        line = np.log(np.maximum(values - low if has_low else high - values, 1e-300))
    # Rounded tables have values on the bound; put them by their neighbours, not far beyond.
    slack = _ROUNDING * np.abs(values)
    inner = (values - low > slack) & (high - values > slack)
    if not inner.any():
        inner = (values > low) & (values < high)
    return np.clip(line, line[inner].min(), line[inner].max()) if inner.any() else line.clip(-3, 3)


def _from_line(line: Array, low: Any, high: Any, probit: bool) -> Array:
    has_low, has_high = np.isfinite(low).all(), np.isfinite(high).all()
    if not has_low and not has_high:
        return line
    grown = np.exp(np.clip(line, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    if has_low and has_high:
        share = _special().ndtr(line) if probit else grown / (1 + grown)
        return low + (high - low) * np.clip(share, _EDGE, 1 - _EDGE)
    return low + grown if has_low else high - grown


class ParameterSpace:
    """A table's parameters: which are adjusted, on what scale, and what they may be.

    The scale follows from the prior's support unless `transform` or `bounds` name another.
    """

    def __init__(
        self,
        names: Sequence[str],
        prior: Prior | None = None,
        transform: Mapping[str, str] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        *,
        probit: bool = False,
        rounded: Mapping[str, tuple[float, float]] | None = None,
        sample: Array | None = None,
    ) -> None:
        """`rounded` has the ranges of the columns that hold only whole numbers.

        With a `sample` of the table's rows, hidden parameters for their point masses follow the `shown` ones.
        """
        self._given: dict[str, Any] = {
            "transform": dict(transform or {}),
            "bounds": dict(bounds or {}),
            "probit": probit,
        }
        self._given |= {"rounded": dict(rounded or {})}
        self._probit = probit  # makes a flat prior normal, which suits a flow
        self.names, self.shown = list(names), list(names)
        self.prior = prior
        self._variables: dict[str, Variable | PointMasses] = dict(prior.variables) if prior else {}
        self.order = [*(prior.order if prior else []), *(n for n in names if n not in self._variables)]
        self.categorical = {n: v for n, v in self._variables.items() if isinstance(v, Categorical)}
        self.free = [n for n in names if not isinstance(self._variables.get(n), Categorical | Computed)]
        self.whole = [n for n, v in self._variables.items() if isinstance(v, Numeric) and v.discrete]
        self.transform, self._bounds = self._by_column(transform or {}), self._by_column(bounds or {})
        for name in (*self.transform, *self._bounds):
            if name not in self.free:
                raise InputError(
                    f"A transform or bounds are given for '{name}', which is not an adjustable parameter. "
                    f"{suggestion(name, self.free)}"
                )
            kind = self.transform.get(name, "logit")
            if name in self._bounds and kind != "logit":
                raise InputError(f"'{name}' has bounds, which mean logit, and also '{kind}'. Drop one.")
            if kind == "logit" and name not in self._bounds and name not in self._variables:
                raise InputError(f"The logit of '{name}' needs bounds. Add --bounds {name}=LOW:HIGH.")
        # So many values are fitted as if continuous, and rounded at the end.
        self._rounded = [name for name in self.free if name in (rounded or {}) and name not in self.whole]
        for name in self._rounded:
            low, high = (rounded or {})[name]
            if high - low <= _FEW_WHOLE_VALUES:
                self.whole.append(name)
                if name not in self._variables and name not in self.transform:
                    self._bounds.setdefault(name, (low, high))
        for name in set(self.whole) & set(self._bounds):
            self._bounds[name] = np.ceil(self._bounds[name][0]), np.floor(self._bounds[name][1])
        self.masses: list[PointMasses] = []
        if sample is not None:
            self.check_range(sample)
            for name in [name for name in self.free if name not in self.whole]:
                # A stand-in from another row could break a bound that depends on other parameters.
                if not getattr(self._variables.get(name), "parents", None):
                    self._hide(PointMasses.find(name, sample[:, self.shown.index(name)]))

    def _by_column(self, given: Mapping[str, T]) -> dict[str, T]:
        """What is given for a vector holds for its elements."""
        return {
            column: value
            for name, value in given.items()
            for column in [one for one in self.free if split_element(one)[0] == name] or [name]
        }

    @property
    def identity(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_variables", "categorical")
        }

    def stored(self) -> dict[str, Any]:
        section = self.prior and self.prior.section
        return {"names": self.shown, "prior": section, "options": self._given, "masses": self.masses}

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> "ParameterSpace":
        space = ParameterSpace(
            stored["names"], stored["prior"] and Prior(stored["prior"]), **stored["options"]
        )
        for masses in stored["masses"]:
            space._hide(masses)
        return space

    def _hide(self, masses: PointMasses | None) -> None:
        """Make a parameter a formula of its hidden ones, and hand on to them what is known of it."""
        if masses is None:
            return
        name, place = masses.name, self.order.index(masses.name)
        known: list[dict[str, Any]] = [self._variables, self._bounds, self.transform]
        for by_name in known:
            if name in by_name:
                by_name[masses.otherwise] = by_name.pop(name)
        self._variables[name], self._bounds[masses.which] = masses, (0, masses.last_position)
        self.order[place:place] = masses.hidden
        self.names += masses.hidden
        self.free = [one for one in self.names if one in (*self.free, *masses.hidden) and one != name]
        self.whole.append(masses.which)
        self.masses.append(masses)

    def shown_name(self, name: str) -> str:
        """The user's own, where this is a hidden parameter."""
        return next((one.name for one in self.masses if name in one.hidden), name)

    def with_hidden(self, values: Array, rows: Array) -> Array:
        """From the shown parameters of the table's rows with these numbers."""
        hidden = [
            part for one in self.masses for part in one.split(values[:, self.shown.index(one.name)], rows)
        ]
        return np.column_stack([values, *hidden]) if hidden else values

    def rounded_off(self, values: Array) -> Array:
        """The shown parameters, as a result has them."""
        values = values[:, : len(self.shown)]
        return np.where([name in self._rounded for name in self.shown], np.rint(values) + 0.0, values)

    @property
    def formulas(self) -> list[str]:
        return [name for name, variable in self._variables.items() if isinstance(variable, Computed)]

    def columns(self, values: Array) -> dict[str, Array]:
        return dict(zip(self.names, values.T, strict=True))

    def is_bounded(self, name: str) -> bool:
        """Whether anything is known of the parameter's range."""
        if isinstance(variable := self._variables.get(name), PointMasses) and len(variable.others):
            name = variable.otherwise
        return name in self._variables or name in self._bounds

    def _prior_bounds(self, name: str, columns: Mapping[str, Array]) -> tuple[Any, Any]:
        variable = self._variables.get(name)
        return variable.bounds(columns) if isinstance(variable, Numeric) else (-np.inf, np.inf)

    def limits(self, name: str, columns: Mapping[str, Array]) -> tuple[Any, Any]:
        """The narrower of the prior's bounds and the user's."""
        (low, high), given = self._prior_bounds(name, columns), self._bounds.get(name, (-np.inf, np.inf))
        return np.maximum(low, given[0]), np.minimum(high, given[1])

    def work_out_formulas(self, values: Array) -> None:
        columns = self.columns(values)
        for name in self.order:
            if isinstance(variable := self._variables.get(name), Computed | PointMasses):
                columns[name][:] = variable.from_unit(columns[name], columns)

    def _scale(self, name: str, columns: Mapping[str, Array]) -> tuple[Any, Any, bool]:
        """The bounds to map away, and whether to take logarithms first."""
        kind = self.transform.get(name)
        if kind in ("none", "log"):
            return (0.0 if kind == "log" else -np.inf), np.inf, False
        low, high = self._bounds.get(name) or self._prior_bounds(name, columns)
        logarithmic = (
            getattr(self._variables.get(name), "distribution", None) == "loguniform"
            and name not in self._bounds
        )
        if name in self.whole:
            return np.ceil(low) - 0.5, np.floor(high) + 0.5, logarithmic
        return low, high, logarithmic

    def check_range(self, values: Array) -> None:
        """Refuse rows that the prior, transform or bounds rule out."""
        columns, proportions = self.columns(values), self.prior.proportions if self.prior else ()
        for name in self.free:
            low, high, _ = self._scale(name, columns)
            column = columns[name]
            # float32 and text files round, and a proportion's bound gathers the rounding of the others.
            slack = _TEXT_ROUNDING if name in proportions else 1e-6 * np.abs(column)
            outside = (column < low - slack) | (column > high + slack)
            if self.transform.get(name) == "log":
                outside |= column <= 0
            if outside.any():
                raise InputError(
                    f"The table has {name} = {column[outside][0]:.6g}, which its transform, bounds or prior "
                    f"rule out. Change them, or narrow the table with --where."
                )

    @np.errstate(all="ignore")
    def to_line(self, values: Array, rng: np.random.Generator) -> Array:
        """Rows by `free`. Whole numbers are spread over their unit interval first."""
        columns = self.columns(values)
        line = np.empty((len(values), len(self.free)))
        for place, name in enumerate(self.free):
            column = columns[name]
            if name in self.whole:
                column = column + rng.random(len(column)) - 0.5
            low, high, logarithmic = self._scale(name, columns)
            if logarithmic:
                column, low, high = np.log(column), np.log(low), np.log(high)
            line[:, place] = _to_line(column, low, high, self._probit)
        return line

    @np.errstate(all="ignore")
    def from_line(self, line: Array, original: Array, pinned: Mapping[str, Array] | None = None) -> Array:
        """Full rows again: categories come from `original`, and formulas are worked out anew."""
        values = original.astype(float)
        columns = self.columns(values)
        for name in self.order:
            variable = self._variables.get(name)
            if isinstance(variable, Computed | PointMasses):
                columns[name][:] = variable.from_unit(columns[name], columns)
            elif name in self.free:
                position = line[:, self.free.index(name)]
                low, high, logarithmic = self._scale(name, columns)
                if pinned and name in pinned:
                    column = pinned[name]
                elif logarithmic:
                    column = np.clip(
                        np.exp(_from_line(position, np.log(low), np.log(high), self._probit)), low, high
                    )
                else:
                    column = _from_line(position, low, high, self._probit)
                columns[name][:] = (
                    np.rint(column).clip(np.floor(low) + 1, np.ceil(high) - 1)
                    if name in self.whole
                    else column
                )
        return values

    def allows(self, values: Array) -> Array:
        """Which rows are inside the prior's support and meet its constraints."""
        columns = self.columns(values)
        allowed = finite_rows(values)
        for name in self.free:
            low, high = self._prior_bounds(name, columns)
            allowed &= (columns[name] >= low) & (columns[name] <= high)
        for constraint in self.prior.constraints if self.prior else []:
            allowed &= constraint(columns)
        return allowed
