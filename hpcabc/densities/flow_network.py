"""The flow's network: autoregressive transforms from zuko, whose shapes depend on the statistics."""

import math

import numpy as np
import torch
from torch import Tensor

from hpcabc.densities.inputs import Inputs
from hpcabc.densities.layered import Layered, Layers, autoregressive, trunk
from hpcabc.rows import Array
from hpcabc.torch_setup import argument_checks_restored

with argument_checks_restored():
    from zuko.transforms import MonotonicAffineTransform, MonotonicRQSTransform

_BINS, _WIDTH, _BLOCKS = 8, 32, 3
# Each transform with the sizes of its arguments. Both start as the identity.
_TRANSFORMS = {
    "affine": (MonotonicAffineTransform, (1, 1)),
    "spline": (MonotonicRQSTransform, (_BINS, _BINS, _BINS - 1)),
}


class FlowNetworks(Layered):
    def __init__(self, features: int, axes: int, device: str) -> None:
        connections, order = trunk(features, _WIDTH, _BLOCKS), torch.arange(axes)
        for name, (_, sizes) in _TRANSFORMS.items():
            connections |= autoregressive(name, _WIDTH, order, order.repeat_interleave(sum(sizes)))
        super().__init__(connections, device)

    def start(self, rng: np.random.Generator) -> Array:
        return self.random_weights(1, rng, _TRANSFORMS).numpy()

    @staticmethod
    def _transform(name: str, layers: Layers, state: Tensor, values: Tensor) -> torch.distributions.Transform:
        kind, sizes = _TRANSFORMS[name]
        arguments = layers.autoregressive(name, state, values).unflatten(1, (-1, sum(sizes))).mT
        return kind(*(part.squeeze(3) for part in arguments.split(sizes, 3)))

    def _to_normal(self, weights: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The values, and the log slopes of the map to them."""
        layers, values, log_slopes = self.layers(weights), inputs.values, torch.zeros_like(inputs.values)
        state = layers.state(inputs.features)
        for name in _TRANSFORMS:
            values, own = self._transform(name, layers, state, values).call_and_ladj(values)  # type: ignore[attr-defined]
            log_slopes = log_slopes + own
        return values, log_slopes

    def _from_normal(self, weights: Tensor, inputs: Inputs) -> Tensor:
        layers, values = self.layers(weights), inputs.values
        state = layers.state(inputs.features)
        for name in reversed(_TRANSFORMS):
            wanted = values
            for _ in range(values.shape[1]):  # each pass gets one more axis right
                values = self._transform(name, layers, state, values).inv(wanted)
        return values

    def log_density(self, weights: Tensor, inputs: Inputs) -> Tensor:
        normal, log_slopes = self._to_normal(weights, inputs)
        return log_slopes - (normal.square() + math.log(2 * math.pi)) / 2

    def mapped(self, weights: Array, inputs: Inputs, *, to_normal: bool) -> Array:
        def apply(weights: Tensor, rows: Inputs, _: Array) -> Tensor:
            return (self._to_normal(weights, rows)[0] if to_normal else self._from_normal(weights, rows)).mT

        return self.evaluate(apply, weights, np.zeros(len(inputs.values), int), inputs)
