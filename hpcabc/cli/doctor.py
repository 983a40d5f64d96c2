from pathlib import Path

import click


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path), default=".")
def doctor(folder: Path) -> None:
    """Check MPI, the launcher and a shared folder. Start it as you would start a job."""
    from hpcabc.cluster.doctor import examine

    examine(folder, click.echo)
