from pathlib import Path
from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show_table
from hpcabc.cli.running import once, with_api


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--table", type=options.PATH, required=True, help="The table's folder.")
@click.option(
    "--simulations", type=click.IntRange(1), metavar="N", help="Rows in all, in place of the job's."
)
@options.part
@options.allow_change
@options.walltime
@with_api
def simulate(api: Any, **given: Any) -> None:
    """Create, resume, repair or extend a table."""
    from hpcabc.simulation.filling import Part

    show_table(api.simulate(**given), failures=Part.parse(given["part"]).parts == 1)


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--row", type=click.IntRange(0), required=True, help="Counted from 0, as `info` names them.")
@click.option(
    "--table", type=options.PATH, help="Needed for a later round or a merged table, and to compare."
)
@once
def replay(job: Path, row: int, table: Path | None) -> None:
    """Simulate one row again, with its own parameters and seed, for debugging."""
    from hpcabc.commands.replay import replay_row
    from hpcabc.errors import HpcabcError
    from hpcabc.job.loading import load_job

    found = replay_row(load_job(job), table, row)
    click.echo(f"Row {row}, with {{seed}} = {found.program_seed}")
    for name, value in {**found.parameters, **(found.statistics or {})}.items():
        click.echo(f"  {name} = {value!r}")
    for note in found.notes:
        click.echo(note)
    if found.failure:
        raise HpcabcError(f"The row failed: {found.failure.reason}\n{found.failure.detail}".rstrip())
