"""Ensembles of deep networks whose weights are one tensor, members by weights, so that they train as one."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from hpcabc.densities.inputs import AnyInputs
from hpcabc.rows import Array, split
from hpcabc.torch_setup import checked_device, evaluating

_ROWS_AT_ONCE = 8000  # of all members together
_RECORDS_AT_ONCE, _VALUES_AT_ONCE = 12_000, 100_000
_UNITS_PER_AXIS, _MOST_UNITS = 12, 128  # with no limit, the weights would grow as the square of the axes


def dense(inputs: int, outputs: int) -> Tensor:
    return torch.ones(inputs, outputs, dtype=torch.bool)


def trunk(features: int, width: int, blocks: int) -> dict[str, Tensor]:
    """The layers of `Layers.state`."""
    return {
        "first": dense(features, width),
        **{f"block{at}": dense(width, 2 * width) for at in range(blocks)},
    }


def degrees(width: int, axes: int) -> Tensor:
    """Of the units, in rising order. One of degree k sees the axes before k, and serves the rest."""
    units = max(width, min(_MOST_UNITS, _UNITS_PER_AXIS * axes)) * (axes > 1)
    return 1 + torch.arange(units) * (axes - 1) // max(1, units)


def autoregressive(name: str, width: int, of_input: Tensor, of_output: Tensor) -> dict[str, Tensor]:
    """The layers of `Layers.autoregressive`, from the axis that each input and each output belongs to."""
    degree = degrees(width, int(of_output.max()) + 1)
    return {
        f"{name} joining": torch.cat([dense(width, len(degree)), of_input[:, None] < degree]),
        f"{name} joined": (degree[:, None] <= degree).repeat(1, 2),
        name: torch.cat([dense(width, len(of_output)), degree[:, None] <= of_output]),
    }


class Layers(dict[str, tuple[Tensor, Tensor]]):
    """Each layer's matrix and biases, by name."""

    def through(self, name: str, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self[name][1].mT, self[name][0].mT, inputs)

    def gated(self, name: str, state: Tensor) -> Tensor:
        value, opening = self.through(name, state).chunk(2, dim=1)
        return torch.addcmul(state, value, silu(opening))

    def state(self, features: Tensor) -> Tensor:
        state = self.through("first", features)
        for name in self:
            if name.startswith("block"):
                state = self.gated(name, state)
        return state * state.square().mean(1, keepdim=True).add(1).mul(0.5).rsqrt()

    def autoregressive(self, name: str, state: Tensor, earlier: Tensor) -> Tensor:
        """Each axis's outputs depend on the state, and on the axes before it."""
        if self[f"{name} joined"][0].numel():
            joined = silu(self.through(f"{name} joining", torch.cat([state, earlier], dim=1)))
            state = torch.cat([state, self.gated(f"{name} joined", joined)], dim=1)
        return self.through(name, state)


def as_matrices(weights: Tensor, shapes: list[tuple[int, int]]) -> list[Tensor]:
    parts = weights.split([rows * columns for rows, columns in shapes], dim=1)
    return [part.view(len(weights), *shape) for part, shape in zip(parts, shapes, strict=True)]


def by_member(members: Array, count: int) -> tuple[Array, Array]:
    """Members by places: the rows of each, filled up with row 0; and which places are real."""
    sizes = np.bincount(members, minlength=count)
    real = np.arange(sizes.max()) < sizes[:, None]
    index = np.zeros(real.shape, int)
    index[real] = np.argsort(members, kind="stable")
    return index, real


class Packed:
    """Inputs side by side, so that a batch is gathered in one operation."""

    def __init__(self, inputs: AnyInputs, device: torch.device) -> None:
        self._kind, self._all = type(inputs), torch.tensor(np.hstack(inputs), device=device)
        self._widths = [part.shape[1] for part in inputs]

    def __getitem__(self, index: Array) -> Any:
        """`index` is members by rows."""
        rows = self._all.index_select(0, torch.as_tensor(index.ravel(), device=self._all.device))
        return self._kind(*rows.unflatten(0, index.shape).mT.contiguous().split(self._widths, 1))


class Layered:
    turned_sides = 1  # of each layer, by the optimiser. The second pays only with large batches.

    def __init__(self, connections: dict[str, Tensor], device: str) -> None:
        """For each layer, a mask of inputs by outputs."""
        self._names, self.device = list(connections), checked_device(device)
        self.matrices = [(len(mask) + 1, mask.shape[1]) for mask in connections.values()]  # with their biases
        masks = [part for mask in connections.values() for part in (mask, dense(1, mask.shape[1]))]
        self._shapes = [mask.shape for mask in masks]
        self.mask = torch.cat([mask.flatten() for mask in masks]).to(self.device, torch.float32)
        decaying = [mask.flatten() * (at % 2 == 0) for at, mask in enumerate(masks)]
        self.decaying = torch.cat(decaying).to(self.mask)

    def tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.device)

    def layers(self, weights: Tensor) -> Layers:
        parts = weights.split([shape.numel() for shape in self._shapes], dim=1)
        views = [part.view(len(weights), *shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return Layers(zip(self._names, zip(views[::2], views[1::2], strict=True), strict=True))

    def with_biases(self, weights: Tensor) -> dict[str, Tensor]:
        """Each layer as one matrix."""
        return dict(zip(self._names, as_matrices(weights, self.matrices), strict=True))

    def random_weights(self, members: int, rng: np.random.Generator, silent: Collection[str]) -> Tensor:
        """On the processor. The `silent` layers give zero."""
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        weights = torch.randn(members, len(self.mask), generator=generator)
        for name, (matrix, bias) in self.layers(weights).items():
            matrix *= 0 if name in silent else max(1, matrix.shape[1]) ** -0.5
            bias *= 0 if name in silent else 0.3
        return weights * self.mask.cpu()

    def records_in(self, inputs: Any) -> int:
        """Of each row."""
        return 1

    def _rows_at_once(self, inputs: AnyInputs) -> int:
        limits = _RECORDS_AT_ONCE // self.records_in(inputs), _VALUES_AT_ONCE // inputs.values.shape[1]
        return min(_ROWS_AT_ONCE, 1 + min(limits))

    def log_density(self, weights: Tensor, inputs: Any) -> Tensor:
        """Members by axes by rows."""
        raise NotImplementedError

    def gradient_at(self, weights: Tensor) -> Callable[[Any], Tensor]:
        """From a batch to the gradient of its summed log density. The weights may change in place."""
        weights = weights.detach().requires_grad_()
        return lambda batch: torch.autograd.grad(self.log_density(weights, batch).sum(), weights)[0]

    @evaluating()
    def evaluate(
        self,
        function: Callable[[Tensor, Any, Array], Tensor],
        weights: Array,
        members: Array,
        inputs: AnyInputs,
    ) -> Array:
        """For each row, by the member that is named for it. `function` also gets the rows' positions."""
        tensor, packed, parts = self.tensor(weights), Packed(inputs, self.device), []
        for start, stop in split((0, len(members)), self._rows_at_once(inputs)):
            index, real = by_member(members[start:stop], len(weights))
            found = function(tensor, packed[start + index], start + index).cpu().numpy()[real]
            parts.append(found[np.argsort(index[real])])
        return np.concatenate(parts).astype(float)

    def log_prob(self, weights: Array, members: Array, inputs: AnyInputs) -> Array:
        return self.evaluate(
            lambda own, rows, _: self.log_density(own, rows).sum(1), weights, members, inputs
        )

    @evaluating()
    def by_all(self, function: Callable[[Tensor, Any], Tensor], weights: Array, inputs: AnyInputs) -> Array:
        """Members by rows. Any of the inputs but the features may be one row, for all."""
        tensor, whole, parts = self.tensor(weights), list(map(self.tensor, inputs)), []
        for span in split((0, len(whole[0])), max(1, self._rows_at_once(inputs) // len(weights))):
            rows = (part if len(part) == 1 else part[slice(*span)] for part in whole)
            shared = type(inputs)(*(part.T.contiguous().expand(len(weights), -1, -1) for part in rows))
            parts.append(function(tensor, shared))
        return torch.cat(parts, 1).nan_to_num(-1e12, -1e12, -1e12).cpu().numpy().astype(float)

    def log_prob_by_all(self, weights: Array, inputs: AnyInputs) -> Array:
        return self.by_all(lambda own, rows: self.log_density(own, rows).sum(1), weights, inputs)
