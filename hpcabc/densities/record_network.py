"""The density of one record, given the parameters and its context.

The parameters pass through a deep network once for all of a row's records. A shallow one joins that to each
record's context. Each value is then centred, scaled, bent for skew and tails, and taken for a mixture of
normals. A series also has a linear filter over its past, with poles, so that few weights give a long memory.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from hpcabc.densities.layered import Layered, Layers, dense, trunk
from hpcabc.densities.normal import mass_between
from hpcabc.densities.segments import FAR_LAGS, RecordShape, Segments
from hpcabc.rows import Array
from hpcabc.summaries.context import NEAR_LAGS

_WIDTH, _BLOCKS, _JOINT_WIDTH = 48, 2, 24
_COMPONENTS, _POLES = 5, 4
_OUTPUTS = 4 + 3 * _COMPONENTS  # which also suffice for the logits of a value's levels
_LOG_SCALES = (-9, 4)


def _bent(z: Tensor, skew: Tensor, tails: Tensor) -> tuple[Tensor, Tensor]:
    """Between z and its inverse hyperbolic sine, and leaning to one side; with the slope of that."""
    root, side = (z.square() + 1).sqrt(), z.detach().sign().add_(0.5).sign_()
    tails = tails.sigmoid()
    skew = skew.tanh() * (1 - tails)
    # torch's own asinh is ten times as slow.
    bent = z.lerp(side * (side * z + root).log(), tails) + skew * (root - 1)
    return bent, 1 - tails + (tails + skew * z) / root


class RecordNetworks(Layered):
    turned_sides = 2

    def __init__(self, shape: RecordShape, device: str) -> None:
        self._shape, connections = shape, trunk(shape.features, _WIDTH, _BLOCKS)
        connections["line"] = dense(shape.features, len(shape.values))
        for place, value in enumerate(shape.values):
            self._sizes = [_OUTPUTS, shape.channels * NEAR_LAGS, _POLES * bool(shape.channels)]
            connections[f"direct{place}"] = dense(_WIDTH, sum(self._sizes) + value.context - shape.unsloped)
            if value.context:
                connections |= {
                    f"parameters{place}": dense(_WIDTH, 2 * _JOINT_WIDTH),
                    f"context{place}": dense(value.context, 2 * _JOINT_WIDTH),
                    f"joint{place}": dense(_JOINT_WIDTH, 2 * _JOINT_WIDTH),
                    f"last{place}": dense(_JOINT_WIDTH, _OUTPUTS),
                }
        super().__init__(connections, device)

    def start(self, members: int, rng: np.random.Generator) -> Array:
        """Weights at which no value depends on anything."""
        silent = [name for name in self._names if name.startswith(("line", "direct", "last"))]
        layers = self.layers(weights := self.random_weights(members, rng, silent))
        for place, value in enumerate(self._shape.values):
            if not value.levels:
                mixtures = layers[f"direct{place}"][1][:, 0, 4:_OUTPUTS].unflatten(1, (3, -1))
                mixtures[:, 1], mixtures[:, 2] = torch.linspace(-0.8, 0.8, _COMPONENTS), -0.2
        return weights.numpy()

    def records_in(self, inputs: Any) -> int:
        return inputs.weights.shape[1] // len(self._shape.values)

    def _filtered(self, taps: Tensor, poles: Tensor, history: Tensor) -> Tensor:
        """The first terms of the taps' polynomial over that of the poles are the weights of the past."""
        size = 128  # of the Fourier transform
        below = torch.fft.rfft(pad(poles, (0, 0, 1, 0), value=1.0), size, dim=1)[:, None]
        above = torch.fft.rfft(taps.unflatten(1, (-1, NEAR_LAGS)), size, dim=2)
        ratio = above * below.conj() / (below.real.square() + below.imag.square() + 1e-4)
        slopes = torch.fft.irfft(ratio, dim=2)[:, :, :FAR_LAGS].flip(2)
        past = history.unflatten(1, (self._shape.channels, -1)).unfold(2, FAR_LAGS, 1)
        return torch.einsum("mclr,mcnrl->mnr", slopes, past)

    def _outputs(self, layers: Layers, state: Tensor, inputs: Segments, place: int) -> tuple[Tensor, Tensor]:
        """Members by outputs by records by rows; and the linear part of the mean."""
        shape, seen, count = self._shape, self._shape.values[place].context, self.records_in(inputs)
        direct = layers.through(f"direct{place}", state)
        outputs, taps, poles, slopes = direct.split([*self._sizes, seen - shape.unsloped], 1)
        outputs, mean = outputs[:, :, None], layers.through("line", inputs.features)[:, place, None]
        if seen:
            context = inputs.context[:, : seen * count].unflatten(1, (seen, count))
            own = layers.through(f"context{place}", context.flatten(2)).unflatten(2, (count, -1))
            value, opening = (
                (own + layers.through(f"parameters{place}", state)[:, :, None]).flatten(2).chunk(2, 1)
            )
            joint = layers.gated(f"joint{place}", value * silu(opening))
            outputs = outputs + layers.through(f"last{place}", joint).unflatten(2, (count, -1))
            mean = mean + (slopes[:, :, None] * context[:, shape.unsloped :]).sum(1)
        return outputs, mean + self._filtered(taps, poles, inputs.history) if shape.channels else mean

    def _of_value(self, layers: Layers, state: Tensor, inputs: Segments, place: int) -> Tensor:
        value, (outputs, mean) = self._shape.values[place], self._outputs(layers, state, inputs, place)
        ends = inputs.values.unflatten(1, (len(self._shape.values), 2, -1))[:, place]
        if value.levels:
            levels = torch.arange(value.levels, device=self.device)[:, None, None]
            return (outputs[:, : value.levels].log_softmax(1) * (ends[:, :1] == levels)).sum(1)
        centre, log_sd, skew, tails, logits, centres, log_scales = outputs.split(
            [1] * 4 + [_COMPONENTS] * 3, 1
        )
        log_sd, log_scales = log_sd.clamp(*_LOG_SCALES), log_scales.clamp(*_LOG_SCALES)
        standard = (ends[:, : 1 + value.has_cells] - (centre + mean[:, None])) * (-log_sd).exp()
        bent, slope = _bent(standard, skew, tails)
        z = (bent[:, :, None] - centres[:, None]) * (-log_scales).exp()[:, None]
        if value.has_cells:
            return ((mass_between(*z.unbind(1)) * logits.softmax(1)).sum(1) + 1e-30).log()
        logs = torch.addcmul(logits.log_softmax(1) - log_scales, z[:, 0], z[:, 0], value=-0.5)
        return logs.logsumexp(1) + (slope.log() - log_sd)[:, 0]

    def of_records(self, weights: Tensor, inputs: Segments) -> Tensor:
        """Members by records by rows. All but the features may be those of one row, for all."""
        layers = self.layers(weights)
        state = layers.state(inputs.features)
        counts = inputs.weights.chunk(len(self._shape.values), 1)
        each = [self._of_value(layers, state, inputs, place) * own for place, own in enumerate(counts)]
        return sum(each[1:], each[0])

    def log_density(self, weights: Tensor, inputs: Any) -> Tensor:
        return self.of_records(weights, inputs) / self.records_in(inputs)

    def totals(self, weights: Array, inputs: Segments) -> Array:
        """Members by the rows of the features, for the records of a single segment."""
        return self.by_all(lambda own, rows: self.of_records(own, rows).sum(1), weights, inputs)
