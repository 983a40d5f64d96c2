"""The commands for a cluster: planning, submitting, watching and checking."""

import json
import math
from dataclasses import asdict
from pathlib import Path

import click

from hpcabc.cli import options
from hpcabc.cli.running import once
from hpcabc.errors import InputError


@click.command()
@click.argument("job", type=options.PATH)
@click.option(
    "--seconds",
    type=click.FloatRange(0, 86400, min_open=True),
    default=5,
    help="How long to simulate; by default 5. A slow simulator gets up to 60 times that for its first rows.",
)
@options.as_json
@once
def plan(job: Path, seconds: float, as_json: bool) -> None:
    """Time a few rows, say what the job will need, and suggest a [slurm] section."""
    from hpcabc.commands import plan as planning
    from hpcabc.simulators.loading import open_study

    if math.isnan(seconds):
        raise InputError("--seconds is not a number. Give one above 0, such as 5.")
    costs = planning.plan(open_study(job), seconds, 60 * seconds)
    click.echo(json.dumps(asdict(costs), indent=1) if as_json else costs)


@click.command()
@click.argument("folder", type=options.PATH)
@options.as_json
@once
def status(folder: Path, as_json: bool) -> None:
    """Say where a run or a table stands: its round, stage, rows, rate and Slurm state."""
    from hpcabc.commands.status import status as look

    found = look(folder)
    click.echo(json.dumps(asdict(found), indent=1) if as_json else found)


@click.command()
@click.argument("job", type=options.PATH)
@click.option(
    "--out", type=options.PATH, help="The folder for results, scripts and logs. By default, JOB-results."
)
@click.option(
    "--table",
    type=options.PATH,
    help="The first round's table. It is reused if it exists, or else made there.",
)
@click.option("--dry-run", is_flag=True, help="Print the scripts, and submit nothing.")
@once
def submit(job: Path, out: Path | None, table: Path | None, dry_run: bool) -> None:
    """Submit a job to Slurm, as its [slurm] section says."""
    from hpcabc.commands import submit as workflow
    from hpcabc.commands.plan import overrun_warning
    from hpcabc.simulators.loading import open_study

    folder = out or job.with_name(f"{job.stem}-results")

    scripts = workflow.write_scripts(loaded := open_study(job), job, folder, table)
    if warning := overrun_warning(loaded, folder, table):
        click.echo(f"Warning: {warning}", err=True)
    if dry_run:
        click.echo(
            "\n# Submitted to start when the script above has succeeded:\n".join(scripts.values()),
            nl=False,
        )
        return
    for name, job_id in workflow.submit(loaded, scripts, folder, table).items():
        click.echo(f"Submitted batch job {job_id.replace(';', ' on cluster ')} ({folder / name})")


@click.command()
@click.argument("job", type=options.PATH)
@click.argument("count", type=click.IntRange(1))
@click.option("--out", type=options.PATH, required=True, help="The run's folder.")
@click.option("--table", type=options.PATH, help="Reuse this first-round table.")
def stages(job: Path, count: int, out: Path, table: Path | None) -> None:
    """Do only the first stages of a run. Each round has two: its table and its fit."""
    from hpcabc.cluster.executor import Executor, lead

    def work(executor: Executor) -> None:
        from hpcabc.commands.scenarios import run_first_stages
        from hpcabc.commands.stages import run_stages
        from hpcabc.job.loading import Study
        from hpcabc.results.output import Output
        from hpcabc.simulators.loading import open_study

        if isinstance(loaded := open_study(job), Study):
            run_first_stages(executor, loaded, Output(out), table, count)
        else:
            run_stages(executor, loaded, loaded.file.inference, Output(out), table, count)

    lead(work)


@click.command()
@click.argument("path", type=options.PATH)
@options.part
@once
def progress(path: Path, part: str | None) -> None:
    """Print how many rows and fits a table or output folder has finished."""
    from hpcabc.commands.submit import finished_work
    from hpcabc.simulation.filling import Part

    click.echo(finished_work(path, Part.parse(part)))


@click.command()
@click.argument("folder", type=options.PATH, default=".")
def doctor(folder: Path) -> None:
    """Check MPI, the launcher and a shared folder. Start it as you would start a job."""
    from hpcabc.cluster.doctor import examine

    examine(folder, click.echo)


@click.command("mpi-plugin")
@once
def mpi_plugin() -> None:
    """Print the value of `srun --mpi` that suits the MPI library which is loaded."""
    from hpcabc.cluster.libmpi import mpi_library
    from hpcabc.cluster.slurm import site

    if (plugin := site.mpi_plugin()) is None:
        raise InputError(
            "This needs an answer from `srun --mpi=list`, and an MPI library. Run it on the cluster, with "
            f"your site's MPI module loaded. MPI library: {mpi_library()}."
        )
    click.echo(plugin)
