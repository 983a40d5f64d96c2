"""Groups of models, which `choose` compares as wholes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcabc.errors import InputError, suggestion
from hpcabc.rows import Array


@dataclass(frozen=True)
class Groups:
    names: list[str]
    members: Array  # models by groups, with 1 for a member

    def totals(self, probabilities: Array) -> dict[str, float]:
        return dict(zip(self.names, (probabilities @ self.members).clip(0, 1).tolist(), strict=True))


def groups_of(given: Mapping[str, Sequence[str]], models: list[str]) -> Groups | None:
    """A model that is in no group stands alone, under its own name."""
    if not given:
        return None
    owners: dict[str, str] = {}
    for group, members in given.items():
        for model in members:
            if model not in models:
                raise InputError(
                    f"The group '{group}' has the unknown model '{model}'. {suggestion(model, models)}"
                )
            if owners.setdefault(model, group) != group:
                raise InputError(
                    f"The model '{model}' is in the groups '{owners[model]}' and '{group}'. Keep it in one."
                )
    for model in (model for model in models if model not in owners):
        if model in given:
            raise InputError(
                f"The group '{model}' has the name of a model that is not in it. Rename the group."
            )
        owners[model] = model
    names = list(dict.fromkeys(owners.values()))
    if len(names) < 2:
        raise InputError(
            f"All the models are in the group '{names[0]}', so there is nothing to compare. Split it."
        )
    return Groups(names, np.eye(len(names))[[names.index(owners[model]) for model in models]])
