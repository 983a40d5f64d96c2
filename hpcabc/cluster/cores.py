"""Independent tasks on the cores of one machine, for a job that has no other ranks."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

from hpcabc import stopping
from hpcabc.cluster.child import Child, ChildDied
from hpcabc.errors import HpcabcError

T = TypeVar("T")


class _Share:
    """A child's tasks, which it gets at its start so that the parent need not wait for its imports."""

    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._function, self._items = function, items

    def __call__(self) -> list[Any]:
        return [self._function(item) for item in self._items]

    def close(self) -> None:
        pass


def map_over_cores(function: Callable[[Any], T], items: Sequence[Any], cores: int) -> list[T]:
    """Deal the items in turn to this process and to children, and return their results in order."""
    cores = max(1, min(cores, len(items)))
    with ExitStack() as running:
        children = []
        for place in range(1, cores):
            children.append(child := Child(_Share, function, items[place::cores]))
            running.callback(child.kill)
            child.send()
        shares = [_Share(function, items[::cores])()]
        try:
            for child in children:
                while not child.poll(0.2):
                    stopping.check()
                shares.append(child.receive())
        except ChildDied as death:
            raise HpcabcError(
                f"A process that helped with the fit {death}, perhaps for lack of memory. Finished work is "
                "kept. Run the same command again, with more memory or on fewer cores."
            ) from None
    return [shares[place % cores][place // cores] for place in range(len(items))]
