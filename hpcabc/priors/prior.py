"""The joint prior: a map from the unit cube to parameters, cut down by constraints."""

import graphlib
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from hpcabc.arrays import Shape, column_names, element_names
from hpcabc.errors import InputError, listing
from hpcabc.expressions import Expression
from hpcabc.priors.labels import Labels, without_labels
from hpcabc.priors.support import Support
from hpcabc.priors.variables import Categorical, Computed, Numeric, Variable
from hpcabc.priors.vectors import build_elements, shape_of
from hpcabc.rows import Array, finite_rows

_LARGEST_PROPOSAL = 200_000
_HOPELESS_AFTER = 3_000_000  # proposals; accepting under 1 in 100,000 of them is an error


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In the prior of '{name}': {error}") from None


class Prior:
    """Built from a job's [prior] section. Arrays of values are rows by `names`.

    A vector has one of the `entries`, and one of the `names` and `variables` for each element.
    """

    def __init__(self, section: Mapping[str, Any], labels: Labels | None = None) -> None:
        """`labels` count where the section has none."""
        given = {name: without_labels(entry) for name, entry in section.items() if name != "constraints"}
        if not given:
            raise InputError(
                'The prior is empty. Add a parameter: theta = { distribution = "uniform", low = 0, high = 1 }'
            )
        self.shapes: dict[str, Shape] = {}  # of the vectors
        for name, entry in given.items():
            with _about(name):
                self.shapes |= {name: shape} if (shape := shape_of(entry)) else {}
        self.names = column_names(given, self.shapes)
        for name in (name for name, count in Counter(self.names).items() if count > 1):
            raise InputError(f"'{name}' is a parameter and also an element of a vector. Rename one.")
        self.variables: dict[str, Variable] = {}
        self.entries: dict[str, dict[str, Any]] = {}
        self.labels = labels or Labels()
        for name, entry in given.items():
            with _about(name):
                variables, self.entries[name] = build_elements(name, entry, self.names)
                self.labels |= Labels.in_entry(name, section[name], list(variables))
            self.variables |= variables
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
        return Prior, (self.section, self.labels)

    @property
    def section(self) -> dict[str, Any]:
        """The prior in one spelling, for storing and comparing."""
        entries: dict[str, Any] = dict(self.entries)
        if self.constraints:
            entries["constraints"] = [constraint.text for constraint in self.constraints]
        return entries

    @property
    def identity(self) -> dict[str, Any]:
        return self.section

    def elements(self, name: str) -> list[str]:
        """The columns of one of the `entries`."""
        return element_names(name, self.shapes.get(name, ()))

    @property
    def drawn(self) -> list[str]:
        """Those of the `entries` that are neither fixed nor formulas."""
        return [name for name, entry in self.entries.items() if "distribution" in entry]

    @property
    def proportions(self) -> set[str]:
        vectors = (name for name in self.shapes if self.entries[name].get("distribution") == "dirichlet")
        return set(column_names(vectors, self.shapes))

    def limits(self, name: str) -> tuple[float, float]:
        """Those that hold whatever the other parameters are."""
        if isinstance(variable := self.variables.get(name), Numeric) and not variable.parents:
            return variable.bounds({})
        return (0.0, 1.0) if name in self.proportions else (-math.inf, math.inf)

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

    def share_within(self, support: Support, rng: np.random.Generator, attempts: int = 200_000) -> float:
        """A Monte Carlo estimate of the prior's mass there, under its constraints."""
        inside, anywhere = support.propose(attempts, rng), rng.random((attempts, len(self.names)))
        allowed = [self.allows(self.from_unit(unit)).sum() for unit in (inside, anywhere)]
        return float(support.envelope_volume * allowed[0] / allowed[1])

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

    def typed_columns(self, values: Array) -> dict[str, Array]:
        """With whole numbers as integers, and categories as written."""
        columns = {name: column.copy() for name, column in self.columns(values).items()}
        for name, variable in self.variables.items():
            if isinstance(variable, Categorical):
                mixed = len({type(value) for value in variable.values}) > 1
                choices = np.array(variable.values, dtype=object if mixed else None)
                columns[name] = choices[variable.positions(columns[name])]
            elif variable.whole if isinstance(variable, Computed) else variable.discrete:
                columns[name] = columns[name].astype(np.int64)
        return columns

    def as_arguments(self, values: Array) -> dict[str, Array]:
        """As a simulator gets a batch: a vector is one array, of rows by elements."""
        columns = self.typed_columns(values)
        return {
            name: np.column_stack([columns[one] for one in self.elements(name)]).reshape(
                -1, *self.shapes[name]
            )
            if name in self.shapes
            else columns[name]
            for name in self.entries
        }

    def as_rows(self, values: Array) -> Iterator[dict[str, Any]]:
        """As a simulator gets them one at a time."""
        arguments = self.as_arguments(values)
        each = (own.tolist() if own.ndim == 1 else own for own in arguments.values())
        return (dict(zip(arguments, row, strict=True)) for row in zip(*each, strict=True))
