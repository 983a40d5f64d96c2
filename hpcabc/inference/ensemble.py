"""Bagged networks with one hidden layer (equations 6 and 7), trained as one batched tensor program."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpcabc import weighted
from hpcabc.inference.linear import fit_linear
from hpcabc.inference.quasi_newton import minimise
from hpcabc.inference.threads import allowed_threads
from hpcabc.inference.torch_setup import checked_device, one_thread
from hpcabc.job.options import FitOptions
from hpcabc.rows import Array

_FOLDS = 5  # each network leaves out one of these, so every row is out of some bags
_MOST_TRAINING_ROWS = 20_000
_MOST_THREADS = 4  # more would only queue for the interpreter
_TILE_VALUES = 200_000  # activations that are worked on at once, to stay in the processor's cache


class Networks:
    """The shapes of an ensemble. Its weights are one tensor, networks by weights.

    The first layer also holds the outputs' biases and their linear terms, so a single matrix
    product serves all networks. Activations are networks by units by rows.
    """

    def __init__(self, inputs: int, outputs: int, options: FitOptions) -> None:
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

    def layers(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        cut = (self.hidden + self.outputs) * self.inputs
        return weights[:, :cut].reshape(-1, self.inputs), weights[:, cut:].reshape(
            self.size, self.outputs, -1
        )

    def pack(self, hidden: Array, linear: Array, second: Array) -> Tensor:
        first = np.concatenate([hidden, linear], axis=1)
        return self.tensor(np.hstack([first.reshape(self.size, -1), second.reshape(self.size, -1)]))

    def forward(self, first: Tensor, second: Tensor, design: Tensor) -> tuple[Tensor, Tensor]:
        """The first layer's activations, and the outputs."""
        layer = (first @ design).view(self.size, self.hidden + self.outputs, -1)
        hidden = layer[:, : self.hidden]
        if self.logistic:
            hidden.sigmoid_()
        else:
            hidden.mul_(2).sigmoid_().mul_(2).sub_(1)  # tanh, whose own kernel is several times slower
        return layer, torch.baddbmm(layer[:, self.hidden :], second, hidden)

    def backward(self, second: Tensor, design: Tensor, layer: Tensor, pull: Tensor) -> Tensor:
        """The gradient, given the loss's gradient `pull` at the outputs. Overwrites `layer`."""
        hidden = layer[:, : self.hidden]
        second_gradient = torch.bmm(pull, hidden.mT)
        through = torch.ops.aten.sigmoid_backward if self.logistic else torch.ops.aten.tanh_backward
        through.grad_input(torch.bmm(second.mT, pull), hidden, grad_input=hidden)
        layer[:, self.hidden :] = pull
        first_gradient = (design @ layer.view(-1, layer.shape[2]).T).T
        return torch.cat([first_gradient.reshape(self.size, -1), second_gradient.view(self.size, -1)], dim=1)


class Loss:
    """Each network's kernel-weighted loss with weight decay, its gradient, and its out-of-bag loss."""

    def __init__(
        self, networks: Networks, inputs: Array, targets: Array, bags: Array, weights: Array, *, softmax: bool
    ) -> None:
        self._networks, self._softmax = networks, softmax
        self._total = float(weights.sum())
        sides = np.stack([bags * weights, ~bags * weights], axis=1) / self._total
        self._tiles = list(
            zip(networks.design(inputs), networks.tiles(targets.T), networks.tiles(sides), strict=True)
        )
        self._threads = min(allowed_threads(), _MOST_THREADS)
        self.helpers = ThreadPoolExecutor(self._threads, initializer=torch.set_num_threads, initargs=(1,))
        self.decay: Tensor | float = 0.0
        self.trainable: Tensor | float = 1.0

    @torch.inference_mode()
    def _over_tiles(self, first: Tensor, second: Tensor, tiles: list[Any]) -> list[tuple[Tensor, Tensor]]:
        networks, terms = self._networks, []
        for design, targets, sides in tiles:
            layer, outputs = networks.forward(first, second, design)
            if self._softmax:
                outputs = outputs.log_softmax(dim=1)
                row_losses = -2 * (outputs * targets).sum(dim=1, keepdim=True)
                errors = outputs.exp_().sub_(targets)
            else:
                errors = outputs.sub_(targets)
                row_losses = (errors * errors).sum(dim=1, keepdim=True)
            gradient = networks.backward(second, design, layer, errors.mul_(sides[:, :1]))
            terms.append(((sides * row_losses).sum(dim=2), gradient))
        return terms

    def __call__(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        layers = self._networks.layers(weights)
        step = -(-len(self._tiles) // self._threads)
        helped = [
            self.helpers.submit(self._over_tiles, *layers, self._tiles[at : at + step])
            for at in range(step, len(self._tiles), step)
        ]
        terms = self._over_tiles(*layers, self._tiles[:step])
        terms += [term for future in helped for term in future.result()]
        losses, gradient = (torch.stack(parts).sum(dim=0) for parts in zip(*terms, strict=True))
        pull = weights * self.decay / self._total
        return (
            (losses[:, 0] + (pull * weights).sum(dim=1)) / 2,
            (gradient + pull) * self.trainable,
            losses[:, 1] / 2,
        )


@dataclass(frozen=True)
class Ensemble:
    networks: Networks
    weights: Tensor
    bags: Array  # networks by training rows: whether the network saw the row
    centre: Array
    spread: Array
    softmax: bool

    def _average(self, inputs: Array, shares: Array) -> Array:
        """Ripley's averaging: of the networks' predictions, never of their weights."""
        first, second = self.networks.layers(self.weights)
        parts = []
        with one_thread():
            for design, share in zip(self.networks.design(inputs), self.networks.tiles(shares), strict=True):
                outputs = self.networks.forward(first, second, design)[1]
                parts.append(
                    ((outputs.softmax(dim=1) if self.softmax else outputs) * share[:, None]).sum(dim=0)
                )
        return self.centre + self.spread * torch.cat(parts, dim=1).T.cpu().numpy()

    def __call__(self, inputs: Array) -> Array:
        return self._average(inputs, np.full((self.networks.size, len(inputs)), 1 / self.networks.size))

    def out_of_bag(self, training_inputs: Array) -> Array:
        """Each row's prediction from the networks that never saw it. In-sample residuals are too small."""
        return self._average(training_inputs, ~self.bags / (~self.bags).sum(axis=0))


def _draw_bags(rows: int, networks: int, rng: np.random.Generator) -> Array:
    folds = min(_FOLDS, networks)
    partitions = [rng.permutation(rows) % folds for _ in range(-(-networks // folds))]
    return np.array([partitions[network // folds] != network % folds for network in range(networks)])


def _training_rows(weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """All rows with weight, or if they are many a sample that favours the heavy ones, reweighted."""
    if np.count_nonzero(weights) <= _MOST_TRAINING_ROWS:
        return np.flatnonzero(weights), weights[weights > 0]
    chance = np.minimum(1, weights * _MOST_TRAINING_ROWS / weights.sum())
    chosen = np.flatnonzero(rng.random(len(weights)) < chance)
    inflated = weights[chosen] / chance[chosen]
    return chosen, inflated / inflated.max()


def _ridge_start(inputs: Array, targets: Array, bag_weights: Array, penalty: float) -> Array:
    """Each network's own linear fit: networks by outputs by (inputs + 1)."""
    design = np.column_stack([inputs, np.ones(len(inputs))])
    ridge = np.diag([*[penalty] * inputs.shape[1], 1e-9])
    weighted_designs = (design.T * weights for weights in bag_weights)
    return np.array([np.linalg.solve(left @ design + ridge, left @ targets).T for left in weighted_designs])


def train_ensemble(
    inputs: Array,
    targets: Array,
    weights: Array,
    options: FitOptions,
    rng: np.random.Generator,
    *,
    softmax: bool = False,
) -> Ensemble:
    """Minimise Σ K (target − g(s))² + λ|w|² in each network; with `softmax`, the deviance of one-hot targets.

    `inputs` are rows by scaled statistics. Each network stops where its out-of-bag loss is least.
    """
    networks = Networks(inputs.shape[1], targets.shape[1], options)
    all_bags = _draw_bags(len(inputs), networks.size, rng)
    rows, weights = _training_rows(weights, rng)
    all_bags[:, np.setdiff1d(np.arange(len(inputs)), rows)] = False
    inputs, targets, bags = inputs[rows], targets[rows], all_bags[:, rows]

    linear = np.zeros((networks.size, networks.outputs, networks.inputs))
    centre, spread, linear_decay = np.zeros(networks.outputs), np.ones(networks.outputs), options.weight_decay
    if softmax:
        linear[:, :, -1] = np.log(weighted.mean(targets, weights) + 1e-6)
    elif options.linear_term:
        # Start from the linear fit, and weigh each output by what that leaves to explain.
        fit = fit_linear(inputs, targets, weights, ridge=True)
        centre, linear_decay = fit.intercept, fit.penalty
        spread = np.maximum(
            weighted.sd(targets - fit.held_out, weights), 1e-3 * weighted.sd(targets, weights)
        )
    else:
        centre, spread = weighted.mean(targets, weights), weighted.sd(targets, weights)
    spread = np.where(spread > 0, spread, 1)
    targets = (targets - centre) / spread
    if options.linear_term and not softmax:
        linear = _ridge_start(inputs, targets, bags * weights, linear_decay)

    hidden = rng.standard_normal((networks.size, networks.hidden, networks.inputs)) / np.sqrt(inputs.shape[1])
    hidden[:, :, -1] = rng.standard_normal(hidden.shape[:2])
    second = 0.01 * rng.standard_normal((networks.size, networks.outputs, networks.hidden))
    is_slope = np.broadcast_to(np.arange(networks.inputs) < inputs.shape[1], linear.shape)
    decay = options.weight_decay
    with one_thread(), torch.inference_mode():
        loss = Loss(networks, inputs, targets, bags, weights, softmax=softmax)
        loss.decay = networks.pack(
            np.full_like(hidden, decay), is_slope * linear_decay, np.full_like(second, decay)
        )
        if not options.linear_term:
            loss.trainable = networks.pack(np.ones_like(hidden), ~is_slope, np.ones_like(second))
        with loss.helpers:
            trained = minimise(loss, networks.pack(hidden, linear, second), options.iterations)
    return Ensemble(networks, trained.clone(), all_bags, centre, spread, softmax)
