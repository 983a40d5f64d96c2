"""The paper's adjustment made general: φ* = T⁻¹(T(φ | s) | s_obs), with T a conditional normalising flow."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import vector_to_parameters

from hpcabc.inference.inputs import InputScaling
from hpcabc.inference.linear import LinearFit, fit_linear
from hpcabc.inference.networks.flow_gradient import FlatFlow
from hpcabc.inference.networks.flow_network import FlowNetwork
from hpcabc.inference.networks.flow_training import MOST_JUDGES, train
from hpcabc.inference.networks.torch_setup import checked_device, one_thread
from hpcabc.rows import Array

_INVERTED_ROWS = 4096


@dataclass(frozen=True)
class FlowMap:
    scaling: InputScaling
    linear: LinearFit
    root: Array  # of the linear residuals' covariance
    network: FlowNetwork
    device: str
    residuals: Array

    def _tensors(self, *arrays: Array) -> list[Tensor]:
        return [torch.tensor(array, dtype=torch.float32, device=self.device) for array in arrays]

    def _data(self, parameters: Array, statistics: Array) -> list[Tensor]:
        inputs = self.scaling(statistics)
        return self._tensors(np.linalg.solve(self.root, (parameters - self.linear(inputs)).T).T, inputs)

    def standardise(self, parameters: Array, statistics: Array) -> tuple[Array, Array]:
        with one_thread(), torch.inference_mode():
            found = FlatFlow(self.network)(*self._data(parameters, statistics))
        latent, log_determinant = (part.cpu().numpy().astype(float) for part in found)
        return latent, log_determinant - np.log(np.diag(self.root)).sum()

    def place(self, residuals: Array, statistics: Array) -> Array:
        inputs = self.scaling(statistics)
        with one_thread(), torch.inference_mode():
            latent, seen = self._tensors(residuals, inputs)
            context = self.network.summary(seen).expand(len(latent), -1)
            batches = zip(latent.split(_INVERTED_ROWS), context.split(_INVERTED_ROWS), strict=True)
            values = torch.cat([self.network.flow(given).inv(part) for part, given in batches]).cpu().numpy()
        return self.linear(inputs) + values @ self.root.T

    def at_rows(self, parameters: Array, statistics: Array) -> "FlowMap":
        """The same map, with the residuals of these rows."""
        return replace(self, residuals=self.standardise(parameters, statistics)[0])

    def trained(
        self,
        parameters: Array,
        statistics: Array,
        weights: Array,
        held_out: Array,
        effort: float,
        rng: np.random.Generator,
        *,
        refining: bool = False,
    ) -> "FlowMap":
        """A copy after more training. The rows that the mask `held_out` marks only decide when to stop."""
        data = self._data(parameters, statistics)
        with one_thread():
            best = train(self.network, data, weights, held_out, effort, refining, rng)
        network = copy.deepcopy(self.network)
        vector_to_parameters(best.clone(), network.parameters())
        return replace(self, network=network)


def start_flow(
    parameters: Array, statistics: Array, weights: Array, device: str, rng: np.random.Generator
) -> FlowMap:
    """An untrained flow, equal to the ridge regression."""
    scaling = InputScaling.fit(statistics)
    linear = fit_linear(scaling(statistics), parameters, weights, ridge=True)
    covariance = np.atleast_2d(np.cov((parameters - linear.held_out).T, aweights=weights))
    root = np.linalg.cholesky(covariance + 1e-10 * np.diag(parameters.var(axis=0) + 1e-200))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(rng.integers(2**62)))
        network = FlowNetwork(parameters.shape[1], statistics.shape[1]).to(checked_device(device))
    return FlowMap(scaling, linear, root, network, device, np.zeros((0, parameters.shape[1])))


def fit_flow(
    parameters: Array, statistics: Array, weights: Array, device: str, effort: float, rng: np.random.Generator
) -> FlowMap:
    held_out = rng.permutation(len(weights)) < min(MOST_JUDGES, len(weights) * 0.15)
    flow = start_flow(parameters, statistics, weights, device, rng)
    return flow.trained(parameters, statistics, weights, held_out, effort, rng).at_rows(
        parameters, statistics
    )
