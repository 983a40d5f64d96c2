from pathlib import Path
from shlex import quote

import click

from hpcabc.cli import options
from hpcabc.cli.running import once
from hpcabc.errors import InputError


@click.command()
@click.argument("name", type=options.PATH)
@click.option(
    "--language",
    type=click.Choice(["python", "r"], case_sensitive=False),
    default="python",
    help="The language of the simulator.",
)
@once
def init(name: Path, language: str) -> None:
    """Write a starter job, simulator and observation into a new folder."""
    from importlib import resources

    if name.exists() and (not name.is_dir() or any(name.iterdir())):
        raise InputError(f"{name} exists and is not empty. Give a new folder's name.")
    name.mkdir(parents=True, exist_ok=True)
    starter = resources.files("hpcabc.job") / "starter"
    (source,) = (starter / language).iterdir()
    model = source.name.removesuffix(".txt")
    (name / model).write_bytes(source.read_bytes())
    for file in ("job.toml", "observed.csv"):
        (name / file).write_bytes((starter / file).read_bytes().replace(b"model.py", model.encode()))
    click.echo(f"Wrote job.toml, {model} and observed.csv to {name}. Next:")
    click.echo(f"  hpcabc run {quote(str(name / 'job.toml'))} --out {quote(str(name / 'results'))}")
