from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show
from hpcabc.cli.running import with_api
from hpcabc.job.options import InferenceOptions


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--table", type=options.PATH, help="Reuse this first-round table.")
@options.output
@options.allow_change
@options.flags_of(InferenceOptions, without=["model"])
@with_api
def run(api: Any, **given: Any) -> None:
    """Simulate and infer: all rounds of a job."""
    show(api.run(**given), given["out"])
