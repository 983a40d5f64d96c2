"""The density of the statistics given the parameters: a multivariate normal, corrected by mixtures.

The normal's mean and covariance are functions of the parameters, as in Wood's synthetic likelihood. Each of
its whitened residuals is then a mixture of normals, given the parameters and the statistics before it. A
count has the mass of its cell.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from hpcabc.densities.inputs import Inputs
from hpcabc.densities.layered import Layered, dense, trunk
from hpcabc.densities.normal import log_cell_mass
from hpcabc.rows import Array

_COMPONENTS, _WIDTH, _BLOCKS = 4, 48, 3
_UNITS_PER_STATISTIC = 5
_LOG_SCALES = (-9, 4)


class LikelihoodNetworks(Layered):
    def __init__(self, features: int, statistics: int, device: str) -> None:
        self._pairs = later, earlier = torch.tril_indices(statistics, statistics, -1)
        self._sizes = [statistics] * 3 + [len(later)]
        # A unit of degree k sees the statistics before k, and serves those from k on.
        places = torch.arange(statistics)
        degree = torch.arange(max(_WIDTH, _UNITS_PER_STATISTIC * statistics)) % statistics
        connections = {
            "normal": dense(_WIDTH, sum(self._sizes)),
            "joining": torch.cat([dense(_WIDTH, 2 * len(degree)), (places[:, None] < degree).repeat(2, 2)]),
            "joined": (degree[:, None] <= degree).repeat(1, 2),
            "last": degree[:, None] <= places.repeat_interleave(_COMPONENTS).repeat(3),
        }
        super().__init__(trunk(features, _WIDTH, _BLOCKS) | connections, device)
        # As matrices, whose gradients are far quicker than those of indexing.
        identity = torch.eye(statistics, device=self.device)
        self._spread, self._gather = identity[earlier], identity[later].T

    def start(self, members: int, covariance: Array, rng: np.random.Generator) -> Array:
        """Weights at which every member is close to the normal with this covariance."""
        weights = self.random_weights(members, rng, ["normal", "last"])
        layers, root = self.layers(weights), np.linalg.cholesky(covariance)
        slopes = -(np.diag(root)[:, None] * np.linalg.inv(root))[tuple(self._pairs.numpy())]
        layers["normal"][1][:, 0, 2 * len(root) :] = torch.tensor(np.r_[np.log(np.diag(root)), slopes])
        mixtures = layers["last"][1][:, 0].unflatten(1, (3, -1, _COMPONENTS))
        mixtures[:, 1], mixtures[:, 2] = torch.linspace(-0.5, 0.5, _COMPONENTS), -0.075
        return weights.numpy()

    def log_density(self, weights: Tensor, inputs: Inputs) -> Tensor:
        layers = self.layers(weights)
        state = layers.state(inputs.features)
        mean, log_sd, log_rest, slopes = layers.through("normal", state).split(self._sizes, 1)
        log_sd, log_rest = log_sd.clamp(*_LOG_SCALES), log_rest.clamp(*_LOG_SCALES)
        standard = inputs.only_present((inputs.values - mean) * (-log_sd).exp())
        white = (standard - self._gather @ (slopes * (self._spread @ standard))) * (-log_rest).exp()
        white = inputs.only_present(white)
        value, opening = layers.through(
            "joining", torch.cat([state, standard.asinh(), white.asinh()], 1)
        ).chunk(2, 1)
        mixtures = layers.through("last", layers.gated("joined", (value + 1) * silu(opening)))
        logits, centres, log_scales = mixtures.unflatten(1, (3, -1, _COMPONENTS)).unbind(1)
        log_scales = log_scales.clamp(*_LOG_SCALES)
        sharpness, log_unit = (-log_scales).exp(), (log_sd + log_rest)[:, :, None]
        z = (white[:, :, None] - centres) * sharpness
        logs = -z.square() / 2 - log_scales - log_unit - math.log(2 * math.pi) / 2
        if inputs.low.shape[1]:  # these say how far each value's cell reaches from it
            low, high, unit = inputs.low[:, :, None], inputs.high[:, :, None], sharpness * (-log_unit).exp()
            width = torch.where(high > low, 2 * high.minimum(-low).clamp_min(1e-30), 1)
            logs = log_cell_mass(z + low * unit, z + high * unit, logs + width.log())
        return inputs.only_present((logits.log_softmax(2) + logs).logsumexp(2))
