"""s is x, plus a scenario's shift, plus unit noise. All is normal, so every answer is known."""

import json
import signal

import numpy as np
import pandas as pd
import pytest
from browser import NASTY, opened
from helpers import LIMIT, assert_same_table, cli, quantile_error, snapshot, start, summary, wait_for
from scipy import stats

import hpcabc
from hpcabc import InputError

MODEL = """
import os, time

def simulate(params, rng, shift=0):
    time.sleep(float(os.environ.get("BATCH_SECONDS", 0)))
    return rng.normal(params["x"] + params.get("pulse", 0) + shift)
"""
JOB = """
seed = 1
observed = { s = 2.0 }
table.simulations = 20_000
prior.x = { distribution = "normal", mean = 0, sd = 1 }
model = { simulator = "model.py:simulate", statistics = ["s"], batched = true }
inference = { method = "loclinear", report = false }
choice = { method = "mnlogistic", model_prior = { plain = 2, pulse = 1 } }

[models.plain]

[models.pulse]
options = { shift = 1 }
prior.pulse = { distribution = "normal", mean = 1, sd = 1, label = "Size of the pulse" }
"""
ODDS = np.array([2 * stats.norm(0, 2**0.5).pdf(2), stats.norm(2, 3**0.5).pdf(2)])
SHARES = ODDS / ODDS.sum()
X = stats.norm(1, 0.5**0.5), stats.norm(0, (2 / 3) ** 0.5)
PULSE = stats.norm(1, (2 / 3) ** 0.5)


def write_study(folder, text=JOB):
    (folder / "model.py").write_text(MODEL)
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    job = write_study(folder := tmp_path_factory.mktemp("study"))
    derive = {"twice": "2 * x", "both": "x + pulse"}
    return job, folder / "out", hpcabc.run(job, folder / "out", report=True, derive=derive)


def test_probabilities_and_averaged_parameters_are_the_exact_ones(finished):
    _, out, result = finished
    (entry,), (choice,) = summary(out), result.choice.observations
    error = 0.5 / choice["effective_sample_size"] ** 0.5
    assert entry["models"] == pytest.approx(dict(zip(["plain", "pulse"], SHARES, strict=True)), abs=4 * error)
    assert [*entry["parameters"]] == ["x", "pulse", "twice", "both"] and entry["settled"]

    def averaged(values):
        return SHARES @ [one.cdf(values) for one in X]

    for posterior in (result[0], hpcabc.load_result(out)[0]):
        assert quantile_error(posterior, averaged, "x") < LIMIT < quantile_error(posterior, X[0].cdf, "x")
        assert quantile_error(posterior, lambda values: averaged(values / 2), "twice") < LIMIT
        assert quantile_error(posterior, PULSE.cdf, "pulse") < LIMIT
        assert quantile_error(posterior, stats.norm(1, (2 / 3) ** 0.5).cdf, "both") < LIMIT
    for own, exact in zip(hpcabc.load_result(out).scenarios.values(), X, strict=True):
        assert quantile_error(own[0], exact.cdf, "x") < LIMIT


def test_each_draw_names_its_scenario(finished):
    draws, shares = pd.read_csv(finished[1] / "draws.csv"), summary(finished[1])[0]["models"]
    assert draws.model.value_counts(normalize=True).to_dict() == pytest.approx(shares, abs=0.005)
    assert (draws.pulse.isna() == (draws.model == "plain")).all()
    for (_, own), exact in zip(draws.groupby("model"), X, strict=True):
        assert stats.kstest(own.x, exact.cdf).statistic < 2.5 / len(own) ** 0.5


def test_one_report_and_one_methods_paragraph_tell_of_all(finished):
    page, methods = opened(finished[1]), (finished[1] / "for-paper/methods.txt").read_text()
    for text in (page["text"], methods, str(finished[2])):
        assert all(said in text for said in ("plain", "pulse", "Size of the pulse", "average"))
    assert not list(finished[1].glob("scenarios/*/report.html"))


def test_a_prediction_names_only_the_options_that_all_scenarios_ran_with(finished, tmp_path):
    job = write_study(tmp_path, JOB.replace("[models.plain]", "[models.plain]\noptions = { shift = 3 }"))
    for folder, options in {"own": {}, "common": {"shift": 7}}.items():
        hpcabc.predict(finished[1], job, tmp_path / folder, option=options, draws=100)
    own, common = ((tmp_path / folder / "report.html").read_text() for folder in ("own", "common"))
    assert "shift = 3" not in own and "plain and pulse, weighted by their probabilities at" in own
    assert "plain and pulse, weighted by their probabilities (shift = 7) at" in common


def test_a_prediction_draws_each_scenario_by_its_probability(finished):
    job, out, result = finished
    rows = hpcabc.predict(out, job, draws=1000).to_pandas()
    assert (rows.model == "plain").mean() == pytest.approx(summary(out)[0]["models"]["plain"], abs=0.005)
    exact = stats.norm(1, 1.5**0.5), stats.norm(2, (5 / 3) ** 0.5)
    for (_, own), predictive in zip(rows.groupby("model"), exact, strict=True):
        assert stats.kstest(own.s, predictive.cdf).statistic < 2.5 / len(own) ** 0.5
    alone = hpcabc.predict(result, job, model="pulse").to_pandas()
    assert stats.kstest(alone.s, exact[1].cdf).statistic < 2.5 / len(alone) ** 0.5


def test_a_table_for_each_gives_the_same_choice(finished):
    _, out, result = finished
    tables = {name: out / "scenarios" / name / "round-1.zarr" for name in result.scenarios}
    alone = hpcabc.choose(
        tables, {"s": 2.0}, method="mnlogistic", model_prior={"plain": 2, "pulse": 1}, seed=1
    )
    assert alone.observations[0]["models"] == summary(out)[0]["models"]


def test_a_stopped_study_resumes_on_other_ranks(finished, tmp_path, monkeypatch):
    job, out = write_study(tmp_path), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setenv("BATCH_SECONDS", "0.05")
        running = start("run", job, "--out", out)
    wait_for((out / "scenarios/pulse/round-1.zarr/zarr.json").exists)
    running.send_signal(signal.SIGUSR1)
    running.communicate()
    assert running.returncode == 75 and not (out / "summary.json").exists()
    assert "of 40,000" in cli("status", out)
    first = snapshot(out / "scenarios/plain/posterior.zarr")
    cli("run", job, "--out", out, ranks=2)
    assert snapshot(out / "scenarios/plain/posterior.zarr") == first
    np.testing.assert_array_equal(hpcabc.load_result(out)[0].draws, finished[2][0].draws[:, :2])


def test_a_further_scenario_is_the_only_one_simulated(tmp_path):
    text = JOB.replace(", model_prior = { plain = 2, pulse = 1 }", "").replace("20_000", "3000")
    hpcabc.run(write_study(tmp_path, text), out := tmp_path / "out")
    before = snapshot(out / "scenarios/plain/posterior.zarr") | snapshot(out / "scenarios/pulse/round-1.zarr")
    job = write_study(tmp_path, f"{text}[models.{json.dumps('../' + NASTY)}]\noptions = {{ shift = 9 }}\n")
    printed = cli("run", job, "--out", out)
    assert {path: path.read_bytes() for path in before} == before
    assert [*(shares := summary(out)[0]["models"])] == ["plain", "pulse", f"../{NASTY}"]
    assert shares[f"../{NASTY}"] < 0.01 and len(list((out / "scenarios").iterdir())) == 3
    assert printed.count("3,000 of 3,000 rows") == 1


def test_tables_that_simulate_filled_are_used(finished, tmp_path):
    job, out, result = finished
    cli("simulate", job, "--table", tmp_path / "tables")
    assert_same_table(tmp_path / "tables/pulse/round-1.zarr", out / "scenarios/pulse/round-1.zarr")
    again = hpcabc.run(job, tmp_path / "out", table=tmp_path / "tables")
    assert not list((tmp_path / "out").rglob("round-1.zarr"))
    np.testing.assert_array_equal(again[0].draws, result[0].draws[:, :2])


def test_tight_supports_leave_the_choice_to_the_first_rounds(finished, tmp_path):
    result = hpcabc.run(finished[0], tmp_path, rounds=2, support="tight", keep=100)
    assert "from_last_rounds" not in result.choice.observations[0]


def test_scenarios_with_rounds_give_the_exact_probabilities_and_average(finished, tmp_path):
    (entry,) = (result := hpcabc.run(finished[0], tmp_path, rounds=2)).choice.observations
    error = 0.5 / entry["effective_sample_size"] ** 0.5
    assert entry["from_last_rounds"] and entry["models"]["plain"] == pytest.approx(SHARES[0], abs=4 * error)
    assert quantile_error(result[0], lambda values: SHARES @ [one.cdf(values) for one in X], "x") < LIMIT


def test_a_choice_from_last_rounds_allows_for_constraints_and_failures(tmp_path):
    """The observation has the density 1 / 4 under `narrow`, where x < y, and 1 / 18 under `wide`."""

    def simulate(params, rng):
        values = rng.normal(np.column_stack([params["x"], params["y"]]), 0.02)
        return np.where(params["x"][:, None] > 3, np.nan, values)  # half of `wide` fails

    def square(high):
        return {name: {"distribution": "uniform", "low": 0, "high": high} for name in "xy"}

    job = {
        "model": {"simulator": simulate, "statistics": ["s", "t"], "batched": True},
        "models": {
            "narrow": {"prior": square(8**0.5) | {"constraints": ["x < y"]}},
            "wide": {"prior": square(6)},
        },
        "observed": {"s": 1.0, "t": 2.0},
        "table": {"simulations": 3000},
        "choice": {"method": "mnlogistic"},
    }
    job["inference"], found = {"predictive": 0}, []
    for seed in range(5):
        result = hpcabc.run(
            job | {"seed": seed}, tmp_path / str(seed), method="loclinear", rounds=2, report=False
        )
        (entry,) = result.choice.observations
        assert entry["from_last_rounds"] and "unequal_failures" in entry["warning_kinds"]
        found.append(entry["models"]["narrow"])
    assert np.mean(found) == pytest.approx(18 / 22, abs=4 * stats.sem(found))
    assert 4 * stats.sem(found) < 36 / 40 - 18 / 22  # or failures could have been ignored


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("options = { shift = 1 }", 'statistics = ["t"]', "scenario 'pulse'|differ in the statistics"),
        ("options = { shift = 1 }", "option = 1", "scenario 'pulse'.*option"),
        ("options = { shift = 1 }", "options = { drift = 1 }", "scenario 'pulse'.*drift"),
        ("[models.plain]", "", "two scenarios or more"),
        ("plain = 2", "plane = 2", "plane"),
        ("prior.pulse", "prior.model", "names a draw's scenario"),
        ("report = false", 'derive = { a = "2 * z" }', "'z'"),
        ('method = "loclinear"', "together = true", "cannot be compared with --together"),
    ],
)
def test_a_bad_study_is_refused_before_any_table(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        hpcabc.run(write_study(tmp_path, JOB.replace(old, new)), tmp_path / "out")
    assert not list(tmp_path.rglob("*.zarr"))


def test_so_is_one_whose_scenarios_differ_in_their_arrays_or_units(tmp_path):
    def study(**second):
        model = {"simulator": lambda params, rng, n: {"y": rng.normal(size=n)}, "statistics": ["y"]}
        prior = {"x": {"distribution": "uniform", "low": 0, "high": 1, "unit": "years"}}
        models = {"a": {}, "b": second}
        model |= {"options": {"n": 2}}
        return {"model": model, "prior": prior, "models": models, "observed": {"y": [0, 1]}}

    other = {"x": {"distribution": "uniform", "low": 0, "high": 1, "unit": "generations"}}
    for second, message in [
        ({"options": {"n": 3}}, r"'b'.*have \(3,\)"),
        ({"prior": other}, "generations, years"),
    ]:
        with pytest.raises(InputError, match=message):
            hpcabc.run(study(**second) | {"table": {"simulations": 2000}}, tmp_path / "out")
    assert not list(tmp_path.rglob("*.zarr"))
