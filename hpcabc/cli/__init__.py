"""The command line. Each command parses, calls the library and prints; imports wait until it runs."""

import logging
import sys
from typing import NoReturn

import click

from hpcabc.cli import cluster, importing, init, studies, tables
from hpcabc.cli.streams import prepare_streams
from hpcabc.cluster.launch import is_usual_launcher, only_first
from hpcabc.cluster.runtime import reuse_freed_memory, skip_final_collection
from hpcabc.cluster.signals import hold_stop_signals
from hpcabc.errors import LauncherError, Stopped, log, warning_log
from hpcabc.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="hpcabc")
def commands() -> None:
    """Approximate Bayesian Computation for HPC clusters.

    Run any command as one process, or under mpiexec, mpirun or srun.
    It exits with 0 when done, 2 for bad input, and 1 for any other failure.
    After a clean stop it exits with 75, and the same command resumes.
    """


for _module in (init, studies, importing, tables, cluster):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            commands.add_command(_command)


def _run_command() -> tuple[int, str]:
    """The exit code, and what to say of it."""
    try:
        return commands.main(prog_name="hpcabc", standalone_mode=False) or 0, ""
    except click.ClickException as error:
        only_first(error.show)
        return error.exit_code, ""
    except Stopped as stop:
        return stop.exit_code, f"stopped by {stop}. Finished work is saved, and the same command resumes."
    except Exception as error:
        from hpcabc.cluster.outcome import explain

        explained = explain(error)
        if (
            isinstance(explained, LauncherError) and not is_usual_launcher()
        ):  # rank 0 may have noticed nothing
            print(f"hpcabc: error: {explained}", file=sys.stderr)
            return explained.exit_code, ""
        return explained.exit_code, f"error: {explained}"


class _WarningsOnce(logging.Filter):
    """A file may be read several times in one command."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.levelno < logging.WARNING or record.getMessage() not in self._seen
        if record.levelno >= logging.WARNING:
            self._seen.add(record.getMessage())
        return is_new


def main() -> NoReturn:
    hold_stop_signals()
    reuse_freed_memory()
    prepare_streams()
    log.addHandler(logging.StreamHandler())
    log.addFilter(_WarningsOnce())
    log.setLevel(logging.INFO)
    log.propagate, warning_log.disabled = False, True
    code, message = _run_command()
    # When one rank exits with 75, launchers signal the others, which must still exit with 75.
    hold_stop_signals(ignore=True)
    if message:
        only_first(lambda: print(f"hpcabc: {message}", file=sys.stderr))
    skip_final_collection()
    sys.exit(code)
