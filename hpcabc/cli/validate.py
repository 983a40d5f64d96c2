from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show
from hpcabc.cli.running import with_api

_SEVERAL: dict[str, Any] = {"multiple": True, "callback": options.comma_list}


@click.command()
@click.argument("table", type=options.PATH)
@options.output
@click.option("--method", **_SEVERAL, metavar="A,B", help="Methods to compare (rejection,loclinear,nch).")
@click.option("--tolerance", **_SEVERAL, metavar="A,B", help="Shares of the rows to keep.")
@click.option("--keep", **_SEVERAL, metavar="A,B", help="Numbers of rows to keep.")
@click.option("--count", type=int, metavar="N", help="Pseudo-observations (200).")
@click.option("--observed", metavar="FILE", help="Take them near this observation, not from the whole prior.")
@options.prior
@options.model
@options.adjusting
@with_api
def validate(api: Any, **given: Any) -> None:
    """Cross-validate methods and tolerances: error, coverage and ranks."""
    show(api.validate(**given), given["out"])
