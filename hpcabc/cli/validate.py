from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show
from hpcabc.cli.running import with_api
from hpcabc.job.options import InferenceOptions


@click.command()
@click.argument("table", type=options.PATH)
@options.output
@click.option("--count", type=int, metavar="N", help="Pseudo-observations (200).")
@click.option("--observed", metavar="FILE", help="Take them near this observation, not from the whole prior.")
@options.prior
@options.flags_of(
    InferenceOptions, without=["rounds", "predictive"], compared=["method", "tolerance", "keep"]
)
@with_api
def validate(api: Any, **given: Any) -> None:
    """Cross-validate methods and tolerances: error, coverage and ranks.

    By default it compares rejection, loclinear and nch.
    """
    show(api.validate(**given), given["out"])
