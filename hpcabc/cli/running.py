"""Running a command's body once, however many processes the launcher started."""

import functools
from collections.abc import Callable
from typing import Any

from hpcabc import stopping
from hpcabc.cluster.launch import only_first

Body = Callable[..., None]


def once(body: Body) -> Body:
    """For a command that one process does, and that a stop may cut short anywhere. It needs no MPI."""

    @functools.wraps(body)
    def command(**given: Any) -> None:
        from hpcabc.cluster.executor import lead

        only_first(lambda: lead(lambda _: stopping.interruptible()(body)(**given), alone=True))

    return command


def with_api(body: Body) -> Body:
    """For a command that calls the Python interface, which it is given first. It takes `--walltime`."""

    @functools.wraps(body)
    def command(walltime: str | None, **given: Any) -> None:
        from hpcabc import api  # in all processes at once, so that none has to catch up when work comes
        from hpcabc.cluster.executor import lead
        from hpcabc.results.samples import MOST_READ

        MOST_READ.set(0)  # since little of it is shown
        lead(lambda _: body(api, **given), walltime)

    return command
