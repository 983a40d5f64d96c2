"""Quantities that are worked out from the parameters after a fit."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hpcabc.arrays import split_element
from hpcabc.errors import InputError, listing
from hpcabc.expressions import Expression
from hpcabc.priors.prior import Prior
from hpcabc.rows import Array


class Derivation:
    """A formula may use the parameters, and the quantities before it."""

    def __init__(self, fitted: Sequence[str], formulas: Mapping[str, str]) -> None:
        self.fitted, self.names = list(fitted), list(fitted)
        self.formulas: dict[str, Expression] = {}
        self.parents: dict[str, set[str]] = {}  # among the fitted parameters
        for name, text in formulas.items():
            if name in {*fitted, *(split_element(one)[0] for one in fitted)}:
                raise InputError(f"'{name}' is a parameter already. Give the derived quantity another name.")
            element = name.removeprefix(split_element(name)[0])
            formula = self.formulas[name] = Expression(text, self.names, element=element)
            self.parents[name] = {own for used in formula.names for own in self.parents.get(used, [used])}
            self.names.append(name)

    def __call__(self, values: Array) -> Array:
        """From rows that begin with the fitted parameters, to rows by `names`."""
        columns = dict(zip(self.fitted, values.astype(float).T, strict=False))
        for name, formula in self.formulas.items():
            columns[name] = np.broadcast_to(formula(columns), len(values))
        return np.column_stack(list(columns.values()))

    def where_defined(self, values: Array) -> Array:
        """For draws from the prior. Where a formula has no value, one from another draw stands in."""
        found = self(values)
        for column in found.T[len(self.fitted) :]:
            undefined = ~np.isfinite(column)
            column[undefined] = np.resize(column[~undefined], undefined.sum())
        return found

    def require_finite(self, values: Array, whose: str, *, everywhere: bool = True) -> None:
        """`values` are rows by `names`."""
        columns = dict(zip(self.names, values.T, strict=True))
        for name, formula in self.formulas.items():
            if (undefined := ~np.isfinite(columns[name])).any() and (everywhere or undefined.all()):
                given = listing(f"{one} = {columns[one][undefined][0]:.6g}" for one in sorted(formula.names))
                raise InputError(
                    f"{name} = {formula.text} has no finite value for {undefined.sum():,} of {len(values):,} "
                    f"draws from {whose}{given and f', such as at {given}'}. Change the formula, for example "
                    "by putting a divisor within max(..., 1e-9). No simulation or fit needs to be repeated."
                )


def formulas_within(
    formulas: Mapping[str, str], own: Collection[str], known: Collection[str]
) -> dict[str, str]:
    """Those that need only a scenario's `own` parameters, of all that are `known`."""
    parents = Derivation(list(known), formulas).parents
    return {name: text for name, text in formulas.items() if parents[name] <= {*own}}


def require_a_scenario(formulas: Mapping[str, str], each: Sequence[Collection[str]]) -> None:
    """`each` has the parameters of each."""
    known = list(dict.fromkeys(name for own in each for name in own))
    for name in formulas.keys() - {name for own in each for name in formulas_within(formulas, own, known)}:
        raise InputError(
            f"No scenario has all the parameters of {name} = {formulas[name]}. Use those of one scenario."
        )


def split_off_formulas(prior: Prior, stored: Collection[str]) -> tuple[Prior, dict[str, str]]:
    """The prior without the formulas and fixed values that a table lacks, and those.

    They stay where a distribution or a constraint uses them, since that is another prior.
    """
    added = {name for name in prior.entries.keys() - prior.drawn if prior.elements(name)[0] not in stored}
    columns = {column for name in added for column in prior.elements(name)}
    used = [one.parents for name, one in prior.variables.items() if name not in columns]
    if (
        not added
        or not used
        or any(columns & own for own in (*used, *(rule.names for rule in prior.constraints)))
    ):
        return prior, {}
    entries = {name: prior.variables[name].entry for name in prior.order if name in columns}
    formulas = {name: str(entry.get("expression", entry.get("value"))) for name, entry in entries.items()}
    return Prior(
        {name: one for name, one in prior.section.items() if name not in added}, prior.labels
    ), formulas
