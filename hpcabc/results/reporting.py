"""Drawing the report in a second process, which loads matplotlib while the first one fits."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any

from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.child import Child, ChildDied
from hpcabc.cluster.launch import under_launcher
from hpcabc.cluster.runtime import collect_garbage_rarely

if TYPE_CHECKING:
    from hpcabc.results.result import AnyResult

Files = dict[str, bytes]  # by their path within the result's folder
_MOST_SENT_BYTES = 50_000_000  # a larger result is not worth a copy
_MOST_FORKS = 4
_inherited: list[Callable[[], Any]] = []
_renderer: ContextVar[Child | None] = ContextVar("renderer", default=None)


def render_report(result: "AnyResult", figures: str = "svg", each: Callable[..., Any] = map) -> Files:
    from hpcabc.results.report.page import render  # matplotlib is slow to import

    return render(result, figures, each)


def _do(place: int) -> Any:
    return _inherited[place]()


def _in_forks(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """They start with matplotlib loaded. That is safe only here, with no MPI and no other thread."""
    _inherited[:] = (partial(function, item) for item in items)
    with ProcessPoolExecutor(min(usable_cores(), _MOST_FORKS), multiprocessing.get_context("fork")) as pool:
        return list(pool.map(_do, range(len(items))))


class _Renderer:
    def __init__(self) -> None:
        collect_garbage_rarely()
        from hpcabc.results.report.page import warm_up

        warm_up()

    def __call__(self, result: "AnyResult") -> Files:
        return render_report(result, each=_in_forks if sys.platform == "linux" else map)

    def close(self) -> None:
        """There is nothing to release."""


@contextmanager
def early_reporter(*, wanted: bool) -> Iterator[None]:
    """Enter this before importing anything slow. Without a spare core, reports are drawn in this process."""
    child = Child(_Renderer) if wanted and usable_cores() > 1 and not under_launcher() else None
    token = _renderer.set(child)
    try:
        yield
    finally:
        _renderer.reset(token)
        if child:
            child.finish()  # not killed: that could leave matplotlib's font cache locked


def begin_report(result: "AnyResult") -> Callable[[], Files]:
    """Begin a page, and return a way to wait for it."""
    from hpcabc.results.result import Result

    child = _renderer.get()
    is_large = isinstance(result, Result) and (
        result.on_disk or sum(one.nbytes for one in result) > _MOST_SENT_BYTES
    )
    if not child or is_large:
        return partial(render_report, result)
    child.send(result)

    def page() -> Files:
        with suppress(ChildDied, BrokenExecutor):
            child.wait_until_ready()
            return child.receive()
        return render_report(result)

    return page
