import pytest
from slurm_cluster import running_slurm


@pytest.fixture(scope="session")
def slurm():
    with running_slurm() as cluster:
        yield cluster
