"""Independent tasks on the cores of one machine, for a job that has no other ranks."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import cloudpickle

from hpcabc import stopping
from hpcabc.cluster.child import Child, ChildDied, pack
from hpcabc.errors import HpcabcError

T = TypeVar("T")


class _Helper:
    def __init__(self, prepare: Callable[[], object]) -> None:
        prepare()

    def __call__(self, packed: bytes) -> list[Any]:
        function, items = cloudpickle.loads(packed)
        return [function(item) for item in items]

    def close(self) -> None:
        pass


class Cores:
    """Its processes start when they are first needed and then stay, since each must import torch."""

    def __init__(self) -> None:
        self._children: list[Child] = []

    @property
    def started(self) -> int:
        return len(self._children)

    def start(self, cores: int, prepare: Callable[[], object] = bool) -> None:
        self._children += [Child(_Helper, prepare) for _ in range(cores - 1 - len(self._children))]

    def map(self, function: Callable[[Any], T], items: Sequence[Any], cores: int) -> list[T]:
        """Deal the items in turn to this process and to its children, and return their results in order."""
        cores = max(1, min(cores, len(items)))
        self.start(cores)
        busy = self._children[: cores - 1]
        try:
            for place, child in enumerate(busy, 1):
                child.send(pack((function, items[place::cores])))
            shares = [[function(item) for item in items[::cores]]]
            for child in busy:
                while not child.poll(0.2):
                    stopping.check()
                shares.append(child.receive())
        except BaseException as error:
            self.close()  # or a later call would get this one's answers
            if not isinstance(error, ChildDied):
                raise
            raise HpcabcError(
                f"A process that helped with the fit {error}, perhaps for lack of memory. Finished work is "
                "kept. Run the same command again, with more memory or on fewer cores."
            ) from None
        return [shares[place % cores][place // cores] for place in range(len(items))]

    def close(self) -> None:
        while self._children:
            self._children.pop().kill()
