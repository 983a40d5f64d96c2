"""The commands that Python has too, from simulate to report."""

import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.printing import show, show_statistics, show_table
from hpcabc.cli.running import once, with_api
from hpcabc.cluster.runtime import collect_garbage_rarely
from hpcabc.job.options import PRESENTING_OPTIONS, TRAINING_OPTIONS, ChoiceOptions, InferenceOptions


def _all_but(names: tuple[str, ...]) -> set[str]:
    return {one.name for one in fields(InferenceOptions)} - {*names}


@click.command()
@click.argument("job", type=options.PATH)
@click.option(
    "--table", type=options.PATH, required=True, help="The table's folder, or one for all scenarios."
)
@click.option(
    "--simulations",
    type=click.IntRange(1),
    metavar="N",
    help="The number of rows in all, in place of the job's.",
)
@options.part
@options.scenario
@options.ranks
@options.cores
@options.allow_change
@options.walltime
@with_api
def simulate(api: Any, **given: Any) -> None:
    """Create, resume, repair or extend a table."""
    from hpcabc.simulation.filling import Part

    made = api.simulate(**given)
    for table in made.values() if isinstance(made, dict) else [made]:
        show_table(table, failures=Part.parse(given["part"]).parts == 1)


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--table", type=options.PATH, help="Reuse this first-round table.")
@options.output
@options.allow_change
@options.flags_of(InferenceOptions, without=["model", "new_prior"])
@with_api
def run(api: Any, **given: Any) -> None:
    """Simulate and infer, through all the rounds of a job."""
    show(api.run(**given), given["out"])


@click.command()
@click.argument("table", type=options.PATH)
@click.option(
    "--observed", metavar="FILE", help="A file with one observation on each row, under the statistics' names."
)
@click.option(
    "--job", type=options.PATH, help="Take options from this job, and check the posterior with its simulator."
)
@options.output
@options.prior
@options.flags_of(InferenceOptions, without=["support"])
def infer(**given: Any) -> None:
    """Estimate a posterior for each observation, from a table or an estimator."""
    from hpcabc.results.reporting import early_reporter

    collect_garbage_rarely()
    with early_reporter(wanted=given["report"] is not False and given["cores"] is None):
        _infer(**given)


@with_api
def _infer(api: Any, **given: Any) -> None:
    show(api.infer(**given), given["out"])


@click.command()
@click.argument("table", type=options.PATH)
@click.option("--out", type=options.PATH, required=True, help="The folder for the estimator.")
@click.option("--overwrite", is_flag=True, help="Replace another estimator there.")
@options.walltime
@options.prior
@options.flags_of(InferenceOptions, without=_all_but(TRAINING_OPTIONS))
@with_api
def train(api: Any, **given: Any) -> None:
    """Store an estimator, which infer then takes in place of the table."""
    click.echo(f"\n{api.train(**given)}\nThe estimator is in {given['out']}.")


def _named(text: str) -> tuple[str | None, Path]:
    name, _, path = text.partition("=")
    return (name, Path(path)) if path and not Path(text).exists() else (None, Path(text))


@click.command()
@click.argument("tables", nargs=-1, required=True, metavar="[NAME=]TABLE...")
@click.option("--observed", metavar="FILE", help="A file with one observation on each row.")
@options.output
@click.option("--validate", is_flag=True, help="Add a cross-validated confusion matrix.")
@click.option(
    "--count",
    type=click.IntRange(1),
    metavar="N",
    help="The number of rows of each model for that matrix. Default: 100.",
)
@options.flags_of(ChoiceOptions)
@with_api
def choose(api: Any, tables: tuple[str, ...], validate: bool, count: int | None, **given: Any) -> None:
    """Compare models, by their probabilities and Bayes factors."""
    show(api.choose(list(map(_named, tables)), validate=count or validate, **given), given["out"])


@click.command()
@click.argument("table", type=options.PATH)
@options.output
@click.option(
    "--count", type=int, metavar="N", help="The number of rows that stand in as observations. Default: 200."
)
@click.option("--observed", metavar="FILE", help="Take them near this observation, not from the whole prior.")
@options.prior
@options.flags_of(
    InferenceOptions,
    without=["rounds", "support", "robust", "together", "predictive", "new_prior", "derive"],
    compared=["method", "tolerance", "keep"],
)
@with_api
def validate(api: Any, **given: Any) -> None:
    """Cross-validate methods and tolerances: error, coverage and ranks.

    By default it compares rejection, loclinear, nch and auto.
    """
    show(api.validate(**given), given["out"])


def _option_values(
    _context: click.Context, _option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, Any]:
    """A value is read as in a job file, or else as text."""
    found = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not name.strip() or not equals or name.strip() in found:
            raise click.BadParameter(f"write NAME=VALUE once for each name, not '{text}'.")
        try:
            found[name.strip()] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            found[name.strip()] = value
    return found


@click.command()
@click.argument("result", type=options.PATH)
@click.option(
    "--job", type=options.PATH, required=True, help="The job whose simulator makes the predictions."
)
@options.output
@click.option(
    "--option", multiple=True, callback=_option_values, metavar="NAME=VALUE", help="Replace a [model] option."
)
@click.option(
    "--draws",
    type=int,
    metavar="N",
    help="The number of rows for each observation. By default, the result's own.",
)
@options.scenario
@click.option("--report/--no-report", default=True, help="Write report.html and the files for a paper.")
@options.ranks
@options.cores
@with_api
def predict(api: Any, **given: Any) -> None:
    """Run a simulator at draws from a posterior."""
    show(api.predict(**given), given["out"])


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="FILE", help="Write them to this CSV file too.")
@once
def summarise(job: Path, out: Path | None) -> None:
    """Show a job's observed statistics, and check them against one simulation if it has a summary."""
    from hpcabc import api

    show_statistics(api.summarise(job, out), out)


@click.command()
@click.argument("source", type=options.PATH, metavar="TABLE")
@click.option(
    "--summary",
    required=True,
    metavar="FILE:FUNCTION",
    help="It makes a row's new statistics from its old ones.",
)
@click.option("--table", type=options.PATH, required=True, help="The new table's folder.")
@options.flags_of(InferenceOptions, without=_all_but(("structure",)))
@click.option("--seed", type=int, metavar="N", help="The seed of any noise that it adds. Default: 0.")
@options.ranks
@options.cores
@options.walltime
@with_api
def transform(api: Any, **given: Any) -> None:
    """Make a table with other statistics from the rows of an old one, which stays as it is."""
    show_table(api.transform(**given), names=True)


@click.command()
@click.argument("folder", type=options.PATH)
@click.option(
    "--figures", type=click.Choice(["svg", "pdf"]), default="svg", help="The format of the figures' files."
)
@options.flags_of(InferenceOptions, without=_all_but(PRESENTING_OPTIONS))
@once
def report(**given: Any) -> None:
    """Make a stored result's report, and its files for a paper."""
    from hpcabc import api

    click.echo(f"The report is {api.report(**given)}.")
