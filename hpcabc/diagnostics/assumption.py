"""Whether a regression adjustment suits the problem.

It assumes that the residuals have one distribution over all the kept rows, and that those rows are near.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.diagnostics.curvature import moved_by_curvature
from hpcabc.diagnostics.shape import changes_shape, differs_in_counts
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.adjustment import Adjusted, Adjuster, adjust
from hpcabc.regression.location_scale import fit_local_linear
from hpcabc.rows import Array, Sample
from hpcabc.selection.kernels import kernel_weights
from hpcabc.selection.records import Chunk
from hpcabc.summaries.screening import rank_features, related_statistics

_MOST_STATISTICS = 30
_FALSE_ALARMS = 0.003
_LEAST_USELESS, _MANY_STEPS = 3, 10
_HARMLESS_WIDENING = 1.3


def _ridge(parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator) -> Adjuster:
    return fit_local_linear(parameters, statistics, weights, ridge=True, scaled=False)


@dataclass(frozen=True)
class AssumptionCheck:
    method: str
    space: ParameterSpace
    useful: Array  # whether each statistic goes with the parameters
    scale: Array  # of the useful ones
    useless: int

    @staticmethod
    def of(method: str, space: ParameterSpace, sample: Sample, scale: Array) -> "AssumptionCheck":
        """`sample` is random rows of the table, and `scale` that of the distance between their statistics."""
        related = related_statistics(rank_features(sample.parameters), sample.statistics, 0.05) & (scale > 0)
        useful = related if related.any() else scale > 0
        return AssumptionCheck(method, space, useful, scale[useful], int(np.sum(~useful & (scale > 0))))

    def _widened(self, kept: Chunk, distances: Array, observed: Array, adjusted: Adjusted) -> Sequence[str]:
        """The parameters whose intervals a plain linear fit narrows, once the useless statistics are gone."""
        near = np.argsort(distances, kind="stable")[: max(len(distances) // 4, 200)]
        rows = (
            kept.parameters[near],
            kept.statistics[near][:, self.useful],
            kernel_weights(distances[near], "epanechnikov"),
        )
        if np.count_nonzero(rows[2]) < 100:
            return []
        plain = adjust(*rows, observed[self.useful], self.space, np.random.default_rng(0), _ridge)
        ours, theirs = (
            np.ptp(weighted.quantiles(one.values, one.weights, [0.025, 0.975]), axis=0)
            for one in (adjusted, plain)
        )
        wider = dict(zip(self.space.names, ours > _HARMLESS_WIDENING * theirs, strict=True))
        return [name for name in self.space.free if wider[name] and name not in self.space.whole]

    def _misshapen(
        self, kept: Chunk, weights: Array, offsets: Array, residuals: Array, implied: Array
    ) -> list[str]:
        """Rows are taken as near by the whole distance, and by each statistic alone."""
        fitted: list[int] = np.flatnonzero(np.isfinite(residuals[0])).tolist()
        offsets = np.vstack([np.linalg.norm(offsets, axis=1), offsets.T[:_MOST_STATISTICS]])
        orders = np.argsort(np.where(weights > 0, np.abs(offsets), np.inf), axis=1, kind="stable")
        level, found = _FALSE_ALARMS / len(fitted) / len(orders), []
        for at in fitted:
            name, levels = self.space.names[at], weighted.levels_in(np.argsort(residuals[:, at]), weights)
            if any(changes_shape(levels, order, level) for order in orders) or (
                name in self.space.whole
                and differs_in_counts(kept.parameters[:, at], implied[:, at], orders[0])
            ):
                found.append(name)
        return found

    def _curved(
        self, kept: Chunk, weights: Array, offsets: Array, residuals: Array, intervals: Array
    ) -> list[str]:
        names = self.space.names
        # An end of a few whole numbers moves by a whole step or not at all.
        is_smooth = ~np.isin(names, list(self.space.whole)) | (np.ptp(intervals, axis=0) >= _MANY_STEPS)
        judged = np.flatnonzero(np.isfinite(residuals[0]) & is_smooth)
        if not len(judged):
            return []
        rows = kept.parameters[weights > 0][:, judged].astype(float), offsets[weights > 0]
        return [names[at] for at in judged[moved_by_curvature(*rows, intervals[:, judged])]]

    def _shown(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(map(self.space.shown_name, names)))

    def __call__(self, kept: Chunk, weights: Array, observed: Array, adjusted: Adjusted) -> list[Caution]:
        if adjusted.implied is None:
            return []
        offsets = (kept.statistics - observed)[:, self.useful] / self.scale
        distances = np.linalg.norm(offsets, axis=1)
        if self.useless >= _LEAST_USELESS and (names := self._widened(kept, distances, observed, adjusted)):
            return [
                Caution(
                    "useless_statistics", count=self.useless, method=self.method, names=self._shown(names)
                )
            ]
        fit = kept, weights, offsets, adjusted.residuals
        intervals = weighted.quantiles(adjusted.values, adjusted.weights, [0.025, 0.975])
        if names := self._misshapen(*fit, adjusted.implied) or self._curved(*fit, intervals):
            return [Caution("unequal_residuals", method=self.method, names=self._shown(names))]
        return []
