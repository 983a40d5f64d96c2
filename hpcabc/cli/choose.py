from pathlib import Path
from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show
from hpcabc.cli.running import with_api
from hpcabc.job.options import ChoiceOptions


def _named(text: str) -> tuple[str | None, Path]:
    name, _, path = text.partition("=")
    return (name, Path(path)) if path and not Path(text).exists() else (None, Path(text))


@click.command()
@click.argument("tables", nargs=-1, required=True, metavar="[NAME=]TABLE...")
@click.option("--observed", metavar="FILE", help="One observation on each row.")
@options.output
@click.option("--validate", is_flag=True, help="Add a cross-validated confusion matrix.")
@click.option(
    "--count", type=click.IntRange(1), metavar="N", help="Pseudo-observations of each model for it (100)."
)
@options.flags_of(ChoiceOptions)
@with_api
def choose(api: Any, tables: tuple[str, ...], validate: bool, count: int | None, **given: Any) -> None:
    """Model probabilities and Bayes factors."""
    show(api.choose(list(map(_named, tables)), validate=count or validate, **given), given["out"])
