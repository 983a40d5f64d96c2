"""Table upkeep: info, verify, merge, compact and export."""

import json
from pathlib import Path

import click

from hpcabc.cli import options
from hpcabc.errors import HpcabcError, InputError


@click.command()
@click.argument("table", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="For programs.")
def info(table: Path, as_json: bool) -> None:
    """Show a table's size, columns, failures and provenance."""
    from hpcabc.cli.printing import on_root, show_description
    from hpcabc.commands.info import describe
    from hpcabc.table.table import Table

    def work() -> None:
        description = describe(Table(table))
        click.echo(json.dumps(description, indent=1)) if as_json else show_description(description)

    on_root(work)


@click.command()
@click.argument("table", type=options.PATH)
def verify(table: Path) -> None:
    """Check every block against its checksum, and name the bad ones."""
    from hpcabc.cluster.world import session
    from hpcabc.commands.verify import find_problems

    with session() as world:
        problems = find_problems(world, table)

        def report() -> None:
            if problems:
                raise HpcabcError("\n".join([f"{table} did not pass.", *problems]))
            click.echo(f"{table} is complete, and every block matches its checksum.")

        world.on_root(report)


@click.command()
@click.argument("tables", nargs=-1, required=True, type=options.PATH)
@click.option("--table", "--out", "target", type=options.PATH, required=True, help="The new table's folder.")
def merge(tables: tuple[Path, ...], target: Path) -> None:
    """Join tables of one model and prior into a new one."""
    from hpcabc.cli.printing import on_root, show_table
    from hpcabc.table import writing

    on_root(lambda: show_table(writing.merge(tables, target)))


@click.command()
@click.argument("table", type=options.PATH)
def compact(table: Path) -> None:
    """Rewrite a table of small blocks into few files. Needs room for a copy."""
    from hpcabc.cli.printing import on_root, show_table
    from hpcabc.table import writing

    on_root(lambda: show_table(writing.compact(table)))


@click.command()
@click.argument("table", type=options.PATH)
@click.argument("file", type=options.PATH, required=False)
@click.option("--out", type=options.PATH, help="The same as FILE.")
@click.option(
    "--format", "kind", type=click.Choice(["csv", "parquet"]), help="By default from the file's name."
)
@click.option("--partial", is_flag=True, help="Export an unfinished table.")
@click.option("--overwrite", is_flag=True, help="Replace the file.")
def export(
    table: Path, file: Path | None, out: Path | None, kind: str | None, partial: bool, overwrite: bool
) -> None:
    """Write a table as FILE: .csv, .csv.gz or .parquet."""
    from hpcabc.cli.printing import on_root
    from hpcabc.commands.export import export_table
    from hpcabc.table.table import Table

    def work() -> None:
        if (target := file or out) is None or (file and out):
            raise InputError("Name one file to write: hpcabc export TABLE FILE.")
        export_table(Table(table), target, kind=kind, partial=partial, overwrite=overwrite)
        click.echo(f"Wrote {target}.")

    on_root(work)
