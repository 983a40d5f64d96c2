"""Trained mixture networks, for many points that share their statistics.

What the networks make of the statistics is worked out once. So is each later unit, though a point's axes are
filled in one after another.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from hpcabc.densities.inputs import Inputs
from hpcabc.densities.layered import Layers, degrees
from hpcabc.densities.mixture_network import COMPONENTS, WIDTH, Components, MixtureNetworks
from hpcabc.rows import Array
from hpcabc.torch_setup import evaluating


class _AxisLayers(NamedTuple):
    """The units that first serve an axis, and its outputs."""

    units: slice
    layers: Layers


class TrainedNetworks:
    def __init__(self, networks: MixtureNetworks, weights: Array) -> None:
        self.networks, self._weights = networks, weights
        self._layers = networks.layers(networks.tensor(weights))
        self.degree = degrees(WIDTH, len(networks.axes))
        self.of_axes = list(map(self._of_axis, range(len(networks.axes))))

    def _of_axis(self, place: int) -> _AxisLayers:
        start, stop = (int((self.degree < limit).sum()) for limit in (place, place + 1))
        units, outputs = torch.arange(start, stop), (self.networks.of_output == place).nonzero()[:, 0]
        parts = {
            "last joining": (None, units),
            "last joined": (stop, torch.cat([units, len(self.degree) + units])),
            "last": (WIDTH + stop, outputs),
        }
        own = {
            name: (self._layers[name][0][:, :inputs, columns], self._layers[name][1][:, :, columns])
            for name, (inputs, columns) in parts.items()
        }
        return _AxisLayers(slice(start, stop), Layers(own))

    @evaluating()
    def states(self, features: Array) -> Tensor:
        """Members by units by rows of features."""
        return self._layers.state(self.networks.tensor(features).T.expand(len(self._weights), -1, -1))

    def gathered(self, states: Tensor, owners: Array) -> Tensor:
        """For points, which are members by places. `owners` has the row of each one's statistics."""
        index = torch.as_tensor(owners, device=states.device)[:, None].expand(-1, WIDTH, -1)
        return states.gather(2, index) if states.shape[2] > 1 else states.expand(index.shape)

    def log_prob(self, states: Tensor, owners: Array, members: Array, inputs: Inputs) -> Array:
        def find(_: Tensor, rows: Inputs, index: Array) -> Tensor:
            return self.networks.log_density_at(self._layers, self.gathered(states, owners[index]), rows).sum(
                1
            )

        return self.networks.evaluate(find, self._weights[:, :0], members, inputs)


class AxisByAxis:
    """Points, members by places, whose axes are filled in in turn. Use it in torch's inference mode."""

    def __init__(self, trained: TrainedNetworks, states: Tensor, owners: Array) -> None:
        self._trained, (members, places), axes = trained, owners.shape, trained.networks.axes
        ends = np.cumsum([WIDTH, *(axis.input_count for axis in axes)]).tolist()
        self._rows = [[*range(ends[at], ends[at + 1]), ends[-1] + at] for at in range(len(axes))]
        self._seen = states.new_zeros(members, ends[-1] + len(axes), places)
        self._joined = states.new_empty(members, len(trained.degree), places)
        self._hidden = states.new_empty(members, WIDTH + len(trained.degree), places)
        self._seen[:, :WIDTH] = self._hidden[:, :WIDTH] = trained.gathered(states, owners)

    def _components(self, place: int) -> Components:
        units, layers = self._trained.of_axes[place]
        if units.stop > units.start:
            self._joined[:, units] = joined = silu(layers.through("last joining", self._seen))
            value, opening = layers.through("last joined", self._joined[:, : units.stop]).chunk(2, dim=1)
            self._hidden[:, WIDTH:][:, units] = torch.addcmul(joined, value, silu(opening))
        outputs = layers.through("last", self._hidden[:, : WIDTH + units.stop])
        return Components.of(*outputs.tensor_split([3 * COMPONENTS], dim=1))

    def values(self, place: int, levels: Array, bounds: Array, origins: Array, *, in_order: bool) -> Array:
        """From the `origins`, in the axis's unit. If they are `in_order`, they are the levels' quantiles."""
        networks = self._trained.networks
        distribution = networks.distribution(place, self._components(place), networks.tensor(bounds), origins)
        find = distribution.quantiles if in_order else distribution.draws
        found = find(networks.tensor(levels)).cpu().numpy().astype(float)
        # The level's last digits add those that float32 lacks, or some of many draws would be equal.
        return found + (np.abs(found) + 1e-3) * 2**-22 * (levels * 2**24 % 1 - 0.5)

    def fill(self, place: int, inputs: Array) -> None:
        """With what the later axes see of this one: points by inputs."""
        seen = self._trained.networks.tensor(inputs).unflatten(0, (len(self._seen), -1))
        self._seen[:, self._rows[place]] = seen.mT
