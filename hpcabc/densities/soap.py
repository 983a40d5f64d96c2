"""Adam along the principal axes of each layer's inputs, and perhaps outputs: SOAP (Vyas and others, 2024).

Where statistics are correlated, it needs several times fewer steps than plain Adam.
"""

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.98
_FIRST_TURN, _STEPS_A_TURN = 4, 20
_MOST_AXES = 200  # a layer with more inputs is left as it is, since finding its axes would cost too much


class Soap:
    """For weights that are members by matrices of these shapes, end to end. A shape is inputs by outputs."""

    def __init__(self, like: Tensor, shapes: list[tuple[int, int]], sides: int) -> None:
        self._shapes, self._steps = shapes, 0
        self._mean, self._square = torch.zeros_like(like), torch.zeros_like(like)
        sizes = {
            (place, side): shape[side]
            for place, shape in enumerate(shapes)
            for side in range(sides)
            if shape[side] <= _MOST_AXES and shape[1]
        }
        self._spreads = {place: like.new_zeros(len(like), size, size) for place, size in sizes.items()}
        self._axes: dict[tuple[int, int], Tensor] = {}

    def _matrices(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([rows * columns for rows, columns in self._shapes], dim=1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _turned(self, flat: Tensor, *, back: bool = False) -> Tensor:
        matrices = self._matrices(flat)
        for (place, side), axes in self._axes.items():
            turn = axes if back else axes.mT
            matrices[place] = matrices[place] @ turn.mT if side else turn @ matrices[place]
        return torch.cat([matrix.flatten(1) for matrix in matrices], dim=1)

    def _find_axes(self) -> None:
        """After the first time, by one step of the power method, which keeps the axes in their order."""
        mean = self._turned(self._mean, back=True)
        if not self._axes:  # what is known of the gradient's size belongs to the old axes
            self._square[:] = self._square.mean(1, keepdim=True)
        for place, spread in self._spreads.items():
            floor = 1e-6 * spread.diagonal(dim1=1, dim2=2).mean(1) + 1e-18
            steady = spread + floor[:, None, None] * torch.eye(spread.shape[1]).to(spread)
            if place in self._axes:
                self._axes[place] = torch.linalg.qr(steady @ self._axes[place])[0]
            else:
                self._axes[place] = torch.linalg.eigh(steady.double())[1].flip(2).float()
        self._mean = self._turned(mean)

    def direction(self, gradient: Tensor) -> Tensor:
        """The step to take against the gradient, at a rate of 1."""
        if self._steps % 2 == 0:
            matrices = self._matrices(gradient)
            for (place, side), spread in self._spreads.items():
                own = matrices[place].mT if side else matrices[place]
                spread.baddbmm_(own, own.mT, beta=_MEMORY**2)
        if self._steps % _STEPS_A_TURN == _FIRST_TURN:
            self._find_axes()
        self._steps += 1
        turned = self._turned(gradient)
        self._mean.lerp_(turned, 1 - _MOMENTUM)
        self._square.lerp_(turned.square_(), 1 - _MEMORY)
        size = (self._square / (1 - _MEMORY**self._steps)).sqrt_().add_(1e-8)
        return self._turned(self._mean / size, back=True).div_(1 - _MOMENTUM**self._steps)
