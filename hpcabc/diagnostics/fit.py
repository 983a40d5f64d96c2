"""Whether the model can produce an observation at all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.tails import tail_probabilities
from hpcabc.rows import Array
from hpcabc.summaries.scaling import InputScaling

_REFERENCE_ROWS = 2000
_PSEUDO_OBSERVATIONS = 999
_NEIGHBOURS = 5
_TILE_ROWS = 50
_SUSPICIOUS = 0.005


class GoodnessOfFit:
    """Ranks an observation's distance from its nearest simulations among those of held-out simulations.

    Distances are taken after whitening, so that breaking a relation between statistics counts even
    where each statistic alone is ordinary. They are divided by the neighbours' own spacing, so that a
    thinly sampled corner of the prior is not taken for a misfit.
    """

    def __init__(self, simulated: Array, names: Sequence[str]) -> None:
        """`simulated` is a random sample of usable rows, in random order."""
        held_out = min(_PSEUDO_OBSERVATIONS, len(simulated) // 3)
        self._names = np.array(names)
        self._simulated = simulated[: held_out + _REFERENCE_ROWS].astype(float)
        self._scaling = InputScaling.fit(self._simulated[held_out:])
        self._scaled = self._scaling(self._simulated[held_out:])
        # Whitening thousands of statistics would fit noise, so the ridge grows with their number.
        ridge = 1e-3 + len(names) / len(self._scaled)
        strengths, directions = np.linalg.svd(self._scaled - self._scaled.mean(axis=0), full_matrices=False)[
            1:
        ]
        self._directions = directions.T
        self._gain = np.sqrt(ridge / (strengths**2 / len(self._scaled) + ridge)) - 1
        self._reference = self._whitened(self._scaled)
        self._neighbours = min(_NEIGHBOURS, len(self._reference) - 1)
        distances = self._nearest(self._reference, self._neighbours + 1)[0] * (1 + 1 / self._neighbours)
        self._spacing = distances + 0.5 * distances.mean() + 1e-9  # the floor is for statistics with ties
        self._null = self._isolation(self._scaling(self._simulated[:held_out]))[0]

    def _whitened(self, scaled: Array) -> Array:
        return scaled + ((scaled @ self._directions) * self._gain) @ self._directions.T

    def _nearest(self, points: Array, count: int) -> tuple[Array, Array]:
        halved_norms, distances, nearest = (self._reference**2).sum(axis=1) / 2, [], []
        for tile in np.array_split(points, -(-len(points) // _TILE_ROWS)):
            nearest.append(
                np.argpartition(halved_norms - tile @ self._reference.T, count - 1)[:, :count].copy()
            )
            distances.append(
                np.linalg.norm(self._reference[nearest[-1]] - tile[:, None], axis=2).mean(axis=1)
            )
        return np.concatenate(distances), np.concatenate(nearest)

    def _isolation(self, scaled: Array) -> tuple[Array, Array]:
        distances, nearest = self._nearest(self._whitened(scaled), self._neighbours)
        return distances / self._spacing[nearest].mean(axis=1), nearest

    def __call__(self, observed: Array) -> dict[str, Any]:
        if not (present := ~np.isnan(observed)).all():
            return GoodnessOfFit(self._simulated[:, present], self._names[present].tolist())(
                observed[present]
            )
        scaled = self._scaling(observed[None])
        distance, nearest = self._isolation(scaled)
        p_value = (1 + np.count_nonzero(self._null >= distance[0] - 1e-12)) / (1 + len(self._null))
        extreme = tail_probabilities(self._simulated, observed) <= max(
            0.02 / len(observed), 2.5 / len(self._simulated)
        )
        if p_value <= _SUSPICIOUS and not extreme.any():
            gaps = np.abs(self._whitened(self._scaled[nearest[0]] - scaled).mean(axis=0))
            extreme = gaps >= gaps.max() / 2
        return {"p_value": p_value, "disagreeing_statistics": self._names[extreme].tolist()}


def misfit_warning(fit: dict[str, Any], model: str = "The model") -> list[Caution]:
    if fit["p_value"] > _SUSPICIOUS:
        return []
    return [Caution("misfit", model=model, p_value=fit["p_value"], names=fit["disagreeing_statistics"])]
