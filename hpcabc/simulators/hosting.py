"""Leaving a program that calls hpcabc as it was, whatever its simulator or our libraries have set."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from numcodecs import blosc

from hpcabc.simulators.imports import imports_restored
from hpcabc.simulators.seeds import global_generators_restored


@contextmanager
def caller_left_as_it_was() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(imports_restored())
        stack.enter_context(global_generators_restored())
        stack.callback(setattr, blosc, "use_threads", blosc.use_threads)  # importing zarr sets it
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            stack.callback(torch.set_grad_enabled, torch.is_grad_enabled())
        yield
