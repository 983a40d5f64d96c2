from pathlib import Path
from typing import Any

import click

from hpcabc.cli import options


@click.command()
@click.argument("table", type=options.PATH)
@click.option("--observed", metavar="FILE", help="One observation on each row, under the statistics' names.")
@click.option(
    "--job", type=options.PATH, help="Take options from this job, and check the posterior with its simulator."
)
@options.output
@options.prior
@options.model
@options.inference
def infer(
    table: Path,
    observed: str | None,
    job: Path | None,
    out: Path,
    prior: Path | None,
    overwrite: bool,
    walltime: str | None,
    **given: Any,
) -> None:
    """Posteriors from a table, one for each observation."""
    from hpcabc.cluster.runtime import collect_garbage_rarely
    from hpcabc.results.reporting import early_reporter

    collect_garbage_rarely()
    with early_reporter(wanted=given["report"] is not False) as reporter:
        from hpcabc.cli.printing import show
        from hpcabc.cluster.world import session
        from hpcabc.commands import infer as workflow
        from hpcabc.job.loading import load_job, load_prior
        from hpcabc.results.output import Output

        with session(walltime) as world:
            loaded = world.share(lambda: load_job(job) if job else None)
            chosen, known = world.share(lambda: (workflow.options_for(loaded, given), load_prior(prior)))
            output = Output(out, reporter)
            result = workflow.infer(
                world, table, observed, chosen, output, prior=known, job=loaded, overwrite=overwrite
            )
            world.on_root(lambda: show(result, out))
