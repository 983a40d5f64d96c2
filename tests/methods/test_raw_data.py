"""Sets, series and independent outcomes, against exact posteriors."""

import numpy as np
import pytest
from helpers import batched_job, cli, summary, write_job
from scipy import signal, stats

import hpcabc
from hpcabc.errors import InputError

MEAN = {"m": {"distribution": "normal", "mean": 0, "sd": 1}}
ROWS, BUDGET = 2000, 0.15


def raw_job(simulate, statistics=("x",), kind="set", prior=MEAN, rows=ROWS, **structure):
    job = batched_job(lambda params, rng: simulate(params["m"][:, None], rng), prior, statistics, rows)
    job["model"]["structure"] = {"x": kind, **structure}
    return job


def assert_close(posterior, mean, sd, records=1):
    """A fit errs by about its sd times the root of (weights / rows), for each row's worth of data.

    Taking 20 weights that bear on the parameter, these are four standard errors.
    """
    error = 4 * (20 * max(records, 1) / ROWS) ** 0.5
    (found,) = posterior.estimates().values()
    assert found["mean"] == pytest.approx(mean, abs=error * sd)
    assert found["sd"] == pytest.approx(sd, rel=4 * (5 / ROWS) ** 0.5)


def normal_posterior(information, score):
    return score / (1 + information), (1 + information) ** -0.5


def sorted_normals(m, rng):
    return {"x": np.sort(rng.normal(m, 2, (len(m), 30)))}


@pytest.fixture(scope="module")
def normals(tmp_path_factory):
    return hpcabc.simulate(raw_job(sorted_normals), tmp_path_factory.mktemp("normals") / "table")


X = np.random.default_rng(3).normal(0.6, 2, 90)


@pytest.mark.xdist_group("normals")
class TestOneSet:
    @pytest.mark.parametrize("method", ["auto", "likelihood"])
    def test_it_may_have_any_number_of_records_in_any_order(self, normals, method):
        sets = [X[:30], X[:30][::-1], X[:4], X]
        result = hpcabc.infer(normals, {"x": sets}, method=method, budget=BUDGET)
        for posterior, x in zip(result, sets, strict=True):
            assert_close(posterior, *normal_posterior(len(x) / 4, x.sum() / 4), len(x) / 30)
            assert len(posterior.observed) == len(x) and len(np.unique(posterior.draws)) == 1000
        np.testing.assert_array_equal(result[0].draws, result[1].draws)
        assert not result[0].warnings and result[0].settled

    def test_the_table_cannot_vouch_for_far_more_records(self, normals):
        x = np.random.default_rng(1).normal(0, 2, 6000)
        assert hpcabc.infer(normals, x, budget=BUDGET)[0].settled is False

    def test_a_value_that_no_simulation_has_is_named(self, normals):
        for posterior in hpcabc.infer(normals, {"x": [[*X[:29], -99], [*X[:5], -99]]}, budget=BUDGET):
            assert posterior.details["misfit"] in (["x[29]"], ["x[5]"]) and not posterior.settled
            assert "lowest of x = -99" in posterior.warnings[posterior.warning_kinds.index("outside_table")]

    @pytest.mark.parametrize("method", ["loclinear", "nch"])
    def test_the_classical_methods_take_its_summary_up_to_the_simulated_length(self, normals, method):
        result = hpcabc.infer(normals, {"x": [X[:30], [*X[:12], np.nan], X[:40]]}, method=method)
        assert_close(result[0], *normal_posterior(30 / 4, X[:30].sum() / 4))
        assert_close(result[1], *normal_posterior(12 / 4, X[:12].sum() / 4))  # though the rows are sorted
        assert "x[12]" in result[1].details["missing"]
        assert "has 40 records of 'x', and the simulations have 30" in result[2].error

    def test_several_sets_may_be_taken_together(self, normals):
        (posterior,) = hpcabc.infer(normals, X.reshape(3, 30), together=True, budget=BUDGET)
        assert_close(posterior, *normal_posterior(90 / 4, X.sum() / 4), 3)

    def test_validation_finds_it_calibrated(self, normals):
        validation = hpcabc.validate(normals, method=["ridge", "likelihood"], count=25, budget=BUDGET)
        assert all(one["calibrated"] for one in validation.candidates)

    def test_the_report_shows_its_distribution_against_predictions(self, normals, tmp_path):
        job = raw_job(sorted_normals)
        for out, given, source in ((tmp_path / "a", None, "table"), (tmp_path / "b", job, "posterior")):
            options = {"method": "ridge", "job": given, "predictive": 200 if given else None}
            hpcabc.infer(normals, X[:30], out, **options)
            curves, page = summary(out)[0]["curves"], (out / "report.html").read_text()
            (curve,) = curves["values"]
            assert curve["observed"] == pytest.approx(np.quantile(X[:30], curve["places"]))
            assert curves["source"] == source and "The data against the predictions" in page
            assert "x[17]" not in page and ("median of x" in page or not given)
        assert "the set x" in (tmp_path / "b" / "for-paper" / "methods.txt").read_text()


@pytest.mark.long
def test_records_that_share_a_hidden_effect_are_not_multiplied(tmp_path):
    def simulate(m, rng):
        return {"x": m + rng.normal(0, 0.5, m.shape) + rng.normal(size=(len(m), 40))}

    table = hpcabc.simulate(raw_job(simulate), tmp_path / "table")
    x, information = np.random.default_rng(2).normal(1, 1, 40), 1 / (0.25 + 1 / 40)
    # The likelihood has no other candidate to fall back on. A plain product would be 0.38 times as wide.
    (posterior,) = hpcabc.infer(table, x, method="likelihood", budget=0.4)
    assert_close(posterior, *normal_posterior(information, information * x.mean()))


@pytest.mark.long
def test_a_statistic_of_the_set_beside_it_is_not_counted_twice(tmp_path):
    def simulate(m, rng):
        return {"x": (x := rng.normal(m, 2, (len(m), 10))), "mean": x.mean(axis=1)}

    table = hpcabc.simulate(raw_job(simulate, ["x", "mean"]), tmp_path / "table")
    (posterior,) = hpcabc.infer(table, {"x": X[:10], "mean": X[:10].mean()}, method="likelihood", budget=0.3)
    assert_close(posterior, *normal_posterior(10 / 4, X[:10].sum() / 4))


@pytest.mark.long
def test_the_length_is_data_too(tmp_path):
    def simulate(m, rng):
        return {"x": [rng.normal(own, 3, 1 + rng.poisson(8 * np.exp(own[0] / 2))) for own in m]}

    table, grid = hpcabc.simulate(raw_job(simulate), tmp_path / "table"), np.linspace(-4, 4, 2000)
    for posterior, x in zip(
        hpcabc.infer(table, {"x": [X[:5], X[:16]]}, budget=BUDGET), (X[:5], X[:16]), strict=True
    ):
        logs = stats.poisson.logpmf(len(x) - 1, 8 * np.exp(grid / 2)) + stats.norm.logpdf(
            x[:, None], grid, 3
        ).sum(0)
        mean = np.average(grid, weights=(weights := np.exp(logs - grid**2 / 2)))
        assert_close(posterior, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


@pytest.mark.long
def test_covariates_and_categories_are_conditioned_on_whatever_their_observed_design(tmp_path):
    def simulate(m, rng):
        dose, group = rng.uniform(-1, 1, (len(m), 20)), rng.integers(3, size=(len(m), 20))
        return {"x": np.stack([rng.normal(m * dose + (group == 1)), dose, group], axis=2)}

    table, rng = hpcabc.simulate(raw_job(simulate), tmp_path / "table"), np.random.default_rng(5)
    dose, group = rng.choice([-0.9, 0.9], 20), rng.integers(3, size=20)
    y = rng.normal(0.7 * dose + (group == 1))
    (posterior,) = hpcabc.infer(table, np.column_stack([y, dose, group]), method="likelihood", budget=0.3)
    assert_close(posterior, *normal_posterior(dose @ dose, dose @ (y - (group == 1))))


@pytest.mark.long
def test_two_series_are_the_channels_of_one_and_may_be_longer_than_simulated(tmp_path):
    def simulate(m, rng, steps=25):
        x = signal.lfilter([1], [1, -0.8], rng.normal(m, 2, (len(m), steps)))
        return {"x": x, "y": x + rng.normal(size=x.shape)}  # y adds nothing, given x

    table = hpcabc.simulate(raw_job(simulate, ["x", "y"], "series", y="series"), tmp_path / "table")
    whole = simulate(np.array([[0.5]]), np.random.default_rng(4), 40)
    observed = [{name: values[0, :steps] for name, values in whole.items()} for steps in (25, 40)]
    result = hpcabc.infer(table, observed, method="likelihood", budget=0.4)
    for posterior, one in zip(result, observed, strict=True):
        steps = signal.lfilter([1, -0.8], [1], one["x"])
        assert_close(posterior, *normal_posterior(len(steps) / 4, steps.sum() / 4), len(steps) / 25)
    assert ["longer_series" in one.warning_kinds for one in result] == [False, True]


def test_a_models_structure_tells_it_from_one_with_the_same_values_in_another_order():
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(2, 1500, 41))
    models = {"plain": noise[0, :, 1:], "smooth": (noise[1, :, 1:] + noise[1, :, :-1]) / 2**0.5}
    covariance = np.eye(40) + (np.eye(40, k=1) + np.eye(40, k=-1)) / 2
    observed = [rng.normal(size=40), rng.multivariate_normal(np.zeros(40), covariance)]
    choice = hpcabc.choose(models, {"x": observed}, structure={"x": "series"}, validate=20)
    # The exact odds are over a million to one each way.
    assert choice.observations[0]["models"]["plain"] > 0.9 < choice.observations[1]["models"]["smooth"]
    assert len(choice.observations[0]["observed"]) == 40 and choice.confusion["accuracy"] > 0.9


def test_an_imported_table_gets_its_structure_from_a_flag_and_a_hint_without_it(tmp_path):
    rng = np.random.default_rng(1)
    rows = np.column_stack([m := rng.normal(size=ROWS), rng.normal(m[:, None], 2, (ROWS, 30))])
    header = ",".join(f"x_{at + 1}" for at in range(30))
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",", header=f"m,{header}", comments="")
    np.savetxt(tmp_path / "o.csv", X[None, :30], delimiter=",", header=header, comments="")
    cli("import", tmp_path / "rows.csv", "--parameters", "m", "--table", table := tmp_path / "table")
    common = ["infer", table, "--observed", tmp_path / "o.csv", "--method", "ridge", "--no-report", "--out"]
    assert "--structure x=set" in cli(*common, tmp_path / "plain")
    assert "--structure" not in cli(*common, tmp_path / "set", "--structure", "x=set")
    assert_close(hpcabc.load_result(tmp_path / "set")[0], *normal_posterior(30 / 4, X[:30].sum() / 4))
    assert "Did you mean 'x'" in cli(*common, tmp_path / "bad", "--structure", "xx=set", expect=2)


def test_the_flag_of_a_run_serves_as_the_jobs_structure(tmp_path):
    job = write_job(
        tmp_path, "return {'s': rng.normal(params['x'], 2, rng.integers(20, 40))}", table="simulations = 500"
    )
    job.write_text(job.read_text().replace("{ s = 0.5 }", '"observed.csv"'))
    np.savetxt(tmp_path / "observed.csv", X[:30], header="s", comments="")
    (posterior,) = hpcabc.run(job, tmp_path / "out", structure={"s": "set"}, method="ridge", report=False)
    assert_close(posterior, *normal_posterior(30 / 4, X[:30].sum() / 4), ROWS / 500)
    assert hpcabc.open_table(tmp_path / "out" / "round-1.zarr").provenance["structure"] == {"s": "set"}


@pytest.mark.long
def test_rounds_on_sets_of_changing_length_give_the_same_on_two_ranks(tmp_path):
    body = "return rng.normal(params['x'], 1, rng.integers(5, 40))"
    rest = "[inference]\nrounds = 2\nbudget = 0.1\nreport = false"
    job = write_job(tmp_path, body, model="structure = { s = 'set' }", table="simulations = 1000", rest=rest)
    job.write_text(job.read_text().replace("s = 0.5", f"s = {(x := X[:12] / 2).tolist()}"))
    posterior = hpcabc.run(job, tmp_path / "one")[0]
    assert_close(posterior, *normal_posterior(12, x.sum()))
    cli("run", job, "--out", tmp_path / "two", ranks=2)
    assert summary(tmp_path / "one") == summary(tmp_path / "two")


class TestTogether:
    @pytest.mark.parametrize("count", [2, 40, 1000])
    def test_it_matches_the_conjugate_answer_or_says_that_it_cannot(self, tmp_path, count):
        table = hpcabc.simulate(batched_job(prior=MEAN, simulations=ROWS), tmp_path / "table")
        s = np.random.default_rng(count).normal(0.5, 1, count).round(1)
        (posterior,) = hpcabc.infer(table, {"s": s}, together=True, method="likelihood", budget=BUDGET)
        assert_close(posterior, *normal_posterior(count, s.sum()), count / 4)
        assert posterior.settled == (count < 1000) and len(posterior.observed) == count

    def test_replicates_get_a_hint_and_then_one_posterior(self, tmp_path):
        job = batched_job(prior={"m": {"distribution": "uniform", "low": -5, "high": 5}}, simulations=ROWS)
        job["observed"] = {"s": (s := [1.0, 2.0, 0.5, 1.5, 0.2, 1.9, 1.1, 0.4])}
        apart = hpcabc.run(job, tmp_path / "apart", method="ridge", report=False)
        assert len(apart) == 8 and "--together" in apart.all_warnings()[0]
        (posterior,) = hpcabc.run(job, tmp_path / "one", together=True, budget=BUDGET, predictive=200)
        assert_close(posterior, np.mean(s), 8**-0.5, 2)
        job["observed"] = {"s": [-3, 3] * 20}
        (posterior,) = hpcabc.run(
            job, tmp_path / "two", together=True, budget=BUDGET, predictive=200, report=False
        )
        assert "predictive_misfit" in posterior.warning_kinds

    def test_a_classical_method_refuses_before_any_simulation(self, tmp_path):
        with pytest.raises(InputError, match="use auto or likelihood"):
            hpcabc.run(batched_job() | {"observed": {"s": [1, 2]}}, tmp_path, together=True, method="nch")
