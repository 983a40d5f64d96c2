import shutil

import pytest
from helpers import batched_job

import hpcabc

STANDARD = {"distribution": "normal", "mean": 0, "sd": 1}


def sums_and_differences(params, rng):
    a, b = params["a"], params["b"]
    return rng.normal([a, a, b, a + b, a - b]).T


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """An estimator whose table is gone. Its posterior is normal, whichever statistics are present."""
    folder = tmp_path_factory.mktemp("estimator")
    job = batched_job(sums_and_differences, {"a": STANDARD, "b": STANDARD}, "vwxyz", simulations=8000)
    hpcabc.train(hpcabc.simulate(job, folder / "table"), folder / "estimator")
    shutil.rmtree(folder / "table")
    return folder / "estimator"
