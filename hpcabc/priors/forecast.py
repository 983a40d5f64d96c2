"""The parameters of a prediction: some come from the posterior, and others from the job that predicts."""

from collections.abc import Mapping
from typing import Any

from hpcabc.priors.prior import Prior
from hpcabc.priors.variables import Computed


def _sets_value(entry: Any) -> bool:
    """Whether it is a number, a formula or a single category, and so no distribution."""
    if not isinstance(entry, Mapping):
        return True
    values = entry.get("values")
    return (
        "value" in entry or "expression" in entry or (isinstance(values, list | tuple) and len(values) == 1)
    )


def replaced_names(fitted: Prior, forecast: Prior) -> set[str]:
    """The fitted parameters whose values the forecast changes, with the formulas that depend on them."""
    changed = (name for name, entry in fitted.entries.items() if entry != forecast.entries[name])
    names = {column for name in changed for column in fitted.elements(name)}
    for name in forecast.order:
        if isinstance(variable := forecast.variables[name], Computed) and variable.parents & names:
            names.add(name)
    return names & set(fitted.names)


def forecast_section(fitted: Prior, own: Mapping[str, Any]) -> dict[str, Any]:
    """The job's `own` entries count, except a distribution for a parameter that was estimated."""
    section = fitted.entries | {
        name: entry for name, entry in own.items() if name not in fitted.drawn or _sets_value(entry)
    }
    replaced = replaced_names(fitted, Prior(section))
    kept = [rule.text for rule in fitted.constraints if not rule.names & replaced]
    return section | {"constraints": list(dict.fromkeys([*kept, *section.get("constraints", [])]))}
