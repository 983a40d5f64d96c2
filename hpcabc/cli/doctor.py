from pathlib import Path

import click

from hpcabc.errors import HpcabcError, InputError


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path), default=".")
def doctor(folder: Path) -> None:
    """Check MPI, the launcher and a shared folder. Start it as you would start a job."""
    from hpcabc.cluster.doctor import examine, mpi_library
    from hpcabc.cluster.world import connect, session

    try:
        connect()
    except InputError as error:
        raise InputError(f"{error}\nMPI library: {mpi_library()}") from None
    with session() as world:
        findings, problems = examine(world, folder)

        def report() -> None:
            click.echo("\n".join(findings))
            if problems:
                raise HpcabcError("\n".join(problems))

        world.on_root(report)
