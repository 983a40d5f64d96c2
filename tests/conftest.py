import pytest
from helpers import (
    UNIT,
    batched_job,
)

import hpcabc


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    job = batched_job(prior={"x": UNIT, "y": UNIT}, statistics="ab", simulations=30_000, block_size=2000)
    return hpcabc.simulate(job, tmp_path_factory.mktemp("table") / "t.zarr")


def total(params, rng):
    return rng.normal(sum(params.values()))


@pytest.fixture(scope="session")
def tables(tmp_path_factory):
    """The statistic is N(0, 2) under one model, N(1, 3) under another, and far away under the third."""
    folder, standard = tmp_path_factory.mktemp("models"), {"distribution": "normal", "mean": 0, "sd": 1}
    jobs = {
        "one": batched_job(total, {"x": standard}, simulations=60_000),
        "two": batched_job(total, {"u": standard, "v": {**standard, "mean": 1}}, simulations=20_000, seed=2),
        "far": batched_job(total, {"x": {**UNIT, "low": 50, "high": 51}}, simulations=2000),
    }
    return [hpcabc.simulate(job, folder / f"{name}.zarr").path for name, job in jobs.items()]
