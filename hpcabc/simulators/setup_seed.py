"""One fixed seed for the code at the top of a model's file, so that every rank and table has one model."""

import gc
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

import numpy as np

from hpcabc.simulators.seeds import SETUP_SEED, global_generators_restored, seed_global_generators


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


class _TorchSeeder:
    """An import hook, since torch seeds itself from entropy as it is imported."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name == "torch" else None
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_seed(torch: ModuleType) -> None:
                execute(torch)
                torch.default_generator.manual_seed(SETUP_SEED)

            spec.loader.exec_module = execute_and_seed
        return spec


@contextmanager
def _new_generators_seeded(source: random.Random) -> Iterator[None]:
    """Those that are made without a seed, as by `default_rng()`, start from `source`.

    Afterwards they get entropy after all. Otherwise a simulator that went on drawing from one would repeat
    the same noise on every rank.
    """
    seed_python = random.Random.seed
    numpy_seeds, python_generators = set[int](), list[random.Random]()

    def numpy_entropy(bits: int) -> int:
        numpy_seeds.add(seed := source.getrandbits(bits))
        return seed

    def seed(self: random.Random, a: Any = None, version: int = 2) -> None:
        if a is None:
            python_generators.append(self)
        seed_python(self, source.getrandbits(128) if a is None else a, version)

    try:
        with (
            _replaced(np.random.bit_generator, "randbits", numpy_entropy),
            _replaced(random.Random, "seed", seed),
        ):
            yield
    finally:
        for generator in python_generators:
            generator.seed()
        for found in gc.get_objects() if numpy_seeds else ():
            if issubclass(type(found), np.random.BitGenerator):
                entropy = getattr(found.seed_seq, "entropy", None)
                if isinstance(entropy, int) and entropy in numpy_seeds:
                    found.state = type(found)().state


class Setup:
    drew = False  # whether it has drawn any number; known once it has ended


def _next_numbers(source: random.Random) -> tuple[object, ...]:
    torch = sys.modules.get("torch")
    return source.random(), random.random(), np.random.rand(), torch and torch.rand(1, device="cpu").item()


@contextmanager
def seeded_setup() -> Iterator[Setup]:
    setup, source, hook = Setup(), random.Random(SETUP_SEED), _TorchSeeder()
    with global_generators_restored(), _new_generators_seeded(source), ExitStack() as stack:
        seed_global_generators(SETUP_SEED, SETUP_SEED)
        sys.meta_path.insert(0, hook)
        stack.callback(sys.meta_path.remove, hook)
        yield setup
        following = _next_numbers(source)
        seed_global_generators(SETUP_SEED, SETUP_SEED)
        setup.drew = following != _next_numbers(random.Random(SETUP_SEED))
