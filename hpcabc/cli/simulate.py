from pathlib import Path

import click

from hpcabc.cli import options


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--table", type=options.PATH, required=True, help="The table's folder.")
@click.option(
    "--simulations", type=click.IntRange(1), metavar="N", help="Rows in all, in place of the job's."
)
@options.part
@options.allow_change
@options.walltime
def simulate(
    job: Path,
    table: Path,
    simulations: int | None,
    part: str | None,
    allow_change: bool,
    walltime: str | None,
) -> None:
    """Create, resume, repair or extend a table."""
    from hpcabc.cli.printing import show_table
    from hpcabc.cluster.world import session
    from hpcabc.job.loading import load_job
    from hpcabc.simulation.filling import Part, fill_table

    with session(walltime) as world:
        loaded, share = world.share(lambda: (load_job(job), Part.parse(part)))
        made = fill_table(
            world, loaded, table, simulations=simulations, part=share, allow_change=allow_change
        )
        world.on_root(lambda: show_table(made, failures=share.parts == 1))


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--row", type=click.IntRange(0), required=True, help="Counted from 0, as `info` names them.")
@click.option(
    "--table", type=options.PATH, help="Needed for a later round or a merged table, and to compare."
)
def replay(job: Path, row: int, table: Path | None) -> None:
    """Simulate one row again, with its own parameters and seed, for debugging."""
    from hpcabc.cli.printing import on_root
    from hpcabc.commands.replay import replay_row
    from hpcabc.errors import HpcabcError
    from hpcabc.job.loading import load_job

    def work() -> None:
        found = replay_row(load_job(job), table, row)
        click.echo(f"Row {row}, with {{seed}} = {found.program_seed}")
        for name, value in {**found.parameters, **(found.statistics or {})}.items():
            click.echo(f"  {name} = {value!r}")
        for note in found.notes:
            click.echo(note)
        if found.failure:
            raise HpcabcError(f"The row failed: {found.failure.reason}\n{found.failure.detail}".rstrip())

    on_root(work)
