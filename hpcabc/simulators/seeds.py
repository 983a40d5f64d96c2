"""Where every random number comes from: the seed, the round and the row, never the rank or the order."""

import hashlib
import random
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from hpcabc.rows import Array

SETUP_SEED = 20100063  # of the code at the top of a model's file. Part of the format.
_MASK_31 = 2**31 - 1
_ROWS_AHEAD = 64


class _HashedSeed(ISpawnableSeedSequence):
    """A seed sequence that costs one hash. NumPy's own takes longer than many simulators do."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._children = 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return np.frombuffer(hashlib.shake_128(self._key).digest(8 * n_words), dtype, n_words)

    def spawn(self, n_children: int) -> list[Any]:
        first, self._children = self._children, self._children + n_children
        return [_HashedSeed(self._key + struct.pack("<Q", i)) for i in range(first, self._children)]


def parameter_generator(seed: int, round_number: int, group: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(round_number, group)))


def _torch_generator() -> Any:
    """If the simulator, or anyone else, has imported torch."""
    return getattr(sys.modules.get("torch"), "default_generator", None)


def seed_global_generators(short_seed: int, long_seed: int) -> None:
    np.random.seed(short_seed)
    random.seed(long_seed)
    if generator := _torch_generator():
        generator.manual_seed(short_seed)


class Call(NamedTuple):
    """Names the randomness of one call of a simulator."""

    seed: int
    round: int
    row: int
    rows: int = 1
    variant: int = 0  # other noise for the same row, for checks

    def number(self) -> int:
        """A positive 31-bit seed for programs. A shuffle of the row number, so no two rows share one."""
        key = (self.seed * 0x9E3779B97F4A7C15 + self.round * 0xBF58476D1CE4E5B9) >> 20
        mixed = (self.row + key) & _MASK_31
        mixed = ((mixed ^ (mixed >> 15) ^ (key >> 31) ^ self.variant) * 0x2C1B3C6D) & _MASK_31
        mixed = ((mixed ^ (mixed >> 14)) * 0x297A2D39) & _MASK_31
        return mixed ^ (mixed >> 16) or 1


class Generators:
    """Gives each call its own generator, and seeds the global ones for simulators that use those.

    Those of single rows are made ahead, since that is far quicker than between a simulator's calls.
    """

    def __init__(self) -> None:
        self._unused: dict[Call, tuple[int, int, np.random.Generator]] = {}

    def _make_ahead(self, first: Call) -> None:
        seed, round_number, start, rows, variant = first
        stop = start + (_ROWS_AHEAD if rows == 1 else 1)
        calls = [Call(seed, round_number, row, rows, variant) for row in range(start, stop)]
        self._unused = {}
        for call in calls:
            key = struct.pack("<5Q", *call)
            own = np.random.Generator(np.random.PCG64(_HashedSeed(key)))  # type: ignore[arg-type]
            self._unused[call] = call.number(), int.from_bytes(key), own

    def start(self, call: Call) -> np.random.Generator:
        if call not in self._unused:
            self._make_ahead(call)
        short_seed, long_seed, own = self._unused.pop(call)
        seed_global_generators(short_seed, long_seed)
        return own


@contextmanager
def global_generators_restored() -> Iterator[None]:
    """Leave the calling program's global generators as they were."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    torch_state = (generator := _torch_generator()) and generator.get_state()
    try:
        yield
    finally:
        if generator:
            generator.set_state(torch_state)
        random.setstate(python_state)
        np.random.set_state(numpy_state)
