"""Drawing the report in a second process, which loads matplotlib while the first one fits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from hpcabc.cluster.child import Child, ChildDied
from hpcabc.cluster.launch import under_launcher, usable_cores
from hpcabc.cluster.runtime import collect_garbage_rarely

if TYPE_CHECKING:
    from hpcabc.results.result import AnyResult

_MOST_SENT_BYTES = 50_000_000  # a larger result is not worth a copy
Reporter = Callable[["AnyResult"], Callable[[], str]]  # begins a page, and gives a way to wait for it


def report_here(result: "AnyResult") -> Callable[[], str]:
    from hpcabc.results.report import render  # matplotlib is slow to import

    return lambda: render(result)


class _Renderer:
    def __init__(self) -> None:
        collect_garbage_rarely()
        from hpcabc.results.report import warm_up

        warm_up()

    def __call__(self, result: "AnyResult") -> str:
        return report_here(result)()

    def close(self) -> None:
        """There is nothing to release."""


@contextmanager
def early_reporter(*, wanted: bool) -> Iterator[Reporter]:
    """Enter this before importing anything slow. Without a spare core, reports are drawn here."""
    if not wanted or usable_cores() < 2 or under_launcher():
        yield report_here
        return
    child = Child(_Renderer)

    def begin(result: "AnyResult") -> Callable[[], str]:
        from hpcabc.results.result import Result

        if isinstance(result, Result) and sum(one.nbytes for one in result) > _MOST_SENT_BYTES:
            return report_here(result)
        child.send(result)

        def page() -> str:
            with suppress(ChildDied):
                child.wait_until_ready()
                return child.receive()
            return report_here(result)()

        return page

    try:
        yield begin
    finally:
        child.finish()  # not killed: that could leave matplotlib's font cache locked
