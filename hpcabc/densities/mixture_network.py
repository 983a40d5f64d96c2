"""An ensemble of autoregressive mixture networks, as one batched tensor program.

Each parameter, given the statistics and the parameters before it, is a mixture of normals that is cut to
its bounds. A whole number has the mass of its unit cell. One with few values, or a category, has a further
component in which every value has a probability of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpcabc.densities.axes import Axis
from hpcabc.densities.axis_distribution import AxisDistribution
from hpcabc.densities.backpropagation import Backpropagation
from hpcabc.densities.inputs import Inputs
from hpcabc.densities.layered import Layered, Layers, autoregressive, trunk
from hpcabc.densities.normal import log_cell_mass, mass_between
from hpcabc.rows import Array

COMPONENTS = 6
WIDTH = 32
BLOCKS = 3
_LOG_SCALE_LIMIT = 9.0
_FARTHEST = 12.0  # standard deviations. Beyond, a normal has no mass, and its functions are far slower.
_NEVER = -1e4  # the logit of what cannot happen


class Components(NamedTuple):
    """Members by axes by components by rows. `free` has members by levels by rows, for each axis with few."""

    log_shares: Tensor
    centres: Tensor
    log_scales: Tensor
    free: list[Tensor]

    @staticmethod
    def of(mixtures: Tensor, *free: Tensor) -> "Components":
        logits, centres, log_scales = mixtures.unflatten(1, (3, -1, COMPONENTS)).unbind(1)
        log_scales = log_scales.clamp(-_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT / 2)
        return Components(logits.log_softmax(2), centres, log_scales, list(free))


def _free_part(axis: Axis, logits: Tensor) -> tuple[Tensor, Tensor]:
    """The logit of the share that the free component has, and its log probabilities."""
    share = logits[:, 0] - 2 if axis.whole else torch.full_like(logits[:, 0], -_NEVER)
    return share, logits[:, 1:].log_softmax(1)


def _by_points(values: Tensor) -> Tensor:
    """From members by something by rows, to something by points."""
    return values.transpose(0, 1).flatten(1)


class MixtureNetworks(Layered):
    def __init__(self, features: int, axes: list[Axis], units: list[float], device: str) -> None:
        """The values of each axis come in its unit."""
        self.axes, self.units, count = axes, units, len(axes)
        self.few = [place for place, axis in enumerate(axes) if axis.levels is not None]
        self._bounded = any(axis.bounded for axis in axes)
        self._sizes = [3 * COMPONENTS * count, *(axes[place].level_count + 1 for place in self.few)]
        of_input = torch.tensor(
            [place for place, axis in enumerate(axes) for _ in range(axis.input_count)] + [*range(count)]
        )
        of_output = torch.arange(count).repeat_interleave(COMPONENTS).repeat(3)
        self.of_output = of_output = torch.cat(
            [
                of_output,
                *(torch.full((size,), at) for at, size in zip(self.few, self._sizes[1:], strict=True)),
            ]
        )
        super().__init__(
            trunk(features, WIDTH, BLOCKS) | autoregressive("last", WIDTH, of_input, of_output), device
        )
        self.cells = self.tensor(np.divide([axis.whole for axis in axes], self.units))[:, None, None]

    def start(self, members: int, rng: np.random.Generator) -> Array:
        """Weights at which every member is close to the linear fit, with normal residuals."""
        weights = self.random_weights(members, rng, ["last"])
        mixtures = self.layers(weights)["last"][1][:, 0, : self._sizes[0]].unflatten(1, (3, -1, COMPONENTS))
        mixtures[:, 1], mixtures[:, 2] = torch.linspace(-0.7, 0.7, COMPONENTS), -0.13
        return weights.numpy()

    def _components(self, layers: Layers, state: Tensor, earlier: Tensor) -> Components:
        return Components.of(*layers.autoregressive("last", state, earlier).split(self._sizes, dim=1))

    def log_density(self, weights: Tensor, inputs: Inputs) -> Tensor:
        layers = self.layers(weights)
        return self.log_density_at(layers, layers.state(inputs.features), inputs)

    def log_density_at(self, layers: Layers, state: Tensor, inputs: Inputs) -> Tensor:
        """Members by axes by rows. The `state` is what the networks have made of the statistics."""
        return self._log_density_under(self._components(layers, state, inputs.earlier), inputs)

    def _log_density_under(self, components: Components, inputs: Inputs) -> Tensor:
        sharpness = (-components.log_scales).exp()
        z = (inputs.values[:, :, None] - components.centres) * sharpness
        logs = -z.square() / 2 - components.log_scales - math.log(2 * math.pi) / 2
        if any(axis.whole for axis in self.axes):
            half = self.cells * sharpness / 2
            logs = log_cell_mass(z - half, z + half, logs + torch.where(self.cells > 0, self.cells, 1).log())
        found = (logs + components.log_shares).logsumexp(2)
        if self._bounded:
            edges = (
                (edge[:, :, None] - components.centres) * sharpness for edge in (inputs.low, inputs.high)
            )
            found = found - (mass_between(*edges) * components.log_shares.exp()).sum(2).clamp_min(1e-20).log()
        if not self.few:
            return found
        columns = list(found.unbind(1))
        for place, logits in zip(self.few, components.free, strict=True):
            share, own = _free_part(self.axes[place], logits)
            own = own.gather(1, inputs.levels[:, place, None].long())[:, 0]
            logsigmoid = torch.nn.functional.logsigmoid
            columns[place] = torch.logaddexp(columns[place] + logsigmoid(-share), own + logsigmoid(share))
        return torch.stack(columns, 1)

    def _continuous_gradient(self, outputs: Tensor, inputs: Inputs) -> Tensor:
        logits, centres, unlimited = outputs.unflatten(1, (3, -1, COMPONENTS)).unbind(1)
        log_scales = unlimited.clamp(-_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT / 2)
        sharpness, shares = log_scales.neg().exp_(), logits.softmax(2)
        z = (inputs.values[:, :, None] - centres).mul_(sharpness)
        # How far each component accounts for the value.
        parts = (logits - log_scales).addcmul_(z, z, value=-0.5).softmax(2)
        by_centres = parts * z
        by_scales = (by_centres * z).sub_(parts)
        if self._bounded:
            edges = torch.stack([inputs.low, inputs.high])[:, :, :, None] - centres
            edges.mul_(sharpness).clamp_(-_FARTHEST, _FARTHEST)
            inside = mass_between(*edges).mul_(shares)
            total = inside.sum(2, keepdim=True).clamp_min_(1e-20)
            heights = (edges * edges).mul_(-0.5).exp_().mul_(shares.div_(total * math.sqrt(2 * math.pi)))
            by_centres -= torch.sub(*heights)
            by_scales -= torch.sub(*heights.mul_(edges))
            shares = inside.div_(total)
        by_scales *= log_scales == unlimited
        return torch.cat([parts.sub_(shares), by_centres.mul_(sharpness), by_scales], dim=1).flatten(1, 2)

    def _outputs_gradient(self, outputs: Tensor, inputs: Inputs) -> Tensor:
        if not any(axis.discrete for axis in self.axes):
            return self._continuous_gradient(outputs, inputs)
        components = Components.of(*outputs.requires_grad_().split(self._sizes, dim=1))
        return torch.autograd.grad(self._log_density_under(components, inputs).sum(), outputs)[0]

    def gradient_at(self, weights: Tensor) -> Callable[[Inputs], Tensor]:
        layers = Backpropagation(self.with_biases(weights))

        def gradient(batch: Inputs) -> Tensor:
            outputs = layers.autoregressive("last", layers.state(batch.features), batch.earlier)
            layers.state_back(layers.autoregressive_back("last", self._outputs_gradient(outputs, batch)))
            return layers.gradient

        return gradient

    def distribution(
        self, place: int, components: Components, bounds: Tensor, origins: Array
    ) -> AxisDistribution:
        """Of one axis, from just its own components. `origins` are what each point is measured from."""
        axis, unit = self.axes[place], self.units[place]
        log_shares, centres, log_scales = (_by_points(part[:, 0]) for part in components[:3])
        found = AxisDistribution.of(log_shares, centres, log_scales, bounds)
        if axis.levels is None:
            return found
        share, own = _free_part(axis, components.free[0])
        starts = self.tensor((axis.warp(axis.levels)[:, None] - 0.5 - origins) / unit)
        return found.with_values(_by_points(share.sigmoid()[:, None] * own.exp()), starts, 1 / unit)

    def levels(self, weights: Array, members: Array, inputs: Inputs, origins: Array, within: Array) -> Array:
        """Where each value lies in its distribution. A discrete one lies so far `within` its probability."""

        def find(weights: Tensor, rows: Inputs, index: Array) -> Tensor:
            layers, found = self.layers(weights), []
            *normals, free = self._components(layers, layers.state(rows.features), rows.earlier)
            for place, axis in enumerate(self.axes):
                log_shares, centres, log_scales = (part[:, place, None] for part in normals)
                its = [free[self.few.index(place)]] if place in self.few else []
                own = Components(log_shares, centres, log_scales, its)
                bounds = torch.stack([rows.low[:, place].flatten(), rows.high[:, place].flatten()])
                distribution = self.distribution(place, own, bounds, origins[index.ravel(), place])
                values, half = rows.values[:, place].flatten(), axis.discrete / self.units[place] / 2
                level = distribution.at(values - half)[0]
                if half:
                    level.lerp_(distribution.at(values + half)[0], self.tensor(within[index.ravel(), place]))
                found.append(level.view(index.shape))
            return torch.stack(found, 2)

        return self.evaluate(find, weights, members, inputs)
