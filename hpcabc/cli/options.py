"""Options that several commands share. Their values are checked by `job.options`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)
Decorator = Callable[[Any], Any]


def comma_list(
    _context: click.Context, _option: click.Parameter, values: tuple[str, ...]
) -> list[str] | None:
    return [item.strip() for value in values for item in value.split(",") if item.strip()] or None


def pairs(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, str] | None:
    found = {}
    for item in comma_list(context, option, values) or []:
        name, _, value = item.rpartition("=")
        if not name or name in found:
            raise click.BadParameter(f"write {option.metavar} once for each name, not '{item}'.")
        found[name] = value
    return found or None


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


walltime = click.option(
    "--walltime", metavar="TIME", help="Stop cleanly after this long: 90s, 15m, 12h or HH:MM:SS."
)
allow_change = click.option(
    "--allow-change", is_flag=True, help="Add to a table although the simulator or prior changed."
)
part = click.option("--part", metavar="I/N", help="Do the I-th of N shares, beside other independent jobs.")
prior = click.option("--prior", type=PATH, help="A job or TOML file whose [prior] gives the transforms.")

output = together(
    click.option("--out", type=PATH, required=True, help="Folder for the results."),
    click.option("--overwrite", is_flag=True, help="Replace another job's results there (never its tables)."),
    click.option("--report/--no-report", default=None, help="Write report.html (the default)."),
    walltime,
)
size = together(
    click.option("--tolerance", metavar="FRACTION", help="Share of the rows to keep."),
    click.option("--keep", metavar="COUNT", help="Number of rows to keep."),
)
fitting = together(
    click.option("--kernel", help="epanechnikov, uniform, triangular, biweight or gaussian."),
    click.option("--statistics", multiple=True, callback=comma_list, metavar="A,B", help="Use only these."),
    click.option(
        "--where",
        multiple=True,
        callback=lambda _c, _o, v: list(v) or None,
        metavar="CONDITION",
        help="Use only such rows: 'theta < 10'.",
    ),
    click.option("--partial", is_flag=True, default=None, help="Use an unfinished table."),
    click.option("--seed", metavar="N", help="For the fits and draws; by default the table's."),
    click.option("--scheduler", help="Dask: threads, ranks, an address or a scheduler file."),
    click.option("--networks", metavar="N", help="Networks in an ensemble."),
    click.option("--hidden-units", metavar="N", help="Of each network."),
    click.option("--activation", help="tanh or logistic."),
    click.option("--weight-decay", metavar="LAMBDA", help="Of each network."),
    click.option(
        "--linear-term/--no-linear-term", default=None, help="Connect inputs straight to outputs too."
    ),
    click.option("--iterations", metavar="N", help="The most for an ensemble."),
    click.option("--device", help="A torch device, such as cuda."),
)
adjusting = together(
    click.option("--transform", multiple=True, callback=pairs, metavar="NAME=log", help="Or NAME=none."),
    click.option(
        "--bounds", multiple=True, callback=pairs, metavar="NAME=LOW:HIGH", help="Adjust on the logit scale."
    ),
    click.option("--variance-correction", is_flag=True, default=None, help="For loclinear and ridge."),
    click.option("--distance", help="mad, or learned: by the networks' projection of the statistics."),
    click.option("--budget", metavar="FACTOR", help="More (2) or less (0.5) training for auto and flow."),
    click.option("--draws", metavar="N", help="Equally weighted draws for each observation."),
    fitting,
)
inference = together(
    click.option("--method", help="auto (the default), rejection, loclinear, ridge, nch, anch or flow."),
    size,
    click.option("--rounds", metavar="N", help="Rounds of simulation."),
    click.option("--predictive", metavar="N", help="Simulations for the posterior predictive check."),
    adjusting,
)
model = click.option("--model", help="Estimate within this model of a table with labels.")
