"""The random streams of a call, which are part of the table's format."""

import random

import numpy as np
import pytest

from hpcabc.simulators.seeds import Call, Generators, global_generators_restored

# The first draws of the call's own generator, of NumPy's and of Python's, in the first release.
RELEASED = {
    Call(7, 1, 0): (809347, 359834, 783730),
    Call(7, 1, 1): (420228, 170332, 279567),
    Call(7, 1, 64): (933832, 582415, 342024),
    Call(7, 2, 1): (466825, 619519, 422763),
    Call(7, 1, 1, variant=1): (123237, 359834, 994845),
    Call(7, 1, 1, rows=50): (37562, 170332, 956247),
}


@pytest.mark.parametrize("earlier", RELEASED)
def test_a_call_has_the_released_streams_whichever_call_came_before(earlier):
    for call, draws in RELEASED.items():
        generators = Generators()
        with global_generators_restored():
            generators.start(earlier).random()
            own = generators.start(call)
            assert (own.integers(10**6), np.random.randint(10**6), random.randrange(10**6)) == draws
