from pathlib import Path
from typing import Any

import click

from hpcabc.cli import options


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--table", type=options.PATH, help="Reuse this first-round table.")
@options.output
@options.allow_change
@options.inference
def run(
    job: Path,
    out: Path,
    table: Path | None,
    allow_change: bool,
    overwrite: bool,
    walltime: str | None,
    **given: Any,
) -> None:
    """Simulate and infer: all rounds of a job."""
    from hpcabc import pipeline
    from hpcabc.cli.printing import show
    from hpcabc.cluster.world import session
    from hpcabc.job.loading import load_job
    from hpcabc.results.output import Output

    with session(walltime) as world:
        loaded = world.share(lambda: load_job(job))
        chosen = world.share(lambda: loaded.file.inference.updated(given))
        result = pipeline.run(
            world,
            loaded,
            chosen,
            Output(out),
            first_table=table,
            allow_change=allow_change,
            overwrite=overwrite,
        )
        world.on_root(lambda: show(result, out))
