"""Ruling out, quickly and in float32, the rows that cannot be within a limit of a target.

Every bound errs towards letting a row through, so the selection stays exact.
"""

from collections.abc import Iterator

import numpy as np

from hpcabc.rows import Array, Span, split

_TILE_VALUES = 60_000  # stays in the processor's cache
_FAR = 1e15  # squares of this still fit in float32
_GROUP = 32  # targets that share a matrix product
_AXIS_ROWS = 1000


def _long_axis(points: Array) -> Array:
    """Roughly the unit vector along which the bulk of the points spreads most."""
    centred = (points[:_AXIS_ROWS] - np.median(points[:_AXIS_ROWS], axis=0)).clip(-3, 3).astype(float)
    axis = np.ones(points.shape[1])
    for _ in range(10):
        axis += centred.T @ (centred @ axis)
        axis /= np.linalg.norm(axis)
    return axis.astype(np.float32)


class Sieve:
    def __init__(self, targets: Array, divisor: Array) -> None:
        width = targets.shape[1]
        self._slack = (width + 10) * 2.0**-22  # bounds a product's relative rounding error
        # Whole tiles of centres and factors, because NumPy broadcasts slowly along short rows.
        self._centres, self._factors = (
            np.tile(row, (max(16, _TILE_VALUES // width), 1))
            for row in (np.median(targets, axis=0), 1 / divisor)
        )
        self._targets, self._target_norms = self._rough(targets)
        self._axis: Array | None = None

    @np.errstate(over="ignore", invalid="ignore")  # BLAS raises the latter flag on sound input
    def _rough(self, points: Array) -> tuple[Array, Array]:
        """Scaled points in float32, and a lower bound on each one's |x|²."""
        rough, norms = np.empty(points.shape, np.float32), np.empty(len(points), np.float32)
        lowered = np.full(points.shape[1], 1 - self._slack, np.float32)
        for start, stop in split((0, len(points)), len(self._centres)):
            scaled = points[start:stop] - self._centres[: stop - start]
            scaled *= self._factors[: stop - start]
            tile = rough[start:stop]
            tile[...] = scaled
            norms[start:stop] = (tile * tile) @ lowered
        if not (near := norms < _FAR**2).all():
            rough[~near] = rough[~near].clip(-_FAR, _FAR)  # brings no two points further apart
            norms[~near] = rough[~near] ** 2 @ lowered
        return rough, norms

    def _strips(self, places: Array, limits: Array) -> Iterator[tuple[Array, Span]]:
        """Groups of targets, each with the stretch of sorted `places` along the axis that it can reach."""
        own, radii = self._targets @ self._axis, np.sqrt(limits)
        radii += 2 * self._slack * (radii + np.sqrt(self._target_norms))
        for group in np.array_split(np.argsort(own), -(-len(own) // _GROUP)):
            first = np.searchsorted(places, (own - radii)[group].min(), "left")
            last = np.searchsorted(places, (own + radii)[group].max(), "right")
            yield group, (int(first), int(last))

    def __call__(self, points: Array, limits: Array) -> tuple[Array, Array]:
        """Pairs of a target and a row, among which are all with |x|² + |t|² − 2 x·t within its limit."""
        limits = np.minimum(limits, 1e38) * (1 + self._slack) + 1e-30
        reach = (limits - self._target_norms).astype(np.float32)[:, None]
        rough, norms = self._rough(points)
        order = np.arange(len(points))
        strips = [(np.arange(len(limits)), (0, len(points)))]
        if len(limits) > _GROUP:
            self._axis = _long_axis(rough) if self._axis is None else self._axis
            order = np.argsort(places := rough @ self._axis)
            rough, norms = rough.take(order, axis=0), norms[order]
            strips = list(self._strips(places[order].astype(float), limits))
        owners, rows = [order[:0]], [order[:0]]
        for group, span in strips:
            doubled = -2 * self._targets[group]
            for start, stop in split(span, 2 * _TILE_VALUES // len(group)):
                products = doubled @ rough[start:stop].T
                products += norms[start:stop]
                owner, row = np.divmod(np.flatnonzero(products <= reach[group]), stop - start)
                owners.append(group[owner])
                rows.append(order[row + start])
        return np.concatenate(owners).astype(np.uint16), np.concatenate(rows)
