"""Flags that several commands share. Those of the inference follow from `job.options`, which checks them."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

import click

from hpcabc.declaring import explain_option
from hpcabc.job.options import PRESENTING_OPTIONS, FitOptions

# Parsing checks no file: a rank that failed alone, before MPI has started, would leave the others waiting.
PATH = click.Path(readable=False, path_type=Path)
Decorator = Callable[[Any], Any]


def comma_list(
    _context: click.Context, _option: click.Parameter, values: tuple[str, ...]
) -> list[str] | None:
    return [item.strip() for value in values for item in value.split(",") if item.strip()] or None


SEVERAL: dict[str, Any] = {"multiple": True, "callback": comma_list}


def _by_name(option: click.Parameter, items: Iterable[tuple[str, str, str]]) -> dict[str, str] | None:
    found = {}
    for name, equals, value in items:
        if not name or not equals or name in found:
            raise click.BadParameter(
                f"write {option.metavar} once for each name, not '{name}{equals}{value}'."
            )
        found[name] = value
    return found or None


def pairs(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, str] | None:
    return _by_name(option, (item.rpartition("=") for item in comma_list(context, option, values) or []))


def named_lists(
    _context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> dict[str, str] | None:
    return _by_name(option, (item.strip().partition("=") for item in values))


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


walltime = click.option(
    "--walltime", metavar="TIME", help="Stop cleanly after this long: 90s, 15m, 12h or HH:MM:SS."
)
ranks = click.option(
    "--ranks", type=int, metavar="N", help="Start N ranks on this machine, in place of mpiexec."
)
cores = click.option(
    "--cores", type=int, metavar="N", help="The most cores that a command without a launcher uses."
)
allow_change = click.option(
    "--allow-change", is_flag=True, help="Add to a table although the simulator or prior changed."
)
scenario = click.option("--model", metavar="NAME", help="Take only this scenario of the job.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
part = click.option("--part", metavar="I/N", help="Do the I-th of N shares, beside other independent jobs.")
prior = click.option(
    "--prior", type=PATH, help="A job or TOML file whose [prior] gives the parameters' ranges."
)

output = together(
    click.option("--out", type=PATH, required=True, help="The folder for the results."),
    click.option("--overwrite", is_flag=True, help="Replace another job's results there (never its tables)."),
    walltime,
)


def _flag(declared: Field[Any], compared: bool) -> Decorator:
    """Absent, a flag is None, so that the job file's value or the default stands."""
    name, metavar = declared.name.replace("_", "-"), declared.metadata["metavar"]
    form: dict[str, Any] = {"metavar": metavar, "help": explain_option(declared)}
    if declared.type is bool:
        name = f"{name}/--no-{name}" if declared.default else name
        form = form | {"is_flag": True, "default": None}
    elif compared:
        form |= {
            **SEVERAL,
            "metavar": "A,B",
            "help": form["help"].partition(" Default")[0] + " Several are compared.",
        }
    elif "," in metavar or "=" in metavar:
        keeps_commas = "," in metavar or declared.name in PRESENTING_OPTIONS
        callback = comma_list if "=" not in metavar else named_lists if keeps_commas else pairs
        form |= {"multiple": True, "callback": callback}
    elif declared.default_factory is list:
        form |= {"multiple": True, "callback": lambda _context, _option, values: list(values) or None}
    return click.option(f"--{name}", **form)


def flags_of(
    kind: type[FitOptions], *, without: Collection[str] = (), compared: Collection[str] = ()
) -> Decorator:
    """A flag for each option. Those that are `compared` take several values."""
    return together(*(_flag(one, one.name in compared) for one in fields(kind) if one.name not in without))
