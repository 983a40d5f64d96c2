from pathlib import Path
from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show_table, warn
from hpcabc.cli.running import once
from hpcabc.formats.readers import READERS

_COLUMNS: dict[str, Any] = options.SEVERAL | {"metavar": "COLUMNS"}


@click.command("import")
@click.argument("files", nargs=-1, required=True)
@click.option("--table", type=options.PATH, required=True, help="The new table's folder.")
@click.option(
    "--parameters", **_COLUMNS, help="The parameters, by name, pattern or position: a,b or 'p_*' or 2-5."
)
@click.option("--statistics", **_COLUMNS, help="The statistics. By default, all other numeric columns.")
@click.option("--model-column", metavar="COLUMN", help="The column with each row's model.")
@click.option(
    "--parameter-file",
    "parameter_files",
    multiple=True,
    metavar="FILE",
    help="A file of parameters, if FILES hold only statistics.",
)
@click.option("--format", help=f"One of {', '.join(READERS)}. By default it is detected.")
@click.option(
    "--dtype", type=click.Choice(["float64", "float32"]), default="float64", help="How numbers are stored."
)
@click.option(
    "--encoding",
    metavar="NAME",
    help="The encoding of text that is not Unicode, such as cp1250.",
)
@click.option("--skip-broken", is_flag=True, help="Take the whole rows of files that are cut or empty.")
@options.prior
@once
def import_(table: Path, prior: Path | None, **given: Any) -> None:
    """Make a table from files of earlier simulations."""
    from hpcabc.commands.importing import ImportRequest, import_table
    from hpcabc.commands.info import content_warnings
    from hpcabc.job.loading import load_prior

    request = ImportRequest(prior=load_prior(prior), **{key: value for key, value in given.items() if value})
    made = import_table(request, table)
    show_table(made, names=True)
    warn(content_warnings(made))
