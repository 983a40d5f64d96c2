"""The density of many statistics that are each simple given the parameters, such as the cells of a spectrum.

Each has a mean and a spread that depend on the parameters. The residuals of the cells before it move it by
fixed slopes, which the parameters only scale from both ends. That is how multinomial counts depend on each
other, and it takes far fewer weights than a whole covariance for every value of the parameters.

Cells share most of what they learn: their means mix a few common curves, and each spread follows its mean.
"""

import math

import numpy as np
import torch
from torch import Tensor

from hpcabc.densities.inputs import Inputs
from hpcabc.densities.layered import Layered, dense, trunk
from hpcabc.densities.normal import log_cell_mass
from hpcabc.rows import Array

_WIDTH, _BLOCKS, _COMPONENTS = 48, 3, 3
_LEAST_CURVES, _FURTHER_CURVES = 16, 6  # of the parameters, for the means and for all else
_DAMPING = 0.3  # of all but the mean and spread, which would otherwise follow the noise sooner
_LOG_SCALES = (-9, 4)


class CellNetworks(Layered):
    turned_sides = 2

    def __init__(self, features: int, units: Array, device: str) -> None:
        """`units` are those of the values, on the scale of the linear fit that they are measured from."""
        statistics, curves = len(units), min(_WIDTH, max(_LEAST_CURVES, 2 * features + 2))
        connections = {
            "curves": dense(_WIDTH, curves),
            "mean": dense(curves, statistics),
            "line": dense(features, statistics),
            "further curves": dense(_WIDTH, _FURTHER_CURVES),
            "further": dense(_FURTHER_CURVES, 6 * statistics),
            "spread": dense(0, 2 * statistics),
            "slopes": dense(statistics, statistics).triu(1),
            "mixtures": dense(0, 3 * _COMPONENTS * statistics),
        }
        super().__init__(trunk(features, _WIDTH, _BLOCKS) | connections, device)
        self._units = self.tensor(units)[:, None]

    def start(self, members: int, covariance: Array, rng: np.random.Generator) -> Array:
        """The cells start independent, since most of their covariance is what the line has missed."""
        silent = ["mean", "line", "further", "spread", "slopes", "mixtures"]
        weights = self.random_weights(members, rng, silent)
        mixtures = self.layers(weights)["mixtures"][1][:, 0].unflatten(1, (3, -1, _COMPONENTS))
        mixtures[:, 1], mixtures[:, 2] = torch.linspace(-0.5, 0.5, _COMPONENTS), -0.09
        return weights.numpy()

    def log_density(self, weights: Tensor, inputs: Inputs) -> Tensor:
        layers = self.layers(weights)
        state = layers.state(inputs.features)
        mean = layers.through("mean", layers.through("curves", state)) + layers.through(
            "line", inputs.features
        )
        log_sd, further = layers.through("further", layers.through("further curves", state)).tensor_split(
            [len(self._units)], 1
        )
        taken, given, log_rest, skew, tilt = (further * _DAMPING).chunk(5, 1)
        level, (trend, bend) = (
            inputs.earlier + mean.detach() * self._units,
            layers["spread"][1].mT.chunk(2, 1),
        )
        log_sd = (log_sd + level * (trend + _DAMPING * bend * level.tanh())).clamp(*_LOG_SCALES)
        standard, skew = (
            inputs.only_present((inputs.values - mean) * (-log_sd).exp()),
            skew.tanh()[:, :, None],
        )
        expected = layers.through("slopes", standard.clamp(-5, 5) * (1 + given)) * (1 + taken)
        log_rest = log_rest.clamp(*_LOG_SCALES)
        white, log_unit = (
            ((standard - expected) * (-log_rest).exp())[:, :, None],
            (log_sd + log_rest)[:, :, None],
        )
        logits, centres, log_scales = layers["mixtures"][1].mT.unflatten(1, (3, -1, _COMPONENTS)).unbind(1)
        log_scales = log_scales.clamp(*_LOG_SCALES)

        def scores(white: Tensor) -> tuple[Tensor, Tensor]:
            root = (white.square() + 1).sqrt()
            return (white + skew * (root - 1) - centres) * (-log_scales).exp(), 1 + skew * white / root

        z, slope = scores(white)
        logs = (
            (slope.clamp_min(1e-6).log() - log_unit) - z.square() / 2 - log_scales - math.log(2 * math.pi) / 2
        )
        if inputs.low.shape[1]:  # these say how far each value's cell reaches from it
            low, high, unit = inputs.low[:, :, None], inputs.high[:, :, None], (-log_unit).exp()
            width = torch.where(high > low, 2 * high.minimum(-low).clamp_min(1e-30), 1)
            logs = log_cell_mass(
                scores(white + low * unit)[0], scores(white + high * unit)[0], logs + width.log()
            )
        tilts = tilt[:, :, None] * torch.linspace(-3, 3, _COMPONENTS, device=self.device)[:, None]
        return inputs.only_present(((logits + tilts).log_softmax(2) + logs).logsumexp(2))
