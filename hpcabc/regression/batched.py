"""An ensemble of networks with one hidden layer (equation 6) and its loss, as one batched tensor program."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hpcabc.regression.network_options import NetworkOptions
from hpcabc.regression.quasi_newton import minimise
from hpcabc.rows import Array
from hpcabc.threads import allowed_threads
from hpcabc.torch_setup import checked_device, one_thread

_MOST_THREADS = 4  # more would only queue for the interpreter
_TILE_VALUES = 200_000  # activations that are worked on at once, to stay in the processor's cache
_LANES = 8  # a matrix product whose width is a multiple of this is nearly twice as quick
_sigmoid_backward = torch.ops.aten.sigmoid_backward.grad_input


class Layers(NamedTuple):
    """Each is networks by units by what feeds them. The last input is a constant."""

    hidden: Tensor
    linear: Tensor  # from the inputs straight to the outputs, with the outputs' biases
    second: Tensor


class Networks:
    """The shapes of an ensemble. Its weights are one tensor, networks by weights.

    One matrix product serves the first layer of all networks. Activations are networks by units by rows.
    """

    def __init__(self, inputs: int, outputs: int, options: NetworkOptions) -> None:
        self.size, self.hidden, self.outputs = options.networks, options.hidden_units, outputs
        self.inputs = inputs + 1
        self.logistic = options.activation == "logistic"
        self.device = checked_device(options.device)
        self.tile_rows = max(256, _TILE_VALUES // (self.size * (self.hidden + outputs)))

    def tensor(self, values: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float32, device=self.device)

    def tiles(self, values: Array) -> list[Tensor]:
        """Cut along the last axis, which is the rows."""
        count = -(-values.shape[-1] // self.tile_rows)
        count += count % 2 * (count > 1)  # an even number shares out well between threads
        return [tile.contiguous() for tile in self.tensor(values).tensor_split(count, dim=-1)]

    def design(self, inputs: Array) -> list[Tensor]:
        return self.tiles(np.vstack([inputs.T, np.ones(len(inputs))]))

    def pack(self, *layers: Array) -> Tensor:
        return self.tensor(np.hstack([layer.reshape(self.size, -1) for layer in layers]))

    def layers(self, weights: Tensor) -> Layers:
        shapes = [(self.hidden, self.inputs), (self.outputs, self.inputs), (self.outputs, self.hidden)]
        parts = weights.split([units * fed for units, fed in shapes], dim=1)
        return Layers(*(part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)))

    def program(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The two layers' matrices for logistic units, since tanh x = 2 σ(2x) − 1 and σ is far quicker."""
        hidden, linear, second = self.layers(weights)
        if not self.logistic:
            linear = linear.clone()
            linear[:, :, -1] -= second.sum(dim=2)
            hidden, second = 2 * hidden, 2 * second
        return torch.cat([hidden.flatten(0, 1), linear.flatten(0, 1)]), second.contiguous()

    def weights_gradient(self, first: Tensor, second: Tensor) -> Tensor:
        """Carry a gradient back through `program`."""
        hidden, linear = self._parted(first)
        if not self.logistic:
            hidden, second = 2 * hidden, 2 * second - linear[:, :, -1:]
        return torch.cat([hidden.flatten(1), linear.flatten(1), second.flatten(1)], dim=1)

    def _parted(self, first: Tensor) -> tuple[Tensor, Tensor]:
        hidden, linear = first.tensor_split([self.size * self.hidden])
        return hidden.view(self.size, self.hidden, -1), linear.view(self.size, self.outputs, -1)

    def forward(self, first: Tensor, second: Tensor, design: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """All activations, and the parts of them that are the hidden units and the outputs."""
        activations = first @ design
        hidden, outputs = self._parted(activations)
        return activations, hidden.sigmoid_(), outputs.baddbmm_(second, hidden)


class Loss:
    """Each network's kernel-weighted loss with weight decay, its gradient, and its out-of-bag loss."""

    def __init__(
        self, networks: Networks, inputs: Array, targets: Array, bags: Array, weights: Array, *, softmax: bool
    ) -> None:
        self._networks, self._softmax = networks, softmax
        self._total = float(weights.sum())
        sides = networks.tiles(np.stack([bags * weights, ~bags * weights], axis=1) / self._total)
        self._tiles = [
            (
                design,
                pad(design.T, (0, -len(design) % _LANES)).contiguous(),
                wanted,
                side[:, :1].contiguous(),
                side,
            )
            for design, wanted, side in zip(
                networks.design(inputs), networks.tiles(targets.T), sides, strict=True
            )
        ]
        self._threads = min(allowed_threads(), _MOST_THREADS)
        self.helpers = ThreadPoolExecutor(self._threads, initializer=torch.set_num_threads, initargs=(1,))
        self.decay: Tensor | float = 0.0
        self.trainable: Tensor | float = 1.0

    @torch.inference_mode()
    def _over_tiles(self, first: Tensor, second: Tensor, tiles: list[Any]) -> list[tuple[Tensor, ...]]:
        terms: list[tuple[Tensor, ...]] = []
        backwards = second.mT.contiguous()
        for design, transposed, targets, in_bag, sides in tiles:
            activations, hidden, outputs = self._networks.forward(first, second, design)
            if self._softmax:
                logs = outputs.log_softmax(dim=1)
                losses = -2 * logs * targets
                torch.exp(logs, out=outputs).sub_(targets)
            else:
                losses = outputs.sub_(targets) * outputs
            # The activations turn into the gradient with respect to them, in place.
            second_gradient = torch.bmm(outputs.mul_(in_bag), hidden.mT)
            _sigmoid_backward(torch.bmm(backwards, outputs), hidden, grad_input=hidden)
            terms.append((torch.bmm(sides, losses.mT), activations @ transposed, second_gradient))
        return terms

    def __call__(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        program = self._networks.program(weights)
        step = -(-len(self._tiles) // self._threads)
        helped = [
            self.helpers.submit(self._over_tiles, *program, self._tiles[at : at + step])
            for at in range(step, len(self._tiles), step)
        ]
        terms = self._over_tiles(*program, self._tiles[:step])
        terms += [term for future in helped for term in future.result()]
        losses, first, second = (torch.stack(parts).sum(dim=0) for parts in zip(*terms, strict=True))
        in_bag, out_of_bag = losses.sum(dim=2).unbind(1)
        if self._softmax:  # a rare class has too few held-out rows for each network to stop by its own
            out_of_bag = out_of_bag.mean().expand(len(weights))
        pull = weights * self.decay / self._total
        return (
            (in_bag + (pull * weights).sum(dim=1)) / 2,
            (self._networks.weights_gradient(first[:, : self._networks.inputs], second) + pull)
            * self.trainable,
            out_of_bag / 2,
        )


@one_thread()
@torch.inference_mode()
def fit_layers(
    start: tuple[Array, Array, Array],
    inputs: Array,
    targets: Array,
    bags: Array,
    weights: Array,
    options: NetworkOptions,
    linear_decay: float,
    *,
    softmax: bool,
) -> tuple[Array, Array, Array]:
    """`start` and the result have the parts of `Layers`."""
    networks, (hidden, linear, second) = Networks(inputs.shape[1], targets.shape[1], options), start
    loss = Loss(networks, inputs, targets, bags, weights, softmax=softmax)
    is_slope = np.broadcast_to(np.arange(networks.inputs) < inputs.shape[1], linear.shape)
    decay = options.weight_decay
    loss.decay = networks.pack(
        np.full_like(hidden, decay), is_slope * linear_decay, np.full_like(second, decay)
    )
    if not options.linear_term:
        loss.trainable = networks.pack(np.ones_like(hidden), ~is_slope, np.ones_like(second))
    with loss.helpers:
        trained = minimise(loss, networks.pack(*start), options.iterations)
    hidden, linear, second = (layer.cpu().numpy().copy() for layer in networks.layers(trained))
    return hidden, linear, second
