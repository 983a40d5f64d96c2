"""The flow's network: a summary of the statistics, which conditions zuko's autoregressive transforms."""

from functools import partial

import torch
from torch import Tensor, nn

from hpcabc.torch_setup import argument_checks_restored

with argument_checks_restored():
    from zuko.flows import MaskedAutoregressiveTransform
    from zuko.lazy import LazyComposedTransform
    from zuko.transforms import MonotonicAffineTransform, MonotonicRQSTransform

BINS = 8
BOUND = 5.0  # the splines are the identity beyond this
LEAST_SLOPE = 1e-3
NORM_EPSILON = 1e-7
_WIDTH = 64
_DEPTH = 5
_CONTEXT = 48
_HIDDEN = 64
_SPLINES = 2


class _Summary(nn.Module):
    """Statistics to context. Gated units form products, from which variances and covariances are built."""

    def __init__(self, statistics: int) -> None:
        super().__init__()
        self.first = nn.Linear(statistics, _WIDTH)
        self.gates = nn.ModuleList(nn.Linear(_WIDTH, 2 * _WIDTH) for _ in range(_DEPTH))
        self.last = nn.Linear(_WIDTH, _CONTEXT)

    def forward(self, inputs: Tensor) -> Tensor:
        state = self.first(inputs)
        for gate in self.gates:
            value, opening = gate(state).chunk(2, dim=1)
            state = torch.addcmul(state, value, nn.functional.silu(opening))
        return self.last(nn.functional.rms_norm(state, (_WIDTH,), eps=NORM_EPSILON))


class FlowNetwork(nn.Module):
    """One affine transform, then splines. Starts as the identity, so training begins from the linear fit
    that comes before it. `flow_gradient` follows this structure step by step."""

    def __init__(self, parameters: int, statistics: int) -> None:
        super().__init__()
        order = torch.arange(parameters)
        layer = partial(
            MaskedAutoregressiveTransform,
            parameters,
            context=_CONTEXT,
            hidden_features=(_HIDDEN, _HIDDEN),
            activation=nn.SiLU,
        )
        spline = partial(MonotonicRQSTransform, bound=BOUND, slope=LEAST_SLOPE)
        layers = [layer(order=order, univariate=partial(MonotonicAffineTransform, slope=LEAST_SLOPE))]
        for number in range(_SPLINES):
            turn = order.flip(0) if number % 2 else order
            layers.append(layer(order=turn, univariate=spline, shapes=[(BINS,), (BINS,), (BINS - 1,)]))
        for transform in layers:
            nn.init.zeros_(transform.hyper[-1].weight)
            nn.init.zeros_(transform.hyper[-1].bias)
        self.summary, self.flow = _Summary(statistics), LazyComposedTransform(*layers)

    def forward(self, values: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The latent values, and the log determinant of the map to them."""
        return self.flow(self.summary(inputs)).call_and_ladj(values)
