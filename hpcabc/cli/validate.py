from pathlib import Path
from typing import Any

import click

from hpcabc.cli import options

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
def validate(
    table: Path,
    out: Path,
    count: int | None,
    observed: str | None,
    prior: Path | None,
    overwrite: bool,
    walltime: str | None,
    **given: Any,
) -> None:
    """Cross-validate methods and tolerances: error, coverage and ranks."""
    from hpcabc.cli.printing import show
    from hpcabc.cluster.world import session
    from hpcabc.commands import validate as workflow
    from hpcabc.job.loading import load_prior
    from hpcabc.job.options import InferenceOptions
    from hpcabc.results.output import Output

    compared = [given.pop(key) or [] for key in ("method", "tolerance", "keep")]
    with session(walltime) as world:
        candidates = world.share(
            lambda: workflow.candidate_options(InferenceOptions().updated(given), *compared)
        )
        known = world.share(lambda: load_prior(prior))
        result = workflow.validate(
            world,
            table,
            candidates,
            Output(out),
            count=count,
            observed=observed,
            prior=known,
            overwrite=overwrite,
        )
        world.on_root(lambda: show(result, out))
