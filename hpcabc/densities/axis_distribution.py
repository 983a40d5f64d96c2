"""One axis of a mixture density, at many points: its distribution function, its quantiles and draws."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from hpcabc.densities.normal import below

_MOST_STEPS = 40
_TOLERANCE, _ROUNDING = 1e-3, 3e-7  # in a level: over its distance from 0 or 1, and in float32
_FARTHEST = 13  # standard deviations, beyond which float32 has no tail


class AxisDistribution(NamedTuple):
    """Normals that are cut to the bounds. Each field is something by points."""

    centres: Tensor
    scales: Tensor  # negative where a normal lies below the bounds, so that its tail loses no digits
    starts: Tensor  # each normal's distribution function at the lower bound
    masses: Tensor  # and what that gains up to the upper bound
    shares: Tensor  # such that their products with the masses add up to what `own` leaves
    bounds: Tensor
    own: Tensor  # the probability of its own that each of a few values has, spread evenly over its cell
    cells: Tensor  # the start of each of those, and then their common width

    @staticmethod
    def of(log_shares: Tensor, centres: Tensor, log_scales: Tensor, bounds: Tensor) -> "AxisDistribution":
        scales = log_scales.exp().copysign(centres - bounds[0])
        starts, stops = below((bounds[:, None] - centres) / scales)
        masses, shares = stops - starts, log_shares.exp()
        shares = (shares / (shares * masses.abs()).sum(0).clamp_min(1e-30)).copysign(scales)
        return AxisDistribution(centres, scales, starts, masses, shares, bounds, bounds[:0], bounds[:0])

    def with_values(self, own: Tensor, starts: Tensor, width: float) -> "AxisDistribution":
        cells = torch.cat([starts, torch.full_like(starts[:1], width)])
        return self._replace(shares=self.shares * (1 - own.sum(0)), own=own, cells=cells)

    def at(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The distribution function and the density."""
        z = (values - self.centres) / self.scales
        level = ((below(z) - self.starts) * self.shares).sum(0)
        density = ((z.square() / -2).clamp_min(-80).exp() * self.shares / self.scales).sum(0)
        density /= math.sqrt(2 * math.pi)
        if not len(self.own):
            return level, density
        filled = (values - self.cells[:-1]) / self.cells[-1]
        density += (self.own * ((filled >= 0) & (filled < 1))).sum(0) / self.cells[-1]
        return level + (self.own * filled.clamp(0, 1)).sum(0), density

    def _bracket(self) -> tuple[Tensor, Tensor]:
        low, high = self.bounds
        if len(self.own):
            return low, high
        centres, reach = self.centres.clamp(low, high), 6 * self.scales.abs()
        return low.maximum((centres - reach).amin(0)), high.minimum((centres + reach).amax(0))

    def _guess(self, levels: Tensor) -> Tensor:
        """By one normal in place of the mixture."""
        weights = self.shares * self.masses
        weights = weights / weights.sum(0)
        mean = (weights * self.centres).sum(0)
        sd = (weights * (self.scales.square() + (self.centres - mean).square())).sum(0).sqrt()
        start, stop = below((self.bounds - mean) / sd)
        return (mean + sd * ndtri(start.lerp(stop, levels))).nan_to_num()

    def quantiles(self, levels: Tensor) -> Tensor:
        """By Newton's method within a bracket. A point's result does not depend on the others."""
        low, high = self._bracket()
        values, left = self._guess(levels).clamp(low, high), self
        found, places = torch.empty_like(values), torch.arange(len(values), device=values.device)
        is_open = torch.ones_like(values, dtype=torch.bool)
        tolerance = _TOLERANCE * levels.minimum(1 - levels) + _ROUNDING
        for step in range(_MOST_STEPS):
            level, density = left.at(values)
            short = (gap := levels - level) > 0
            low, high = values.where(short, low), high.where(short, values)
            newton, is_close = values + gap / density, gap.abs() <= tolerance
            # Newton's steps may go to and fro, so later on every other one halves the bracket.
            is_usable = (newton >= low) & (newton <= high) & (is_close | (step < 6 or step % 2 == 1))
            values = newton.where(is_usable, values.where(is_close, (low + high) / 2)).where(is_open, values)
            is_open &= ~is_close & (high - low > _ROUNDING * values.abs())
            if 4 * (count := int(is_open.sum())) <= len(values):
                found[places], kept = values, is_open.nonzero()[:, 0]
                if not count:
                    break
                left = AxisDistribution(*(part[:, kept] for part in left))
                places, values, levels, low, high, tolerance, is_open = (
                    part[kept] for part in (places, values, levels, low, high, tolerance, is_open)
                )
        found[places] = values
        return found

    def draws(self, levels: Tensor) -> Tensor:
        """For random levels, each of which first picks a normal. That is quicker than the quantiles."""
        if len(self.own):
            return self.quantiles(levels)
        weights = self.shares * self.masses
        stops = weights.cumsum(0)
        chosen = (stops[:-1] < levels).sum(0, keepdim=True)
        centre, scale, start, mass, weight, stop = (
            part.gather(0, chosen)[0] for part in (*self[:4], weights, stops)
        )
        within = (1 - (stop - levels) / weight).nan_to_num().clamp(_ROUNDING, 1 - _ROUNDING)
        return (centre + scale * ndtri(start + mass * within).clamp(-_FARTHEST, _FARTHEST)).clamp(
            *self.bounds
        )
