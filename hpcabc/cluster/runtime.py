"""Settings of the process itself that save time. None changes a result, and none can be undone.

So they are only for processes of our own, and never for one that calls hpcabc from Python.
"""

import ctypes
import gc
import os

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for them
_REUSED_BYTES = 32 << 20


def reuse_freed_memory() -> None:
    """By default glibc hands large temporaries back to the kernel, and faults them in again at each call.

    That can be half the time of a batched simulator. A user's own setting stands.
    """
    chosen = any(name.startswith("MALLOC_") for name in os.environ)
    chosen |= "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    if not chosen and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, _REUSED_BYTES)
        mallopt(_TRIM_THRESHOLD, 2 * _REUSED_BYTES)


def release_freed_memory() -> None:
    """After work on several threads, each of which would keep its own store of it."""
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(0)


def collect_garbage_rarely() -> None:
    """Full collections are a third of the time that torch takes to import, and find nothing.

    Not for long simulations: a user's code may leave large cycles.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 1000)


def skip_final_collection() -> None:
    """Before exit, where walking all of torch's objects several times would take most of a second."""
    gc.freeze()
