from pathlib import Path
from shlex import quote
from typing import Any

import click

from hpcabc.cli import options
from hpcabc.cli.running import once
from hpcabc.errors import InputError, listing


def _write_simulator(folder: Path, starter: Any, language: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (source,) = (starter / language).iterdir()
    model = source.name.removesuffix(".txt")
    (folder / model).write_bytes(source.read_bytes())
    for file in ("job.toml", "observed.csv"):
        (folder / file).write_bytes((starter / file).read_bytes().replace(b"model.py", model.encode()))


def _write_genetics(folder: Path, starter: Any) -> None:
    from hpcabc.job.loading import load_job
    from hpcabc.simulators.coalescent import require_genetics, write_example_data

    require_genetics()
    folder.mkdir(parents=True, exist_ok=True)
    for source in starter.iterdir():
        (folder / source.name).write_bytes(source.read_bytes())
    truth = {"north": 10_000, "south": 3000, "split": 4000, "migration": 5e-5}
    size = {"loci": 40, "project": {"north": 12, "south": 12}}
    write_example_data(load_job(folder / "job.toml"), truth, size, missing=0.1)


@click.command()
@click.argument("name", type=options.PATH)
@click.option(
    "--language",
    type=click.Choice(["python", "r"], case_sensitive=False),
    default="python",
    help="The language of the simulator.",
)
@click.option(
    "--template",
    type=click.Choice(["simulator", "genetics"], case_sensitive=False),
    default="simulator",
    help="A simulator of your own, or a study of a VCF that needs no code.",
)
@once
def init(name: Path, language: str, template: str) -> None:
    """Write a starter job, simulator and observation into a new folder."""
    from importlib import resources

    if name.exists() and (not name.is_dir() or any(name.iterdir())):
        raise InputError(f"{name} exists and is not empty. Give a new folder's name.")
    if template == "genetics" and language != "python":
        raise InputError("The genetics template has no code, and so no language. Drop --language.")
    starter = resources.files("hpcabc.job") / "starter"
    if template == "genetics":
        _write_genetics(name, starter / "genetics")
    else:
        _write_simulator(name, starter, language)
    click.echo(f"Wrote {listing(sorted(path.name for path in name.iterdir()))} to {name}. Next:")
    click.echo(f"  hpcabc run {quote(str(name / 'job.toml'))} --out {quote(str(name / 'results'))}")
