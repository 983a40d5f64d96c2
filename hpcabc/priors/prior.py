"""The joint prior: a map from the unit cube to parameters, cut down by constraints."""

import graphlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing
from hpcabc.expressions import Expression
from hpcabc.priors.support import Support
from hpcabc.priors.variables import Categorical, Computed, Numeric, Variable, build_variable
from hpcabc.rows import Array, finite_rows

_LARGEST_PROPOSAL = 200_000
_HOPELESS_AFTER = 3_000_000  # proposals; accepting under 1 in 100,000 of them is an error


class Prior:
    """Built from a job's [prior] section. Arrays of values are rows by `names`."""

    def __init__(self, section: Mapping[str, Any]) -> None:
        self.names = [name for name in section if name != "constraints"]
        if not self.names:
            raise InputError(
                'The prior is empty. Add a parameter: theta = { distribution = "uniform", low = 0, high = 1 }'
            )
        self.variables: dict[str, Variable] = {}
        for name in self.names:
            try:
                self.variables[name] = build_variable(section[name], self.names)
            except InputError as error:
                raise InputError(f"In the prior of '{name}': {error}") from None
        texts = section.get("constraints", [])
        if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
            raise InputError("'constraints' is reserved for a list of conditions, such as [\"t1 < t2\"].")
        self.constraints = [Expression(text, self.names, condition=True) for text in texts]
        try:
            parents = {name: sorted(variable.parents) for name, variable in self.variables.items()}
            self.order = list(graphlib.TopologicalSorter(parents).static_order())
        except graphlib.CycleError as cycle:
            raise InputError(
                f"These priors depend on each other in a circle: {listing(cycle.args[1])}. "
                "Give one of them fixed bounds, and use a constraint."
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self.section,)

    @property
    def section(self) -> dict[str, Any]:
        """The prior in one spelling, for storing and comparing."""
        entries: dict[str, Any] = {name: variable.entry for name, variable in self.variables.items()}
        if self.constraints:
            entries["constraints"] = [constraint.text for constraint in self.constraints]
        return entries

    @property
    def identity(self) -> dict[str, Any]:
        return self.section

    def columns(self, values: Array) -> dict[str, Array]:
        return dict(zip(self.names, values.T, strict=True))

    def from_unit(self, unit: Array) -> Array:
        values = np.empty_like(unit)
        columns, levels = self.columns(values), self.columns(unit)
        for name in self.order:
            columns[name][:] = self.variables[name].from_unit(levels[name], columns)
        return values

    def to_unit(self, values: Array) -> Array:
        """The inverse of `from_unit` for numeric parameters; one half for the others."""
        unit = np.full(values.shape, 0.5)
        columns = self.columns(values)
        for place, (name, variable) in enumerate(self.variables.items()):
            if isinstance(variable, Numeric):
                unit[:, place] = variable.to_unit(columns[name], columns)
        return unit

    def allows(self, values: Array) -> Array:
        columns = self.columns(values)
        allowed = np.ones(len(values), dtype=bool)
        for constraint in self.constraints:
            allowed &= constraint(columns)
        return allowed

    @np.errstate(all="ignore")
    def log_density(self, columns: Mapping[str, Array]) -> Array:
        """Of the parameters that are drawn, before the constraints."""
        drawn = {name: one for name, one in self.variables.items() if not isinstance(one, Computed)}
        return np.log([one.density(columns[name], columns) for name, one in drawn.items()]).sum(axis=0)

    def draw(self, size: int, rng: np.random.Generator, support: Support | None = None) -> Array:
        """Independent draws from the prior, restricted to `support` if there is one."""
        batches: list[Array] = []
        accepted = proposed = 0
        while accepted < size:
            expected = (size - accepted) * (proposed + 1) / (accepted + 1)
            wanted = min(_LARGEST_PROPOSAL, int(expected * 1.2) + 16) if proposed else size
            unit = support.propose(wanted, rng) if support else rng.random((wanted, len(self.names)))
            values = self.from_unit(unit)
            batches.append(self._defined(values[self.allows(values)] if self.constraints else values))
            accepted += len(batches[-1])
            proposed += wanted
            if proposed > _HOPELESS_AFTER and accepted < min(size, proposed / 100_000):
                raise InputError(self._why_hopeless(accepted, proposed))
        return np.concatenate(batches)[:size]

    def _defined(self, values: Array) -> Array:
        if np.isfinite(values).all():
            return values
        row = self.columns(values[~finite_rows(values)][0])
        name = next(name for name in self.order if not np.isfinite(row[name]))
        given = listing(f"{parent} = {row[parent]:.6g}" for parent in sorted(self.variables[name].parents))
        raise InputError(
            f"The prior of '{name}' is undefined{f' at {given}' if given else ''}: its bounds cross, or "
            "its formula has no finite value. Change it, or add a constraint that rules this out."
        )

    def _why_hopeless(self, accepted: int, proposed: int) -> str:
        rules = listing(f"'{constraint.text}'" for constraint in self.constraints) or "of the support"
        return (
            f"Only {accepted} of {proposed:,} draws from the prior meet the constraints {rules}. "
            'Correct them, or state the rule as a bound, such as low = "t1".'
        )

    def as_arguments(self, values: Array) -> dict[str, Array]:
        """Columns as a simulator gets them: whole numbers as integers, categories as written."""
        columns = {name: column.copy() for name, column in self.columns(values).items()}
        for name, variable in self.variables.items():
            if isinstance(variable, Categorical):
                mixed = len({type(value) for value in variable.values}) > 1
                choices = np.array(variable.values, dtype=object if mixed else None)
                columns[name] = choices[variable.positions(columns[name])]
            elif variable.whole if isinstance(variable, Computed) else variable.discrete:
                columns[name] = columns[name].astype(np.int64)
        return columns
