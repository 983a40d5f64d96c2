"""A bagged, learned likelihood. Each member is a task of its own."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hpcabc.densities.axes import Axis, Sample
from hpcabc.densities.layered import Inputs
from hpcabc.densities.likelihood_network import LikelihoodNetworks
from hpcabc.densities.training import Portion, Schedule, TrainingData, train
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.rows import Array, scramble
from hpcabc.summaries.smoothing import Smoothing
from hpcabc.tasks import Runner, Stream
from hpcabc.torch_setup import checked_device, one_thread

_FOLDS = 8  # each member leaves out one
_LINEAR_ROWS = 20_000
_ROWS, _STEPS, _BATCH = 100_000, 4000, 512  # a table of so many rows gets so many steps, of this batch
_ROWS_AT_ONCE = 2000


def leaving_out(rows: Array) -> Array:
    """The member that leaves each row out, if there are so many."""
    return (scramble(rows ^ (0x1555 << 48)) % _FOLDS).astype(int)


def _schedule(rows: int, effort: float, members: int) -> Schedule:
    share = rows / _ROWS
    steps = max(40, round(_STEPS * effort * share ** (0.5 if share < 1 else 0.25)))
    batch = round(np.clip(_BATCH * share**0.3, 64, 1024))
    return Schedule(steps, batch, 0.012, min(0.3, 0.02 / share**0.7), members)


@dataclass(frozen=True)
class LearnedLikelihood:
    space: ParameterSpace
    axes: list[Axis]
    scales: list[tuple[float, float]]  # each axis's centre and spread
    smoothing: Smoothing
    line: LinearFit
    errors: Array
    networks: LikelihoodNetworks
    weights: Tensor

    @staticmethod
    def start(
        space: ParameterSpace,
        axes: list[Axis],
        sample: Sample,
        smoothing: Smoothing,
        device: str,
        rng: np.random.Generator,
        members: int,
    ) -> "LearnedLikelihood":
        """Untrained, it is close to a linear fit. `sample` is random rows in random order."""
        parameters, few = (
            sample.parameters[:_LINEAR_ROWS],
            smoothing(sample.statistics[:_LINEAR_ROWS], rng)[0],
        )
        warped = [axis.warp(space.columns(parameters)[axis.name]) for axis in axes]
        scales = [(float(one.mean()), float(one.std()) or 1.0) for one in warped]
        features = _features(space, axes, scales, parameters)
        line = fit_linear(features, few, np.ones(len(few)), ridge=True)
        errors = np.maximum((few - line.held_out).std(axis=0), 1e-5 * few.std(axis=0))
        covariance = np.atleast_2d(np.cov(((few - line.held_out) / errors).T)) + 1e-6 * np.eye(len(errors))
        networks = LikelihoodNetworks(features.shape[1], len(errors), checked_device(device))
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        weights = torch.cat([networks.start(covariance, generator) for _ in range(members)])
        line = replace(line, held_out=few[:0])
        return LearnedLikelihood(space, axes, scales, smoothing, line, errors, networks, weights)

    def _portion(self, sample: Sample, rng: np.random.Generator) -> Portion:
        features = _features(self.space, self.axes, self.scales, sample.parameters)
        data = self._inputs(features, *self.smoothing(sample.statistics, rng))
        return Portion(data, np.ones(len(features)), leaving_out(sample.rows))

    def trained(
        self,
        sample: Sample,
        stream: Stream | None,
        effort: float,
        rng: np.random.Generator,
        run: Runner,
        rate: float = 0.012,
    ) -> "LearnedLikelihood":
        schedule = replace(
            _schedule(stream.rows if stream else len(sample.rows), effort, len(self.weights)), rate=rate
        )
        data = TrainingData(self._portion(sample, rng), stream, self._portion)
        return replace(self, weights=train(self.networks, self.weights, data, schedule, rng, run)[0])

    def _tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.weights.device)

    def _inputs(self, features: Array, values: Array, low: Array, high: Array) -> Inputs:
        none = self._tensor(features[:, :0])
        residuals = ((values - self.line(features)) / self.errors).clip(-1e6, 1e6)
        cells = (
            self._tensor(np.broadcast_to(one / self.errors, residuals.shape)) if one.size else none
            for one in (low, high)
        )
        return Inputs(self._tensor(features), none, self._tensor(residuals), next(cells), next(cells), none)

    def __call__(self, parameters: Array, statistics: Array) -> Array:
        """The log likelihood, up to a constant: members by rows. The statistics are one row, or one each."""
        values = self.smoothing(np.atleast_2d(statistics))
        data, parts = self._inputs(_features(self.space, self.axes, self.scales, parameters), *values), []
        with one_thread(), torch.inference_mode():
            for rows in zip(*(part.split(_ROWS_AT_ONCE) for part in data), strict=True):
                shared = Inputs(*(part.T.contiguous().expand(len(self.weights), -1, -1) for part in rows))
                parts.append(self.networks.log_density(self.weights, shared).sum(1))
        return torch.cat(parts, 1).nan_to_num(-1e12, -1e12, -1e12).cpu().numpy().astype(float)


def _features(
    space: ParameterSpace, axes: list[Axis], scales: list[tuple[float, float]], parameters: Array
) -> Array:
    columns = space.columns(parameters)
    return np.hstack(
        [axis.as_input(columns[axis.name], *scale) for axis, scale in zip(axes, scales, strict=True)]
    )
