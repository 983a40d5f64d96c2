"""A `FlowNetwork`'s loss and gradient, written out by hand: autograd spends most of a step on bookkeeping.

Inside, tensors are features by rows, so that every small operation runs along the rows. Each piece returns
its result, and a function that carries a gradient back through it.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu
from torch.nn.utils import parameters_to_vector

from hpcabc.densities.flow_network import BINS, BOUND, LEAST_SLOPE, NORM_EPSILON, FlowNetwork

_SOFTNESS = -1 / math.log(LEAST_SLOPE)  # zuko limits a log slope u to u / (1 + |u| softness)
_EVALUATED_ROWS = 1024
_silu_backward = torch.ops.aten.silu_backward.default

Back = Callable[[Tensor], Any]


class _Linear:
    """A layer, as views into the flat weights and the flat gradient."""

    def __init__(self, layer: Any, views: dict[Tensor, tuple[Tensor, Tensor]]) -> None:
        self._weight, self._weight_gradient = views[layer.weight]
        bias, self._bias_gradient = views[layer.bias]
        self._bias, self._transposed = bias[:, None], self._weight.T

    def __call__(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self._bias, self._weight, inputs)

    def learn(self, inputs: Tensor, pull: Tensor) -> None:
        torch.mm(pull, inputs.T, out=self._weight_gradient)
        torch.sum(pull, 1, out=self._bias_gradient)

    def back(self, inputs: Tensor, pull: Tensor) -> Tensor:
        self.learn(inputs, pull)
        return self._transposed @ pull


def _summary(layers: list[_Linear], inputs: Tensor) -> tuple[Tensor, Back]:
    first, *gates, last = layers
    state, steps = first(inputs), []
    for gate in gates:
        value, opening = gate(state).chunk(2)
        opened = silu(opening)
        steps.append((gate, state, value, opening, opened))
        state = torch.addcmul(state, value, opened)
    gain = (state * state).mean(0).add_(NORM_EPSILON).rsqrt_()
    normed = state * gain

    def back(pull: Tensor) -> None:
        pull = last.back(normed, pull)
        pull = pull.addcmul_(normed, (pull * normed).mean(0), value=-1).mul_(gain)
        for gate, state, value, opening, opened in reversed(steps):
            pull += gate.back(state, torch.cat([pull * opened, _silu_backward(pull * value, opening)]))
        first.learn(inputs, pull)

    return last(normed), back


def _perceptron(layers: list[_Linear], inputs: Tensor) -> tuple[Tensor, Back]:
    *hidden, last = layers
    steps = []
    for layer in hidden:
        steps.append((layer, inputs, sums := layer(inputs)))
        inputs = silu(sums)

    def back(pull: Tensor) -> Tensor:
        pull = last.back(inputs, pull)
        for layer, before, sums in reversed(steps):
            pull = layer.back(before, _silu_backward(pull, sums))
        return pull

    return last(inputs), back


def _affine(values: Tensor, shape: Tensor) -> tuple[Tensor, Tensor, Back]:
    """The moved values and their log slopes. Going back includes the loss's term for those slopes."""
    shift, raw = shape.unbind(1)
    damping = raw.abs().mul_(_SOFTNESS).add_(1).reciprocal_()
    log_scale = raw * damping
    scale = log_scale.exp()

    def back(pull: Tensor) -> tuple[Tensor, Tensor]:
        scaled = pull * scale
        return scaled, torch.stack([pull, (scaled * values).sub_(1).mul_(damping * damping)], 1)

    return torch.addcmul(shift, values, scale), log_scale, back


class _Spline:
    """The rational-quadratic spline of Durkan et al. (2019), on the unit square; called like `_affine`."""

    def __init__(self, like: Tensor) -> None:
        self._softness = like.new_tensor([2 * _SOFTNESS] * 2 * BINS + [_SOFTNESS] * (BINS - 1))[:, None]
        self._bins = torch.arange(BINS).to(like)[:, None]
        self._running_sum = like.new_ones(BINS - 1, BINS).tril()

    def __call__(self, values: Tensor, shape: Tensor) -> tuple[Tensor, Tensor, Back]:
        damping = shape.abs().mul_(self._softness).add_(1).reciprocal_()
        logits, log_slopes = (shape * damping).split(2 * BINS, 1)
        sizes = logits.unflatten(1, (2, BINS)).softmax(2)  # the bins' widths, then their heights
        position = values / (2 * BOUND) + 0.5
        place = position.clamp(0, 1)
        inside = (place == position).to(values.dtype)
        index = (self._running_sum @ sizes[:, 0]).lt_(place[:, None]).sum(1, keepdim=True)
        bins = self._bins - index
        earlier, own = bins.clone().lt_(0)[:, None], bins.eq_(0)
        left, bottom = (sizes * earlier).sum(2).unbind(1)
        width, height = (sizes * own[:, None]).sum(2).unbind(1)
        opens, closes = own[:, 1:], own[:, :-1]  # the outermost knots have slope 1
        first, last = (log_slopes * opens).sum(1).exp_(), (log_slopes * closes).sum(1).exp_()

        z, slope = (place - left).div_(width), height / width
        rest = 1 - z
        cross, square, rest_square = z * rest, z * z, rest * rest
        bend = (first + last).sub_(slope, alpha=2)
        denominator = torch.addcmul(slope, bend, cross)
        rise = (slope * square).addcmul_(first, cross).div_(denominator)
        blend = (first * rest_square).addcmul_(last, square).addcmul_(slope, cross, value=2)
        moved = values.add(torch.addcmul(bottom, height, rise).sub_(place), alpha=2 * BOUND)

        def back(pull: Tensor) -> tuple[Tensor, Tensor]:
            on_bottom = (pull * inside).mul_(2 * BOUND)
            on_numerator = (on_bottom * height).div_(denominator)
            on_denominator = (inside / denominator).mul_(2).addcmul_(on_numerator, rise, value=-1)
            on_blend = (inside / blend).neg_()
            on_cross = (on_numerator * first).addcmul_(on_denominator, bend)
            on_cross.addcmul_(on_blend, slope, value=2)
            on_z = (on_cross * (rest - z)).addcmul_(on_numerator * slope, z, value=2)
            on_z.addcmul_(on_blend, (last * z).addcmul_(first, rest, value=-1), value=2)
            on_slope = on_denominator.addcdiv(inside, slope, value=-2).addcmul_(on_numerator, square)
            on_slope.addcmul_(on_blend - on_denominator, cross, value=2)
            on_first = ((on_numerator + on_denominator) * cross).addcmul_(on_blend, rest_square)
            on_last = (on_denominator * cross).addcmul_(on_blend, square)
            on_left = (on_z / width).neg_()
            on_width = (on_left * z).addcdiv_(on_slope * slope, width, value=-1)
            on_height = (on_bottom * rise).addcdiv_(on_slope, width)

            on_sizes = earlier * torch.stack([on_left, on_bottom], 1)[:, :, None]
            on_sizes.addcmul_(own[:, None], torch.stack([on_width, on_height], 1)[:, :, None]).mul_(sizes)
            on_logits = on_sizes.addcmul_(sizes, on_sizes.sum(2, keepdim=True), value=-1).flatten(1, 2)
            on_slopes = opens * on_first.mul_(first)[:, None]
            on_slopes.addcmul_(closes, on_last.mul_(last)[:, None])
            on_values = pull.sub(on_bottom.add_(on_left), alpha=1 / (2 * BOUND))
            return on_values, torch.cat([on_logits, on_slopes], 1).mul_(damping.square_())

        return moved, (slope / denominator).square_().mul_(blend).log_(), back


class FlatFlow:
    """A copy of a network's weights as one vector, in the order of its `parameters()`."""

    def __init__(self, network: FlowNetwork) -> None:
        masks: dict[Any, Any] = {
            layer.weight: layer.mask for layer in network.modules() if hasattr(layer, "mask")
        }
        tensors = list(network.parameters())
        self._mask = parameters_to_vector(masks.get(one, torch.ones_like(one)).to(one) for one in tensors)
        self.weights = parameters_to_vector(tensors).detach() * self._mask
        self._gradient = torch.zeros_like(self.weights)
        parts = (flat.split([one.numel() for one in tensors]) for flat in (self.weights, self._gradient))
        views: dict[Tensor, tuple[Tensor, Tensor]] = {
            one: (weights.view_as(one), gradient.view_as(one))
            for one, weights, gradient in zip(tensors, *parts, strict=True)
        }

        def layers(module: nn.Module) -> list[_Linear]:
            return [_Linear(layer, views) for layer in module.modules() if hasattr(layer, "weight")]

        self._summary = layers(network.summary)
        affine, *splines = map(layers, network.flow.transforms)
        self._transforms: list[tuple[list[_Linear], Callable[..., Any]]] = [
            (affine, _affine),
            *((spline, _Spline(self.weights)) for spline in splines),
        ]

    def _forward(self, values: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor, Callable[[], None]]:
        context, summary_back = _summary(self._summary, inputs.T)
        (rows, count), values = values.shape, values.T.contiguous()
        seen = count if count > 1 else 0  # a lone parameter has no others to depend on
        steps, log_slopes = [], torch.zeros_like(values)
        for layers, transform in self._transforms:
            shape, shape_back = _perceptron(layers, torch.cat([values[:seen], context]))
            values, log_slope, transform_back = transform(values, shape.view(count, -1, rows))
            log_slopes += log_slope
            steps.append((transform_back, shape_back))

        def back() -> None:
            on_values, on_context = values, torch.zeros_like(context)
            for transform_back, shape_back in reversed(steps):
                on_values, on_shape = transform_back(on_values)
                on_inputs = shape_back(on_shape.view(-1, rows))
                on_values[:seen].add_(on_inputs[:seen])
                on_context += on_inputs[seen:]
            summary_back(on_context)

        return values, log_slopes.sum(0), back

    def __call__(self, values: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """What the network itself gives for these rows."""
        batches = zip(values.split(_EVALUATED_ROWS), inputs.split(_EVALUATED_ROWS), strict=True)
        latent, log_determinant = zip(*(self._forward(*batch)[:2] for batch in batches), strict=True)
        return torch.cat(latent, 1).T, torch.cat(log_determinant)

    def gradient(self, values: Tensor, inputs: Tensor) -> Tensor:
        """Of the mean of |latent|² / 2 − log determinant. The next call overwrites it."""
        self._forward(values, inputs)[2]()
        return self._gradient.mul_(self._mask).div_(len(values))
