"""The steps of gradient descent, for all the members of an ensemble at once."""

import math
from collections.abc import Iterator

from hpcabc.densities.inputs import AnyInputs
from hpcabc.densities.layered import Layered, Packed
from hpcabc.densities.soap import Soap
from hpcabc.rows import Array
from hpcabc.torch_setup import one_thread

_WARM_UP = 0.04  # of the steps


class Descent:
    """The rate rises at first and then falls as a cosine. What counts is a running average of the weights."""

    def __init__(
        self, networks: Layered, start: Array, steps: int, rate: float, decay: float, memory: float
    ) -> None:
        """The average reaches back about `memory` steps."""
        self._networks, self._steps, self._rate, self._decay = networks, steps, rate, decay
        self._current, self._average = networks.tensor(start), networks.tensor(start)
        self._gradient_of, self._done, self._memory = networks.gradient_at(self._current), 0, memory
        self._optimiser = Soap(self._current, networks.matrices, networks.turned_sides)

    def _step(self, batch: AnyInputs) -> None:
        networks, current, self._done = self._networks, self._current, self._done + 1
        progress = self._done / self._steps
        rate = self._rate * min(1, progress / _WARM_UP) * (1 + math.cos(math.pi * progress)) / 2
        gradient = self._gradient_of(batch).nan_to_num_(0, 0, 0).mul_(networks.mask)
        # That of the mean over the rows, cut to a length of 1.
        gradient *= gradient.norm(dim=1, keepdim=True).clamp_min_(batch.values.shape[2]).reciprocal_()
        direction, length = self._optimiser.direction(gradient)
        current.addcmul_(current, networks.decaying, value=-rate * self._decay)
        current.addcmul_(direction, networks.mask, value=rate * length)
        self._average.lerp_(current, min(1.0, 1 / self._memory))

    def through(self, inputs: AnyInputs, batches: list[Array]) -> Iterator[int]:
        """Each batch is members by rows. After each step, it yields how many have been taken in all."""
        packed = Packed(inputs, self._networks.device)
        with one_thread():
            for rows in batches:
                self._step(packed[rows])
                yield self._done

    @property
    def average(self) -> Array:
        return self._average.cpu().numpy().copy()
