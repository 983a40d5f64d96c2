"""What the other statistics of a row predict for each one, under the model and its prior.

The table is cut into regions, in each of which the statistics are taken for a multivariate Student's t with
few factors. In such a mixture any statistic can be left out exactly, and nothing needs training.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcabc.rows import Array, split
from hpcabc.summaries.scaling import InputScaling, are_counts

_REGION_ROWS, _ROWS_PER_STATISTIC, _MOST_CUTS = 100, 3, 5
_OVERLAP = 0.6  # the share of a region's rows that each of its two parts gets
_FIRST_STEPS = 4  # towards each statistic's own noise, which a part then takes on from its whole
_ROUNDING = 0.005  # of a statistic's spread, so that an exact relation survives a value with three digits
_RARE_COUNT_SD = 0.8  # the least noise of a count, in steps of one
_FREEDOM = (3, 1000)
_VALUES_AT_ONCE = 50_000


def _root(counts: Array) -> Array:
    """Anscombe's, which gives a Poisson count a variance of 1. A negative count lies far out."""
    return 2 * np.sqrt(counts.clip(0) + 3 / 8) + 10 * np.arcsinh(counts.clip(max=0))


def _as_normal(scores: Array, roots: Array, sds: Array) -> Array:
    """The scores of counts, corrected for continuity and for the skew of a Poisson's root."""
    errors = scores * sds
    nearer = np.sign(scores) * (np.abs(scores) - 1 / roots.clip(2) / sds).clip(0)
    return nearer * (1 + errors / (6 * (roots - errors).clip(2))).clip(0.8, 1.5)


def _factors(standard: Array, *, with_relations: bool) -> tuple[Array, Array]:
    """The directions whose variance differs from 1 by more than chance gives, and those variances less 1."""
    rows, count = standard.shape
    if rows > count:
        variances, directions = np.linalg.eigh(standard.T @ standard / rows)
    else:
        variances, scores = np.linalg.eigh(standard @ standard.T / rows)
        directions = standard.T @ scores / np.sqrt(rows * variances.clip(1e-9))
    reach = (count / rows) ** 0.5  # of chance, by Marchenko and Pastur's law
    kept = variances > (1 + reach) ** 2
    if with_relations and reach < 1:
        kept |= variances < 0.8 * (1 - reach) ** 2
    return directions[:, kept], variances[kept].clip(1e-9) - 1


class _Residuals(NamedTuple):
    """Of rows under one region or each of several, with each statistic given all the others."""

    scores: Array
    sds: Array
    shares: Array  # of a row's squared Mahalanobis distance
    log_determinant: Array


class _Predictor(NamedTuple):
    """What a region needs for the statistics that are present. Several regions have a further first axis."""

    mean: Array
    noise: Array
    directions: Array
    pulled: Array
    roots: Array  # of each statistic's precision
    log_determinant: Array

    def __call__(self, values: Array) -> _Residuals:
        standard = (values - self.mean) / self.noise
        left = standard - (standard @ self.directions) @ self.pulled
        return _Residuals(left / self.roots, self.noise / self.roots, left * standard, self.log_determinant)


@dataclass(frozen=True)
class Region:
    """Or several, with a further first axis. Those with fewer factors are filled up with zeros."""

    mean: Array
    noise: Array  # each statistic's own, beside the factors
    directions: Array
    strengths: Array
    usual_shares: Array  # below 1 for a statistic that is allowed more noise than it has

    @staticmethod
    def join(regions: list["Region"]) -> "Region":
        most = max(len(one.strengths) for one in regions)

        def filled(part: Array) -> Array:
            return np.concatenate([part, np.zeros((*part.shape[:-1], most - part.shape[-1]))], axis=-1)

        parts = (
            (one.mean, one.noise, filled(one.directions), filled(one.strengths), one.usual_shares)
            for one in regions
        )
        return Region(*map(np.array, zip(*parts, strict=True)))

    @staticmethod
    def fit(values: Array, is_count: Array, noise: Array | None, rng: np.random.Generator) -> "Region":
        """Factor analysis, from a guess at the noise if there is one."""
        mean = values.mean(axis=0)
        step = 2 / mean.clip(2)  # between the roots of two counts
        rare = np.maximum((_RARE_COUNT_SD * step) ** 2 - values.var(axis=0), step**2 / 12)
        blurred = values + np.where(is_count, np.sqrt(rare), _ROUNDING) * rng.standard_normal(values.shape)
        noise, steps = (blurred.std(axis=0), _FIRST_STEPS) if noise is None else (noise, 1)

        def with_noise(noise: Array, last: bool) -> Region:
            return Region(mean, noise, *_factors((blurred - mean) / noise, with_relations=last), mean[:0])

        for _ in range(steps):
            noise = noise * np.sqrt(np.mean(with_noise(noise, False).residuals(blurred).scores ** 2, axis=0))
        region = with_noise(noise, True)
        return replace(region, usual_shares=region.residuals(values).shares.mean(axis=0))

    def predictor(self, present: Array | slice = slice(None)) -> _Predictor:
        directions, noise = self.directions[..., present, :], self.noise[..., None, present]
        across, strengths = directions.swapaxes(-1, -2), self.strengths[..., None]
        inner = np.eye(across.shape[-2]) + strengths * (across @ directions)
        pulled = np.linalg.solve(inner, strengths * across)  # by Woodbury's identity
        roots = (1 - (pulled * across).sum(axis=-2, keepdims=True)).clip(1e-12) ** 0.5
        log_determinant = np.linalg.slogdet(inner)[1][..., None] + 2 * np.log(noise).sum(axis=-1)
        return _Predictor(self.mean[..., None, present], noise, directions, pulled, roots, log_determinant)

    def residuals(self, values: Array) -> _Residuals:
        return self.predictor()(values)


def _regions(
    values: Array, is_count: Array, noise: Array | None, cuts: int, rng: np.random.Generator
) -> list[tuple[Region, Array]]:
    """With their rows. These are cut in two across their strongest factor, until they are few."""
    least = max(_REGION_ROWS, _ROWS_PER_STATISTIC * values.shape[1])
    if not cuts or len(values) < 2 * least:
        return [(Region.fit(values, is_count, noise, rng), values)]
    whole = Region.fit(values[: 4 * least], is_count, noise, rng)
    standard, has_factor = (values - whole.mean) / whole.noise, whole.strengths.max(initial=0) > 0
    along = standard @ whole.directions[:, -1] if has_factor else standard[:, rng.integers(len(whole.mean))]
    order, size = np.argsort(along, kind="stable"), round(_OVERLAP * len(values))
    parts = (values[np.sort(rows)] for rows in (order[:size], order[-size:]))
    return [region for part in parts for region in _regions(part, is_count, whole.noise, cuts - 1, rng)]


def _scaled(statistics: Array, scaling: InputScaling, is_count: Array) -> Array:
    return (
        np.where(is_count, _root(statistics), scaling(statistics)) if is_count.any() else scaling(statistics)
    )


def _at_highest(values: Array, logs: Array) -> Array:
    """Of the regions."""
    return np.take_along_axis(values, logs.argmax(axis=0)[None], axis=0)[0]


class Surprise(NamedTuple):
    """The scores are roughly standard normal."""

    each: Array  # rows by statistics; positive where a value is above its prediction
    together: Array
    predicted: Array


@dataclass(frozen=True)
class PriorPredictive:
    scaling: InputScaling
    is_count: Array
    regions: Region
    freedom: float  # few degrees where some rows are noisier than others

    @staticmethod
    def fit(statistics: Array) -> "PriorPredictive":
        """From random rows in random order."""
        is_count = are_counts(statistics)
        scaling = InputScaling.fit(statistics)
        found = _regions(
            _scaled(statistics, scaling, is_count), is_count, None, _MOST_CUTS, np.random.default_rng(0)
        )
        usual = np.array([region.usual_shares.sum() for region, _ in found]).clip(1)
        spreads = [region.residuals(own).shares.sum(axis=1).var() for region, own in found]
        excess = np.mean(spreads / usual**2 - 2 / usual)  # over that of a chi-square
        freedom = float(np.clip(2 / max(excess, 1e-9), *_FREEDOM))
        return PriorPredictive(scaling, is_count, Region.join([region for region, _ in found]), freedom)

    @cached_property
    def _without_gaps(self) -> _Predictor:
        return self.regions.predictor()

    def _surprise(self, values: Array, present: Array, predictor: _Predictor) -> Surprise:
        """A region counts for a statistic as far as the others speak for it. All logs are doubled."""
        count, is_count, freedom = values.shape[1], self.is_count[present], self.freedom
        scores, sds, shares, log_determinant = predictor(values)
        distance = shares.sum(axis=2).clip(0)
        usual = self.regions.usual_shares[:, present].sum(axis=1, keepdims=True).clip(1)
        rest = freedom + (distance[:, :, None] - scores**2).clip(0)
        logs = 2 * np.log(sds) - log_determinant[:, :, None] - (freedom + count - 1) * np.log(rest)
        predicted = values - _at_highest(scores * sds, logs)
        scores = np.where(is_count, _as_normal(scores, values, sds), scores) if is_count.any() else scores
        with_own = logs - (freedom + usual[:, :, None] - 1.5) * np.log1p(scores**2 / rest)
        each = np.sign(_at_highest(scores, with_own)) * np.sqrt(logs.max(axis=0) - with_own.max(axis=0))
        together = 3 * (np.cbrt(distance / usual) - 1) / (2 / usual + 2 / freedom) ** 0.5
        of_rows = -log_determinant - (freedom + count) * np.log(freedom + distance)
        return Surprise(each, _at_highest(together, of_rows), predicted)

    def __call__(self, statistics: Array) -> Surprise:
        """Of rows that all have the same gaps, as NaN. Those get a score of 0."""
        present = ~np.isnan(statistics[0])
        values = _scaled(np.where(present, statistics, 0).clip(-1e100, 1e100), self.scaling, self.is_count)[
            :, present
        ]
        predictor = self._without_gaps if present.all() else self.regions.predictor(present)
        spans = split((0, len(values)), 1 + _VALUES_AT_ONCE // predictor.mean.size)
        parts = zip(
            *(self._surprise(values[start:stop], present, predictor) for start, stop in spans), strict=True
        )
        each, scaled = np.zeros((2, *statistics.shape))
        each[:, present], together, scaled[:, present] = map(np.concatenate, parts)
        counts = (scaled.clip(0) ** 2 / 4 - 1 / 8).clip(0)
        return Surprise(
            each, together, np.where(self.is_count, counts, self.scaling.inverse(scaled.clip(-6, 6)))
        )
