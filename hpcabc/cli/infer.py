from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show
from hpcabc.cli.running import with_api
from hpcabc.cluster.runtime import collect_garbage_rarely
from hpcabc.job.options import InferenceOptions


@click.command()
@click.argument("table", type=options.PATH)
@click.option("--observed", metavar="FILE", help="One observation on each row, under the statistics' names.")
@click.option(
    "--job", type=options.PATH, help="Take options from this job, and check the posterior with its simulator."
)
@options.output
@options.prior
@options.flags_of(InferenceOptions)
def infer(**given: Any) -> None:
    """Posteriors from a table, one for each observation."""
    from hpcabc.results.reporting import early_reporter

    collect_garbage_rarely()
    with early_reporter(wanted=given["report"] is not False):
        _infer(**given)


@with_api
def _infer(api: Any, **given: Any) -> None:
    show(api.infer(**given), given["out"])
