from pathlib import Path
from typing import Any

import click

from hpcabc.cli import options


def _named(text: str) -> tuple[str | None, Path]:
    name, _, path = text.partition("=")
    return (name, Path(path)) if path and not Path(text).exists() else (None, Path(text))


@click.command()
@click.argument("tables", nargs=-1, required=True, metavar="[NAME=]TABLE...")
@click.option("--observed", metavar="FILE", help="One observation on each row.")
@options.output
@click.option("--method", help="neuralnet (the default), mnlogistic or rejection.")
@click.option(
    "--model-prior", multiple=True, callback=options.pairs, metavar="NAME=P", help="Equal by default."
)
@click.option("--validate", is_flag=True, help="Add a cross-validated confusion matrix.")
@click.option(
    "--count", type=click.IntRange(1), metavar="N", help="Pseudo-observations of each model for it (100)."
)
@options.size
@options.fitting
def choose(
    tables: tuple[str, ...],
    observed: str | None,
    out: Path,
    validate: bool,
    count: int | None,
    overwrite: bool,
    walltime: str | None,
    **given: Any,
) -> None:
    """Model probabilities and Bayes factors."""
    from hpcabc.cli.printing import show
    from hpcabc.cluster.world import session
    from hpcabc.commands import choose as workflow
    from hpcabc.job.options import ChoiceOptions
    from hpcabc.results.output import Output

    per_model = count or workflow.PSEUDO_OBSERVATIONS * validate
    with session(walltime) as world:
        chosen = world.share(lambda: ChoiceOptions().updated(given))
        named = list(map(_named, tables))
        result = workflow.choose(
            world, named, observed, chosen, Output(out), per_model=per_model, overwrite=overwrite
        )
        world.on_root(lambda: show(result, out))
