"""The layers of `Layers` with their gradients written out, which takes half the time of torch's autograd."""

import torch
from torch import Tensor
from torch.nn.functional import silu

_silu_backward = torch.ops.aten.silu_backward.grad_input


class Backpropagation:
    """Each method that ends in `back` takes the gradient of the other's result, and gives that of its input.

    It holds views of the weights, so it follows them as they change in place.
    """

    def __init__(self, matrices: dict[str, Tensor]) -> None:
        """Each is members by inputs by outputs, and its last row is the biases."""
        self._forward = {name: matrix.mT for name, matrix in matrices.items()}
        self._backward = {name: matrix[:, :-1] for name, matrix in matrices.items()}
        self._blocks = [name for name in matrices if name.startswith("block")]
        self._inputs: dict[str, tuple[Tensor, Tensor]] = {}
        self._kept: dict[str, tuple[Tensor, ...]] = {}
        self._gradients = {name: matrix.new_zeros(matrix.shape) for name, matrix in matrices.items()}
        self._flat = [gradient.flatten(1) for gradient in self._gradients.values()]

    @property
    def gradient(self) -> Tensor:
        """Members by weights."""
        return torch.cat(self._flat, dim=1)

    def _input_of(self, name: str, like: Tensor) -> Tensor:
        """Where to write it. A row of ones follows, so that one product serves the biases too."""
        if name not in self._inputs:
            whole = like.new_ones(len(like), self._forward[name].shape[2], like.shape[2])
            self._inputs[name] = whole, whole[:, :-1]
        return self._inputs[name][1]

    def _through(self, name: str) -> Tensor:
        return torch.bmm(self._forward[name], self._inputs[name][0])

    def _record(self, name: str, gradient: Tensor) -> None:
        torch.bmm(self._inputs[name][0], gradient.mT, out=self._gradients[name])

    def _through_back(self, name: str, gradient: Tensor, inputs: int) -> Tensor:
        """For the first so many inputs."""
        self._record(name, gradient)
        return torch.bmm(self._backward[name][:, :inputs], gradient)

    def _gated(self, name: str, out: Tensor | None) -> Tensor:
        value, opening = (both := self._through(name)).chunk(2, dim=1)
        self._kept[name] = both, value, opening, (gate := silu(opening))
        return torch.addcmul(self._inputs[name][1], value, gate, out=out)

    def _gated_back(self, name: str, gradient: Tensor) -> Tensor:
        both, value, opening, gate = self._kept[name]  # which become their gradients
        _silu_backward(value.mul_(gradient), opening, grad_input=opening)
        torch.mul(gradient, gate, out=value)
        self._record(name, both)
        return gradient.baddbmm_(self._backward[name], both)

    def state(self, features: Tensor) -> Tensor:
        self._input_of("first", features).copy_(features)
        self._input_of(self._blocks[0], features).copy_(self._through("first"))
        for name, following in zip(self._blocks, [*self._blocks[1:], ""], strict=True):
            state = self._gated(name, self._input_of(following, features) if following else None)
        factor = (state * state).mean(1, keepdim=True).add_(1).mul_(0.5).rsqrt_()
        self._kept["state"] = state.mul_(factor), factor
        return state

    def state_back(self, gradient: Tensor) -> None:
        state, factor = self._kept["state"]
        gradient = gradient.addcmul(state, (gradient * state).mean(1, keepdim=True), value=-0.5).mul_(factor)
        for name in reversed(self._blocks):
            gradient = self._gated_back(name, gradient)
        self._record("first", gradient)

    def autoregressive(self, name: str, state: Tensor, earlier: Tensor) -> Tensor:
        own, joined = self._input_of(name, state).tensor_split([state.shape[1]], dim=1)
        own.copy_(state)
        if joined.numel():
            torch.cat([state, earlier], dim=1, out=self._input_of(f"{name} joining", state))
            self._kept[name] = ((sums := self._through(f"{name} joining")),)
            self._input_of(f"{name} joined", state).copy_(silu(sums))
            self._gated(f"{name} joined", joined)
        return self._through(name)

    def autoregressive_back(self, name: str, gradient: Tensor) -> Tensor:
        """For the state."""
        width = self._kept["state"][0].shape[1]
        own = self._through_back(name, gradient, width)
        if name in self._kept:
            joined = self._gated_back(f"{name} joined", torch.bmm(self._backward[name][:, width:], gradient))
            _silu_backward(joined, *self._kept[name], grad_input=joined)
            own += self._through_back(f"{name} joining", joined, width)
        return own
