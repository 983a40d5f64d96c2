"""The paper's adjustment made general: φ* = T⁻¹(T(φ | s) | s_obs), with T a conditional normalising flow."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import vector_to_parameters

from hpcabc.densities.flow_gradient import FlatFlow
from hpcabc.densities.flow_network import FlowNetwork
from hpcabc.densities.flow_training import MOST_JUDGES, train
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array
from hpcabc.summaries.scaling import InputScaling
from hpcabc.torch_setup import checked_device, one_thread

_INVERTED_ROWS = 4096


def _tensors(device: str, *arrays: Array) -> list[Tensor]:
    return [torch.tensor(array, dtype=torch.float32, device=device) for array in arrays]


@dataclass(frozen=True)
class FlowMap:
    scaling: InputScaling
    linear: LinearFit
    root: Array  # of the linear residuals' covariance
    network: FlowNetwork
    device: str
    residuals: Array

    def sampling_variance(self, statistics: Array, weights: Array, at: Array) -> SamplingVariance:
        return SamplingVariance.of_slopes(self.scaling(statistics), weights, self.scaling(at), scaled=True)

    def place(self, residuals: Array, statistics: Array) -> Array:
        inputs = self.scaling(statistics)
        with one_thread(), torch.inference_mode():
            latent, seen = _tensors(self.device, residuals, inputs)
            context = self.network.summary(seen).expand(len(latent), -1)
            batches = zip(latent.split(_INVERTED_ROWS), context.split(_INVERTED_ROWS), strict=True)
            values = torch.cat([self.network.flow(given).inv(part) for part, given in batches]).cpu().numpy()
        return self.linear(inputs) + values @ self.root.T


def fit_flow(
    parameters: Array, statistics: Array, weights: Array, device: str, effort: float, rng: np.random.Generator
) -> FlowMap:
    """Training starts from the ridge regression."""
    held_out = rng.permutation(len(weights)) < min(MOST_JUDGES, len(weights) * 0.15)
    scaling = InputScaling.fit(statistics)
    linear = fit_linear(inputs := scaling(statistics), parameters, weights, ridge=True)
    covariance = np.atleast_2d(np.cov((parameters - linear.held_out).T, aweights=weights))
    root = np.linalg.cholesky(covariance + 1e-10 * np.diag(parameters.var(axis=0) + 1e-200))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(rng.integers(2**62)))
        network = FlowNetwork(parameters.shape[1], statistics.shape[1]).to(checked_device(device))
    data = _tensors(device, np.linalg.solve(root, (parameters - linear(inputs)).T).T, inputs)
    with one_thread():
        vector_to_parameters(
            train(network, data, weights, held_out, effort, rng).clone(), network.parameters()
        )
        with torch.inference_mode():
            residuals = FlatFlow(network)(*data)[0].cpu().numpy().astype(float)
    return FlowMap(scaling, linear, root, network, device, residuals)
