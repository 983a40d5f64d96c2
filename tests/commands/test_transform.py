import numpy as np
import psutil
import pytest
from helpers import (
    FIXTURES,
    LIMIT,
    arrays,
    assert_same_table,
    batched_job,
    cli,
    quantile_error,
    snapshot,
    start,
    system_tool,
    wait_for,
    wait_until_gone,
)
from scipy import stats

import hpcabc
from hpcabc import InputError

NOISY = """
import os, time

def summarise(data, rng):
    time.sleep(float(os.environ.get("ROW_SECONDS", 0)))
    return {"mean": data["y"].mean() + rng.normal()}
"""


def four_values(params, rng):
    values = rng.normal(params["x"][:, None], 1, (len(params["x"]), 4))
    return {"y": values, "top": values.max(axis=1)}


@pytest.fixture
def old(tmp_path):
    job = batched_job(four_values, statistics=["y", "top"], simulations=3000, block_size=200)
    (tmp_path / "stats.py").write_text(NOISY)
    return hpcabc.simulate(job, tmp_path / "old")


def mean(data, rng):
    return {"mean": data["y"].mean()}


def test_added_noise_gives_the_conjugate_posterior_and_the_old_table_is_untouched(old, tmp_path):
    before = snapshot(old.path)
    new = hpcabc.transform(old, f"{tmp_path}/stats.py:summarise", tmp_path / "new")
    (posterior,) = hpcabc.infer(new, {"mean": 1.5}, method="loclinear")
    assert quantile_error(posterior, stats.norm(1.5 / 2.25, (1.25 / 2.25) ** 0.5).cdf, "x") < LIMIT
    assert snapshot(old.path) == before
    np.testing.assert_array_equal(arrays(new)[:, 0], arrays(old)[:, 0])
    assert new.header.prior == old.header.prior
    assert all(said in cli("info", new.path) for said in ("transformed", "old", "stats.py:summarise"))


def test_a_killed_one_resumes_to_the_same_table_on_any_ranks(old, tmp_path, monkeypatch):
    summary = f"{tmp_path}/stats.py:summarise"
    whole = hpcabc.transform(old, summary, tmp_path / "whole")
    arguments = "transform", old.path, "--summary", summary, "--table", (new := tmp_path / "new")
    with monkeypatch.context() as patch:
        patch.setenv("ROW_SECONDS", "0.003")
        running = start(*arguments, ranks=2)
    wait_for(lambda: (new / "zarr.json").exists() and hpcabc.open_table(new).finished)
    for process in (ours := [*psutil.Process(running.pid).children(recursive=True)]):
        process.kill()
    running.communicate()
    wait_until_gone([one.pid for one in ours])
    assert 0 < hpcabc.open_table(new).finished < 3000
    cli(*arguments, ranks=3)
    assert_same_table(new, whole)


def test_it_follows_an_extended_table_and_refuses_another_origin(old, tmp_path):
    hpcabc.transform(old, mean, new := tmp_path / "new")
    job = batched_job(four_values, statistics=["y", "top"], simulations=3500, block_size=200)
    longer = hpcabc.simulate(job, old.path)
    np.testing.assert_allclose(
        arrays(hpcabc.transform(old, mean, new))[:, 1], arrays(longer)[:, 1:5].mean(axis=1)
    )
    other, before = hpcabc.simulate(job | {"seed": 2}, tmp_path / "other"), snapshot(new)
    for arguments, options, message in [
        ((old, lambda data, rng: {"mean": data["top"]}, new), {}, "by another summary"),
        ((old, mean, new), {"seed": 5}, "with another seed"),
        ((other, mean, new), {}, "from other rows"),
        ((new, mean, new), {}, "is the old table"),
    ]:
        with pytest.raises(InputError, match=message):
            hpcabc.transform(*arguments, **options)
    assert snapshot(new) == before


def test_the_job_with_that_summary_can_use_it(tmp_path):
    job = batched_job(four_values, statistics=["y", "top"], simulations=2000)
    new = hpcabc.transform(hpcabc.simulate(job, tmp_path / "old"), mean, tmp_path / "new")
    job["model"] |= {"summary": mean, "statistics": None}
    job |= {"observed": {"y": [1, 2, 0, 2], "top": 2}}
    (posterior,) = hpcabc.run(job, tmp_path / "out", table=new, method="loclinear", report=False)
    assert quantile_error(posterior, stats.norm(1, 0.2**0.5).cdf, "x") < LIMIT


def test_failed_rows_stay_so_and_those_that_the_summary_fails_on_join_them(tmp_path):
    def simulate(params, rng):
        return np.where(params["x"] > 1, np.nan, params["x"])

    old = hpcabc.simulate(batched_job(simulate, simulations=500), tmp_path / "old")
    new = hpcabc.transform(old, lambda data, rng: {"root": float(data["s"] ** 0.5)}, tmp_path / "new")
    x, root = arrays(new).T
    np.testing.assert_allclose(root, np.where((x > 1) | (x < 0), np.nan, np.abs(x) ** 0.5))


def test_sets_come_without_their_padding_and_may_grow(tmp_path):
    model = {
        "simulator": lambda params, rng: {"y": np.full(params["n"], 1.0)},
        "statistics": ["y"],
        "structure": {"y": "set"},
    }
    job = {"model": model, "prior": {"n": {"distribution": "integer", "low": 1, "high": 30}}}
    old = hpcabc.simulate(job, tmp_path / "old", simulations=300)
    new = hpcabc.transform(old, lambda data, rng: {"y": np.repeat(data["y"], 2)}, tmp_path / "new")
    assert new.header.structure == {"y": "set"}
    np.testing.assert_array_equal(np.nansum(arrays(new)[:, 1:], axis=1), 2 * arrays(new)[:, 0])


def test_a_summary_in_r(old, tmp_path):
    system_tool("Rscript")
    (tmp_path / "s.R").write_text("f <- function(data, rng) c(gap = data$top - min(data$y))")
    new = hpcabc.transform(old, f"{tmp_path}/s.R:f", tmp_path / "new")
    np.testing.assert_allclose(arrays(new)[:, 1], np.ptp(arrays(old)[:, 1:5], axis=1))


def test_a_table_of_the_first_release(tmp_path):
    old = hpcabc.open_table(FIXTURES / "version-1/imported.zarr")
    name = old.statistic_names[0]
    new = hpcabc.transform(old, lambda data, rng: {"twice": 2 * data[name]}, tmp_path / "new")
    np.testing.assert_array_equal(new.to_pandas()["twice"], 2 * old.to_pandas()[name])


@pytest.mark.parametrize(
    ("summary", "message"),
    [
        (lambda data, rng: {"a": data["z"]}, "KeyError.*mapping of y, top"),
        (lambda data, rng: {"x": data["top"]}, "both a parameter and a statistic"),
        (lambda data, rng: [1, 2], "returned no names"),
    ],
)
def test_a_summary_that_cannot_work_leaves_no_table(old, tmp_path, summary, message):
    with pytest.raises(InputError, match=message):
        hpcabc.transform(old, summary, tmp_path / "new")
    assert not (tmp_path / "new").exists()
