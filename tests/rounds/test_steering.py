"""`--rounds auto`, the reuse of earlier rows, and supports that cut."""

import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    LIMIT,
    arrays,
    batched_job,
    cli,
    quantile_error,
    snapshot,
    start,
    summary,
    wait_for,
    write_job,
)
from scipy import stats

import hpcabc
from hpcabc import InputError
from hpcabc.commands.submit import write_scripts
from hpcabc.job.loading import load_job
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Support
from hpcabc.results.tables import headline
from hpcabc.rounds import plan as rounds
from hpcabc.rounds.edge import PRESSING, share_at_edge
from hpcabc.rounds.support import estimate_support
from hpcabc.simulation.provenance import stored_restriction

WIDE = {"distribution": "uniform", "low": -1000, "high": 1000}
QUICK = {"method": "ridge", "report": False}


def narrow_job(simulations):
    return batched_job(prior={"x": WIDE}, simulations=simulations) | {"observed": {"s": 3}}


def sizes(folder):
    return [len(hpcabc.open_table(path)) for path in sorted(folder.glob("round-*.zarr"))]


def test_it_narrows_while_that_pays_and_puts_the_rest_into_the_last_round(tmp_path):
    posterior = hpcabc.run(narrow_job(5000), tmp_path, rounds="auto", **QUICK)[0]
    assert sizes(tmp_path) == posterior.details["simulations"]["rows"] == [1000, 4000]
    assert quantile_error(posterior, stats.norm(3).cdf, "x") < LIMIT
    assert posterior.settled


def test_where_rounds_cannot_help_it_gives_the_posterior_of_one_round(tmp_path):
    job = batched_job(simulations=3000) | {"observed": {"s": 1}}
    steered, plain = (hpcabc.run(job, tmp_path / str(one), rounds=one, **QUICK)[0] for one in ("auto", 1))
    np.testing.assert_array_equal(steered.draws, plain.draws)


def test_several_observations_get_one_round(tmp_path):
    hpcabc.run(narrow_job(3000) | {"observed": {"s": [3, 70]}}, tmp_path, rounds="auto", **QUICK)
    assert sizes(tmp_path) == [3000]


def test_it_stops_once_more_would_not_change_the_answer(tmp_path):
    job = batched_job(simulations=10**7) | {"observed": {"s": 1}}
    result = hpcabc.run(job, tmp_path, rounds="auto", **QUICK)
    assert sum(sizes(tmp_path)) + result[0].details["simulations"]["saved"] == 10**7
    assert sum(sizes(tmp_path)) < 2 * 10**6
    assert "of 10,000,000 were saved" in headline(result[0])
    assert quantile_error(result[0], stats.norm(0.5, 0.5**0.5).cdf, "x") < LIMIT


def test_a_larger_total_goes_on_from_what_is_there(tmp_path):
    hpcabc.run(narrow_job(2000), tmp_path, rounds="auto", **QUICK)
    before, rows = snapshot(tmp_path), [arrays(path) for path in sorted(tmp_path.glob("round-*.zarr"))]
    hpcabc.run(narrow_job(2000), tmp_path, rounds="auto", **QUICK)
    assert snapshot(tmp_path) == before
    hpcabc.run(narrow_job(9000), tmp_path, rounds="auto", **QUICK)
    assert sum(sizes(tmp_path)) == summary(tmp_path)[0]["simulations"]["total"] == 9000
    for number, old in enumerate(rows, 1):
        np.testing.assert_array_equal(arrays(tmp_path / f"round-{number}.zarr")[: len(old)], old)


def test_a_deleted_round_is_made_again_with_the_same_rows(tmp_path):
    hpcabc.run(narrow_job(2000), tmp_path, rounds="auto", **QUICK)
    rows = arrays(tmp_path / "round-2.zarr")
    shutil.rmtree(tmp_path / "round-2.zarr")
    hpcabc.run(narrow_job(2000), tmp_path, rounds="auto", **QUICK)
    np.testing.assert_array_equal(arrays(tmp_path / "round-2.zarr"), rows)


def test_a_given_table_counts_towards_the_total_and_is_left_as_it_is(tmp_path):
    table = hpcabc.simulate(narrow_job(1500), tmp_path / "t").path
    result = hpcabc.run(narrow_job(4000), tmp_path / "out", table=table, rounds="auto", **QUICK)
    assert len(hpcabc.open_table(table)) == 1500
    assert sum(sizes(tmp_path / "out")) == 2500
    assert quantile_error(result[0], stats.norm(3).cdf, "x") < LIMIT


@pytest.mark.slow
def test_a_killed_run_resumes_on_other_ranks_with_the_same_decisions(tmp_path):
    body = (
        "time.sleep(0.001 * os.path.exists(__file__ + '.slow'))\nreturn [params['x'] + 0.01 * rng.normal()]"
    )
    job = write_job(tmp_path, body, table="simulations = 2000")
    arguments = "run", job, "--rounds", "auto", "--method", "ridge", "--no-report", "--out"
    cli(*arguments, tmp_path / "whole")
    (tmp_path / "model.py.slow").touch()
    with start(*arguments, tmp_path / "broken") as process:
        wait_for((tmp_path / "broken" / "round-2.zarr").exists)
        process.send_signal(signal.SIGKILL)
    assert not (tmp_path / "broken" / "summary.json").exists()
    cli(*arguments, tmp_path / "broken", ranks=2)
    assert summary(tmp_path / "broken") == summary(tmp_path / "whole")


def test_an_array_simulates_only_the_first_round(tmp_path):
    path = write_job(
        tmp_path, table="simulations = 5000", rest='[inference]\nrounds = "auto"\n[slurm]\narray = 2'
    )
    assert "--simulations 1000" in write_scripts(load_job(path), path, tmp_path / "out", None)["array.sbatch"]


@pytest.mark.parametrize("value", [0, 101, 2.5, "Auto", "many", [2]])
def test_other_rounds_are_refused(tmp_path, value):
    with pytest.raises(InputError, match="from 1 to 100, or auto"):
        hpcabc.run(narrow_job(100), tmp_path, rounds=value)


def test_a_later_round_uses_the_earlier_rows_in_its_support_but_anch_does_not(tmp_path):
    job = batched_job(simulations=1500) | {"observed": {"s": 1}}
    result = hpcabc.run(job, tmp_path / "ridge", rounds=3, **QUICK)
    support, prior = stored_restriction(tmp_path / "ridge" / "round-3.zarr").support, Prior(job["prior"])
    tables = [arrays(tmp_path / "ridge" / f"round-{number}.zarr") for number in (1, 2, 3)]
    inside = [support.contains(prior.to_unit(rows[:, :1])).sum() for rows in tables]
    assert result.settings["usable_rows"] == sum(inside) > 4000
    for number, rows in enumerate(tables, 1):
        own = result[0].round == number
        assert own.any()
        np.testing.assert_array_equal(rows[result[0].rows[own], :1], result[0].unadjusted[own])
    assert quantile_error(result[0], stats.norm(0.5, 0.5**0.5).cdf, "x") < LIMIT
    paper = hpcabc.run(job, tmp_path / "anch", method="anch", report=False)
    assert paper.settings["usable_rows"] == 1500


@pytest.mark.parametrize("count", [2, 3])
def test_a_support_that_cut_is_widened_by_the_next_round_or_else_gives_a_warning(
    tmp_path, monkeypatch, count
):
    supports = []

    def cutting_at_first(prior, *rest, **options):
        (patch,) = estimate_support(prior, *rest, **options).patches
        supports.append(patch if supports else replace(patch, high=prior.to_unit(np.array([[3.3]]))[0]))
        return Support((supports[-1],))

    monkeypatch.setattr(rounds, "estimate_support", cutting_at_first)
    posterior = hpcabc.run(narrow_job(4000), tmp_path, rounds=count, **QUICK)[0]
    assert any("presses on the edge" in text for text in posterior.warnings) == (count == 2)
    assert posterior.settled == (count == 3)
    if count == 3:
        assert 2 not in posterior.round
        assert quantile_error(posterior, stats.norm(3).cdf, "x") < LIMIT


def crescent(rng):
    angle, radius = rng.uniform(0, 3, 4000), rng.normal(100, 3, 4000)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=(4000, 1)),
        lambda rng: rng.normal(size=(4000, 5)),
        lambda rng: rng.random((4000, 2)),
        lambda rng: 1000 - rng.exponential(size=(4000, 2)),
        lambda rng: rng.normal(rng.choice([-50, 50], (4000, 1)), 1, (4000, 2)),
        crescent,
    ],
    ids=["normal", "five", "hard edges", "against the prior's bound", "two modes", "crescent"],
)
def test_only_a_posterior_that_was_cut_presses_on_the_edge(draw):
    rng, even = np.random.default_rng(1), np.ones(4000)
    first, second = draw(rng), draw(rng)
    prior = Prior({f"x{place}": WIDE for place in range(first.shape[1])})
    support = estimate_support(prior, first, even, rng)
    assert share_at_edge(prior, support, second, even) < PRESSING
    edge = np.quantile(prior.to_unit(second)[:, -1], 0.1)
    cut = Support(
        tuple(replace(one, low=np.r_[one.low[:-1], max(edge, one.low[-1])]) for one in support.patches)
    )
    assert share_at_edge(prior, cut, second, even * cut.contains(prior.to_unit(second))) > PRESSING


@pytest.mark.parametrize(("rounds", "advised"), [(1, True), ("auto", False)])
def test_rounds_are_advised_only_where_they_are_not_in_use(tmp_path, rounds, advised):
    posterior = hpcabc.run(narrow_job(400), tmp_path, rounds=rounds, tolerance=0.03, **QUICK)[0]
    (warning,) = (text for text in posterior.warnings if "Simulate more: " in text)
    assert ("--rounds auto" in warning) is advised
