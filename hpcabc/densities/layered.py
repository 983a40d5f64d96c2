"""Ensembles of deep networks whose weights are one tensor, members by weights, so that they train as one."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu


class Inputs(NamedTuple):
    """Each is members by something by rows, so that small operations run along the rows.

    Values and bounds are measured from a linear fit. A network may leave all but two of them empty.
    """

    features: Tensor
    earlier: Tensor  # the values, as inputs
    values: Tensor
    low: Tensor
    high: Tensor
    levels: Tensor  # each value's position, on an axis with few


def dense(inputs: int, outputs: int) -> Tensor:
    return torch.ones(inputs, outputs, dtype=torch.bool)


def trunk(features: int, width: int, blocks: int) -> dict[str, Tensor]:
    """The layers of `Layers.state`."""
    return {
        "first": dense(features, width),
        **{f"block{at}": dense(width, 2 * width) for at in range(blocks)},
    }


class Layers(dict[str, tuple[Tensor, Tensor]]):
    """Each layer's matrix and biases, by name."""

    def through(self, name: str, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self[name][1].mT, self[name][0].mT, inputs)

    def gated(self, name: str, state: Tensor) -> Tensor:
        value, opening = self.through(name, state).chunk(2, dim=1)
        return torch.addcmul(state, value, silu(opening))

    def state(self, features: Tensor) -> Tensor:
        state = self.through("first", features)
        for name in self:
            if name.startswith("block"):
                state = self.gated(name, state)
        return state * state.square().mean(1, keepdim=True).add(1).mul(0.5).rsqrt()


class Layered:
    def __init__(self, connections: dict[str, Tensor], device: torch.device) -> None:
        """For each layer, a mask of inputs by outputs."""
        self._names = list(connections)
        self.matrices = [(len(mask) + 1, mask.shape[1]) for mask in connections.values()]  # with their biases
        masks = [part for mask in connections.values() for part in (mask, dense(1, mask.shape[1]))]
        self._shapes = [mask.shape for mask in masks]
        self.mask = torch.cat([mask.flatten() for mask in masks]).to(device, torch.float32)
        self.decaying = torch.cat([mask.flatten() * (at % 2 == 0) for at, mask in enumerate(masks)]).to(
            self.mask
        )

    def layers(self, weights: Tensor) -> Layers:
        parts = weights.split([shape.numel() for shape in self._shapes], dim=1)
        views = [part.view(len(weights), *shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return Layers(zip(self._names, zip(views[::2], views[1::2], strict=True), strict=True))

    def random_weights(self, members: int, generator: torch.Generator, silent: Collection[str]) -> Tensor:
        """The `silent` layers give zero."""
        weights = torch.randn(members, len(self.mask), generator=generator)
        for name, (matrix, bias) in self.layers(weights).items():
            matrix *= 0 if name in silent else max(1, matrix.shape[1]) ** -0.5
            bias *= 0 if name in silent else 0.3
        return weights.to(self.mask) * self.mask

    def log_density(self, weights: Tensor, inputs: Inputs) -> Tensor:
        """Members by axes by rows."""
        raise NotImplementedError
