"""Table upkeep: info, verify, merge, compact, export and replay."""

import json
from pathlib import Path

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show_description, show_table
from hpcabc.cli.running import once
from hpcabc.errors import HpcabcError, InputError


@click.command()
@click.argument("table", type=options.PATH)
@options.as_json
@once
def info(table: Path, as_json: bool) -> None:
    """Show a table's size, columns, failures and provenance; or check an estimator, and describe it."""
    from hpcabc.commands.info import describe
    from hpcabc.estimators import is_estimator
    from hpcabc.table.table import Table

    if is_estimator(table):
        from hpcabc.api import load_estimator

        estimator = load_estimator(table)
        stored = {"parameter_names": estimator.parameter_names, "settings": estimator.settings}
        click.echo(json.dumps(stored, indent=1) if as_json else estimator)
        return
    description = describe(Table(table))
    click.echo(json.dumps(description, indent=1)) if as_json else show_description(description)


@click.command()
@click.argument("table", type=options.PATH)
def verify(table: Path) -> None:
    """Check every block against its checksum, and name the bad ones."""
    from hpcabc.cluster.executor import Executor, lead
    from hpcabc.commands.verify import verify

    def work(executor: Executor) -> None:
        verify(executor, table)
        click.echo(f"{table} is complete, and every block matches its checksum.")

    lead(work)


@click.command()
@click.argument("tables", nargs=-1, required=True, type=options.PATH)
@click.option("--table", "--out", "target", type=options.PATH, required=True, help="The new table's folder.")
@once
def merge(tables: tuple[Path, ...], target: Path) -> None:
    """Join tables of one model and prior into a new one."""
    from hpcabc.table import writing

    show_table(writing.merge(tables, target))


@click.command()
@click.argument("table", type=options.PATH)
@once
def compact(table: Path) -> None:
    """Rewrite a table of small blocks into few files. It needs room for a copy."""
    from hpcabc.table import writing

    show_table(writing.compact(table))


@click.command()
@click.argument("table", type=options.PATH)
@click.argument("file", type=options.PATH, required=False)
@click.option("--out", type=options.PATH, help="The same as FILE.")
@click.option(
    "--format", "kind", type=click.Choice(["csv", "parquet"]), help="By default, the file's name decides."
)
@click.option("--partial", is_flag=True, help="Export an unfinished table.")
@click.option("--overwrite", is_flag=True, help="Replace the file.")
@once
def export(
    table: Path, file: Path | None, out: Path | None, kind: str | None, partial: bool, overwrite: bool
) -> None:
    """Write a table as FILE: .csv, .csv.gz or .parquet."""
    from hpcabc.commands.export import export_table
    from hpcabc.table.table import Table

    if (target := file or out) is None or (file and out):
        raise InputError("Name one file to write: hpcabc export TABLE FILE.")
    export_table(Table(table), target, kind=kind, partial=partial, overwrite=overwrite)
    click.echo(f"Wrote {target}.")


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--row", type=click.IntRange(0), required=True, help="The row, counted from 0 as in `info`.")
@click.option(
    "--table", type=options.PATH, help="The table to compare with. A later round or a merged table needs it."
)
@options.scenario
@once
def replay(job: Path, row: int, table: Path | None, model: str | None) -> None:
    """Simulate one row again, with its own parameters and seed, for debugging."""
    from hpcabc.commands.replay import replay_row
    from hpcabc.simulators.loading import open_job

    found = replay_row(open_job(job, model), table, row)
    click.echo(f"Row {row}, with {{seed}} = {found.program_seed}")
    for name, value in {**found.parameters, **(found.statistics or {})}.items():
        click.echo(f"  {name} = {value!r}")
    for note in found.notes:
        click.echo(note)
    if found.failure:
        raise HpcabcError(f"The row failed: {found.failure.reason}\n{found.failure.detail}".rstrip())
