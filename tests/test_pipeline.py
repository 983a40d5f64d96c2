import shutil

import numpy as np
import pytest
from helpers import LEVELS, arrays, batched_job, quantile_error, quantiles, snapshot, write_job
from references import infinite_sites_posterior
from scipy import stats

import hpcabc
from hpcabc import InputError


def test_anch_finds_the_exact_quantiles_of_example_1(tmp_path):
    exact, chance = infinite_sites_posterior(LEVELS)
    np.testing.assert_allclose(exact, [0.9929, 1.7050, 2.2169, 2.8444, 4.4247], atol=1e-4)
    job = {
        "observed": {"segregating_sites": 10},
        "model": {"simulator": "infinite_sites"},
        "prior": {"theta": {"distribution": "exponential", "mean": 50}},
        "table": {"simulations": 100_000},
    }
    posteriors = [
        hpcabc.run(job | {"seed": seed}, tmp_path / str(seed), method="anch", report=False)[0]
        for seed in (1, 2, 3)
    ]
    # A round's 2,000 effective rows leave 2.6% of error in the lowest quantile, and three tables 1.5%.
    found = np.mean([quantiles(one, "theta") for one in posteriors], axis=0)
    np.testing.assert_allclose(found, exact, rtol=0.05)
    assert not any(one.warnings for one in posteriors)
    matches = np.count_nonzero(arrays(tmp_path / "1/round-1.zarr")[:, 1] == 10)
    assert matches == pytest.approx(chance * 100_000, abs=4 * (chance * 100_000) ** 0.5)


@pytest.mark.parametrize("dimensions", [3, 6, 10])
def test_the_supports_edge_does_not_narrow_the_next_posterior(tmp_path, dimensions):
    names = [f"s{axis}" for axis in range(dimensions)]
    prior = {f"x{axis}": {"distribution": "normal", "mean": 0, "sd": 30} for axis in range(dimensions)}
    job = batched_job(prior=prior, statistics=names, simulations=30_000) | {
        "observed": dict.fromkeys(names, 0)
    }
    last = hpcabc.run(job, tmp_path, method="loclinear", rounds=2, tolerance=0.05, report=False).rounds[-1][0]
    spread = np.mean([found["sd"] for found in last.estimates().values()])
    assert spread == pytest.approx(1, abs=4 / (2 * last.effective_sample_size * dimensions) ** 0.5)


@pytest.fixture(scope="module")
def three_rounds(tmp_path_factory):
    wide = {"distribution": "uniform", "low": -100, "high": 100}
    job = batched_job(prior={"x": wide, "y": wide}, statistics="ab", simulations=4000) | {
        "observed": {"a": 3, "b": -20}
    }
    out = tmp_path_factory.mktemp("rounds")
    return job, out, hpcabc.run(job, out, method="loclinear", rounds=3, tolerance=0.1, report=False)


def test_three_rounds_agree_and_are_pooled(three_rounds):
    _, out, result = three_rounds
    posterior = result[0]
    assert quantile_error(posterior, stats.norm(3).cdf, "x") < 4 * 2**0.5
    assert posterior.details["rounds"]["agree"]
    assert set(posterior.round) == set(posterior.details["rounds"]["pooled"]) >= {2, 3}
    for number in set(posterior.round):
        own = posterior.round == number
        np.testing.assert_array_equal(
            arrays(out / f"round-{number}.zarr")[posterior.rows[own], :2], posterior.unadjusted[own]
        )
    assert np.abs(arrays(out / "round-3.zarr")[:, :2] - [3, -20]).max() < 10


def test_a_later_table_serves_only_its_own_observation(three_rounds):
    job, out, _ = three_rounds
    assert hpcabc.infer(out / "round-2.zarr", job["observed"], method="ridge")[0].estimates()["y"][
        "mean"
    ] == pytest.approx(-20, abs=0.3)
    with pytest.raises(InputError, match="round 2 table"):
        hpcabc.infer(out / "round-2.zarr", {"a": 3.1, "b": -20})
    with pytest.raises(InputError, match="round 2"):
        hpcabc.run(job, out / "other", table=out / "round-2.zarr")
    with pytest.raises(InputError, match="round 2"):
        hpcabc.simulate(job, out / "round-2.zarr", simulations=5000)
    with pytest.raises(InputError, match="need new simulations"):
        hpcabc.infer(out / "round-1.zarr", job["observed"], method="anch")


@pytest.mark.parametrize(
    "change", [{"seed": 2}, {"observed": {"a": 0, "b": 0}}, {"inference": {"kernel": "uniform"}}]
)
def test_another_jobs_folder_is_left_alone(three_rounds, change):
    job, out, _ = three_rounds
    before = snapshot(out)
    with pytest.raises(InputError, match="different job"):
        hpcabc.run(job | change, out, method="loclinear", rounds=3, tolerance=0.1, overwrite=True)
    assert snapshot(out) == before


def test_old_results_are_not_passed_off_as_a_changed_simulators(tmp_path):
    options = {"method": "rejection", "report": False}
    hpcabc.run(write_job(tmp_path), tmp_path / "out", **options)
    shutil.rmtree(tmp_path / "out" / "round-1.zarr")
    with pytest.raises(InputError, match="other simulator"):
        hpcabc.run(write_job(tmp_path, "return [rng.normal()]"), tmp_path / "out", **options)


def test_a_first_round_table_is_reused_for_another_observation(three_rounds, tmp_path):
    job, out, _ = three_rounds
    result = hpcabc.run(
        job | {"observed": {"a": 50, "b": 0}},
        tmp_path,
        table=out / "round-1.zarr",
        method="ridge",
        rounds=2,
        report=False,
    )
    assert quantile_error(result[0], stats.norm(50).cdf, "x") < 4 * 2**0.5
    assert [path.name for path in tmp_path.glob("round-*")] == ["round-2.zarr"]
