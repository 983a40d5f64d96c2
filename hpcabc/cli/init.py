from pathlib import Path
from shlex import quote

import click

from hpcabc.cli import options
from hpcabc.cli.running import once
from hpcabc.errors import InputError


@click.command()
@click.argument("name", type=options.PATH)
@once
def init(name: Path) -> None:
    """Write a starter job, simulator and observation into a new folder."""
    from importlib import resources

    if name.exists() and (not name.is_dir() or any(name.iterdir())):
        raise InputError(f"{name} exists and is not empty. Give a new folder's name.")
    name.mkdir(parents=True, exist_ok=True)
    for file in (resources.files("hpcabc.job") / "starter").iterdir():
        (name / file.name.removesuffix(".txt")).write_bytes(file.read_bytes())
    click.echo(f"Wrote job.toml, model.py and observed.csv to {name}. Next:")
    click.echo(f"  hpcabc run {quote(str(name / 'job.toml'))} --out {quote(str(name / 'results'))}")
