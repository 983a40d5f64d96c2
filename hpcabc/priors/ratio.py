"""The ratio of a new prior to the one that a table was drawn from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing, suggestion
from hpcabc.priors.prior import Prior
from hpcabc.priors.variables import Categorical, Computed, Numeric, Variable
from hpcabc.rows import Array

_DRAWS = 100_000


def _kind(variable: Variable) -> object:
    if isinstance(variable, Computed):
        return variable.entry
    return (
        "a category" if isinstance(variable, Categorical) else "whole" if variable.discrete else "continuous"
    )


def _share_allowed(prior: Prior) -> float:
    values = prior.from_unit(np.random.default_rng(0).random((_DRAWS, len(prior.names))))
    return max(float(prior.allows(values).mean()), 1 / _DRAWS)


class PriorRatio:
    def __init__(self, old: Prior, section: Mapping[str, Any]) -> None:
        """Parameters that `section` does not name keep their prior, and then the constraints stay too."""
        for name in section:
            if name not in (*old.entries, "constraints"):
                raise InputError(
                    f"The new prior has '{name}', and the table's has not. {suggestion(name, old.entries)}"
                )
        kept = {
            name: entry
            for name, entry in old.section.items()
            if name != "constraints" or set(old.drawn) - set(section)
        }
        self.old, self.new = old, Prior(kept | dict(section), old.labels)
        for name in (name for name in old.entries if old.elements(name) != self.new.elements(name)):
            raise InputError(
                f"In the new prior, '{name}' has another size than in the table, which has "
                f"{listing(old.elements(name))}. Give it the same."
            )
        for name, variable in old.variables.items():
            if _kind(variable) != _kind(self.new.variables[name]):
                raise InputError(
                    f"In the new prior, '{name}' is of another kind or has another formula, so all of its "
                    "mass lies where the table has no rows. Change only its distribution, or simulate anew."
                )
        self._log_scale = np.log(_share_allowed(old) / _share_allowed(self.new))

    @property
    def for_rows(self) -> Prior:
        """The new prior, but with categories that are stored as in the table."""
        kept = {
            name: one for name, one in self.old.entries.items() if one.get("distribution") == "categorical"
        }
        return Prior(self.new.section | kept, self.new.labels)

    def _recoded(self, columns: Mapping[str, Array], source: Prior, target: Prior) -> dict[str, Array]:
        """A category that the target lacks becomes NaN."""
        found = {name: columns[name] for name in source.names}
        for name, ours in source.variables.items():
            if isinstance(ours, Categorical) and isinstance(theirs := target.variables[name], Categorical):
                codes = dict(zip(theirs.values, theirs.codes, strict=True))
                found[name] = np.array([codes.get(value, np.nan) for value in ours.values])[
                    ours.positions(columns[name])
                ]
        return found

    @staticmethod
    def _log_density(prior: Prior, columns: Mapping[str, Array]) -> Array:
        values = np.column_stack([columns[name] for name in prior.names])
        logs = prior.log_density(columns)
        return np.where(prior.allows(values) & ~np.isnan(values).any(axis=1) & ~np.isnan(logs), logs, -np.inf)

    @property
    def identity(self) -> tuple[Prior, Prior]:
        return self.old, self.new

    @np.errstate(all="ignore")
    def __call__(self, names: Sequence[str], values: Array) -> Array:
        """At rows as the table stores them. Zero where either prior is."""
        columns = dict(zip(names, values.astype(float).T, strict=True))
        old = self._log_density(self.old, columns)
        new = self._log_density(self.new, self._recoded(columns, self.old, self.new))
        return np.where(np.isfinite(old), np.exp(new - old + self._log_scale), 0)

    def uncovered(self, ranges: Mapping[str, Array]) -> tuple[float, str]:
        """The share of the new prior that lies where the table has no rows, and in which parameters."""
        rng = np.random.default_rng(0)
        usual = self.old.columns(self.old.draw(_DRAWS, rng))
        columns = self._recoded(self.new.columns(self.new.draw(_DRAWS, rng)), self.new, self.old)
        outside, by_chance = {}, 0.0
        for name, variable in self.old.variables.items():
            low, high = variable.bounds(columns) if isinstance(variable, Numeric) else (-np.inf, np.inf)
            outside[name] = ~((columns[name] >= low) & (columns[name] <= high))
            if isinstance(variable, Numeric):
                low, high = ranges[name]
                outside[name] |= (columns[name] < low) | (columns[name] > high)
                by_chance += np.mean(
                    (usual[name] < low) | (usual[name] > high)
                )  # as for the table's own prior
        outside |= {
            f"'{rule.text}'": ~np.broadcast_to(rule(columns), _DRAWS) for rule in self.old.constraints
        }
        share = float(np.any(list(outside.values()), axis=0).mean())
        named = (f"{name} ({mask.mean():.1%})" for name, mask in outside.items() if mask.mean() > share / 20)
        return share * (share > 2 * by_chance), listing(named)
