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
from hpcabc.densities.inputs import Inputs
from hpcabc.densities.layered import Layered, autoregressive, trunk
from hpcabc.densities.normal import log_cell_mass, mass_between
from hpcabc.rows import Array

COMPONENTS = 6
WIDTH = 32
BLOCKS = 3
_LOG_SCALE_LIMIT = 9.0
_BISECTIONS = 24
_NEVER = -1e4  # the logit of what cannot happen


class Components(NamedTuple):
    """Members by axes by components by rows. `free` has members by levels by rows, for each axis with few."""

    log_shares: Tensor
    centres: Tensor
    log_scales: Tensor
    free: list[Tensor]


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
        of_output = torch.cat(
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

    def components(self, weights: Tensor, features: Tensor, earlier: Tensor) -> Components:
        layers = self.layers(weights)
        mixtures, *free = layers.autoregressive("last", layers.state(features), earlier).split(
            self._sizes, dim=1
        )
        logits, centres, log_scales = mixtures.unflatten(1, (3, -1, COMPONENTS)).unbind(1)
        return Components(
            logits.log_softmax(2), centres, log_scales.clamp(-_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT / 2), free
        )

    def _free_part(self, components: Components, place: int) -> tuple[Tensor, Tensor]:
        """The logit of the share that the free component has, and its log probabilities."""
        logits = components.free[self.few.index(place)]
        share = logits[:, 0] - 2 if self.axes[place].whole else torch.full_like(logits[:, 0], -_NEVER)
        return share, logits[:, 1:].log_softmax(1)

    def log_density(self, weights: Tensor, inputs: Inputs) -> Tensor:
        """Members by axes by rows."""
        components = self.components(weights, inputs.features, inputs.earlier)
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
        for place in self.few:
            share, own = self._free_part(components, place)
            own = own.gather(1, inputs.levels[:, place, None].long())[:, 0]
            logsigmoid = torch.nn.functional.logsigmoid
            columns[place] = torch.logaddexp(columns[place] + logsigmoid(-share), own + logsigmoid(share))
        return torch.stack(columns, 1)

    def _distribution(
        self, components: Components, rows: Inputs, place: int, origins: Array
    ) -> Callable[[Tensor], Tensor]:
        """Of one axis. A value with a probability of its own fills its unit cell evenly."""
        axis, shares = self.axes[place], components.log_shares[:, place].exp()
        centres, sharpness = components.centres[:, place], (-components.log_scales[:, place]).exp()
        start = (rows.low[:, place, None] - centres) * sharpness

        def mass(values: Tensor) -> Tensor:
            return (mass_between(start, (values[:, None] - centres) * sharpness) * shares).sum(1)

        whole = mass(rows.high[:, place]).clamp_min(1e-30)
        if axis.levels is None:
            return lambda values: mass(values) / whole
        share, own = self._free_part(components, place)
        free = share.sigmoid()[:, None] * own.exp()
        cells = self.tensor(axis.warp(axis.levels) - 0.5)[:, None] - self.tensor(origins)[:, None]

        def distribution(values: Tensor) -> Tensor:
            filled = (values[:, None] * self.units[place] - cells).clamp(0, 1)
            return (free * filled).sum(1) + (1 - free.sum(1)) * (mass(values) / whole)

        return distribution

    def levels(self, weights: Array, members: Array, inputs: Inputs, origins: Array, within: Array) -> Array:
        """Where each value lies in its distribution. A discrete one lies so far `within` its probability."""

        def find(weights: Tensor, rows: Inputs, index: Array) -> Tensor:
            components, found = self.components(weights, rows.features, rows.earlier), []
            for place, axis in enumerate(self.axes):
                below = self._distribution(components, rows, place, origins[index, place])
                values, half = rows.values[:, place], axis.discrete / self.units[place] / 2
                found.append(
                    below(values - half).lerp(below(values + half), self.tensor(within[index, place]))
                )
            return torch.stack(found, 2)

        return self.evaluate(find, weights, members, inputs)

    def quantiles(
        self, weights: Array, members: Array, inputs: Inputs, origins: Array, place: int, levels: Array
    ) -> Array:
        """Of one axis, given the axes before it."""

        def bisect(weights: Tensor, rows: Inputs, index: Array) -> Tensor:
            components = self.components(weights, rows.features, rows.earlier)
            wanted = self.tensor(levels[index])
            below = self._distribution(components, rows, place, origins[index, place])
            low, high = rows.low[:, place], rows.high[:, place]
            if self.axes[place].levels is None:
                centres = components.centres[:, place].clamp(low[:, None], high[:, None])
                reach = 6 * components.log_scales[:, place].exp()
                low, high = low.maximum((centres - reach).amin(1)), high.minimum((centres + reach).amax(1))
            for _ in range(_BISECTIONS):
                short = below(middle := (low + high) / 2) < wanted
                low, high = middle.where(short, low), high.where(short, middle)
            return torch.stack([low, high], 2)

        # The level's last digits place it within the last bracket, or some of many draws would be equal.
        low, high = self.evaluate(bisect, weights, members, inputs).T
        return origins[:, place] + self.units[place] * (low + (high - low) * (levels * 2**_BISECTIONS % 1))
