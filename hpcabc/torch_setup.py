"""Running torch so that a result does not depend on how many cores a rank was given."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.distributions import Distribution

from hpcabc.errors import InputError


def checked_device(name: str, *, present: bool = True) -> torch.device:
    """Unless it must be `present`, only its name is checked, since a login node seldom has the job's GPU."""
    try:
        torch.zeros(1, device=name).sum().item() if present else torch.device(name)
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The device '{name}' cannot be used here ({cause}). Use device cpu.") from None
    return torch.device(name)


@contextmanager
def argument_checks_restored() -> Iterator[None]:
    """zuko turns those of torch's distributions off as it is imported. Its transforms do not need that."""
    before = Distribution._validate_args
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@contextmanager
def one_thread() -> Iterator[None]:
    """Threads reorder sums, and a later round's rows would then vary with the number of ranks."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def evaluating() -> Iterator[None]:
    with one_thread(), torch.inference_mode():
        yield
