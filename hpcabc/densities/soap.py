"""Adam along the principal axes of each layer's inputs, and perhaps outputs: SOAP (Vyas and others, 2024).

Where statistics are correlated, it needs several times fewer steps than plain Adam.
"""

import torch
from torch import Tensor

from hpcabc.densities.layered import as_matrices

_MOMENTUM, _MEMORY = 0.9, 0.98
_LEAST_SQUARE = 1e-16
_FIRST_TURN, _STEPS_A_TURN = 4, 30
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
        self._axes: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}  # with their inverse
        self._given = torch.zeros_like(like)  # what is to be turned. Views of it are made only once.
        self._matrices = as_matrices(self._given, shapes)

    def _turned(self, matrices: list[Tensor], *, back: bool = False) -> Tensor:
        matrices = matrices.copy()
        for (place, side), (axes, inverse) in self._axes.items():
            if side:
                matrices[place] = torch.bmm(matrices[place], inverse if back else axes)
            else:
                matrices[place] = torch.bmm(axes if back else inverse, matrices[place])
        return torch.cat([matrix.flatten(1) for matrix in matrices], dim=1)

    def _find_axes(self) -> None:
        """After the first time, by one step of the power method, which keeps the axes in their order."""
        mean = self._turned(as_matrices(self._mean, self._shapes), back=True)
        if not self._axes:  # what is known of the gradient's size belongs to the old axes
            self._square[:] = self._square.mean(1, keepdim=True)
        for place, spread in self._spreads.items():
            floor = 1e-6 * spread.diagonal(dim1=1, dim2=2).mean(1) + 1e-18
            steady = spread + floor[:, None, None] * torch.eye(spread.shape[1]).to(spread)
            if place in self._axes:
                axes = torch.linalg.qr(steady @ self._axes[place][0])[0]
            else:
                axes = torch.linalg.eigh(steady.double())[1].flip(2).float()
            self._axes[place] = axes, axes.mT
        self._mean = self._turned(as_matrices(mean, self._shapes))

    def direction(self, gradient: Tensor) -> tuple[Tensor, float]:
        """The step to take along the gradient at a rate of 1, as a product."""
        self._given.copy_(gradient)
        if self._steps % 2 == 0:
            for (place, side), spread in self._spreads.items():
                own = self._matrices[place].mT if side else self._matrices[place]
                spread.baddbmm_(own, own.mT, beta=_MEMORY**2)
        if self._steps % _STEPS_A_TURN == _FIRST_TURN:
            self._find_axes()
        self._steps += 1
        turned = self._turned(self._matrices)
        self._mean.lerp_(turned, 1 - _MOMENTUM)
        self._square.lerp_(turned.mul_(turned), 1 - _MEMORY)
        torch.mul(self._mean, torch.add(self._square, _LEAST_SQUARE, out=turned).rsqrt_(), out=self._given)
        length = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        return self._turned(self._matrices, back=True), length
