"""The standard normal's mass on an interval."""

import math

import torch
from torch import Tensor

_NARROW = 0.04
_HALF_ROOT = torch.tensor(math.sqrt(0.5), dtype=torch.float64)


def below(z: Tensor) -> Tensor:
    return torch.special.erfc(z * -math.sqrt(0.5)) / 2


def mass_between(low: Tensor, high: Tensor) -> Tensor:
    """Taken in the tail where that loses no digits."""
    side = _HALF_ROOT.to(low).copysign((low + high).detach())
    return (torch.special.erfc(low * side) - torch.special.erfc(high * side)).abs() * 0.5


def log_cell_mass(low: Tensor, high: Tensor, by_density: Tensor) -> Tensor:
    """Where the cell is narrow, or far out, its mass has no digits, and `by_density` serves."""
    mass = mass_between(low, high)
    return torch.where((high - low > _NARROW) & (mass > 1e-30), mass.clamp_min(1e-30).log(), by_density)
