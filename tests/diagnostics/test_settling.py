import re

import numpy as np
import pytest
from gallery_problems import GALLERY
from helpers import FIXTURES, normal_model, summary

import hpcabc
from hpcabc.methods import METHODS
from hpcabc.results.tables import rounded


@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].least_rounds == 1])
def test_every_method_settles_on_an_easy_problem_and_says_so_first(tmp_path, method):
    result = hpcabc.infer(normal_model(5000), [1], tmp_path, method=method, budget=0.2, report=False)
    assert str(result).startswith("Settled: ")
    (stored,) = summary(tmp_path)
    assert stored["settled"] is hpcabc.load_result(tmp_path)[0].settled is True
    found = stored["parameters"]["x"]
    assert found["quantile_errors"].keys() == found["quantiles"].keys()
    assert 0 < found["quantile_errors"]["0.5"] < found["quantile_errors"]["0.975"] < 0.3


@pytest.mark.parametrize(
    ("method", "observed", "tables"), [("rejection", 1, 60), ("loclinear", 4, 60), ("nch", 1, 30)]
)
@pytest.mark.long
def test_the_errors_are_the_spread_between_tables(method, observed, tables):
    runs = [
        hpcabc.infer(normal_model(2000, seed=seed), [observed], method=method, draws=1)[0].estimates()["x"]
        for seed in range(tables)
    ]
    values, errors = (
        np.array([list(run[key].values()) for run in runs]) for key in ("quantiles", "quantile_errors")
    )
    ratios = np.sqrt(np.mean(errors**2, axis=0)) / values.std(axis=0, ddof=1)
    assert np.abs(np.log(ratios)).max() < 4 / (2 * tables) ** 0.5


def test_a_bias_that_every_table_shares_is_seen_in_the_nearest_rows():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(20_000, 6))
    rows = x, rng.normal(x, 0.2)
    rejected, adjusted = (hpcabc.infer(rows, np.zeros(6), method=name)[0] for name in ("rejection", "ridge"))
    assert rejected.draws.std() > 0.35  # where the exact spread is 0.2
    assert rejected.settled is False
    assert "Use --method auto" in rejected.warnings[0]
    assert adjusted.settled


def test_too_few_rows_get_a_number_that_is_enough():
    problem = GALLERY["labels that can swap"]
    posterior = problem.solve(300, 1)[0]
    assert posterior.settled is False
    wanted = re.search(r"it would take about ([\d,]+) rows", " ".join(posterior.warnings))
    assert problem.solve(int(wanted[1].replace(",", "")), 1)[0].settled


def test_what_was_not_judged_is_null():
    result = hpcabc.infer(normal_model(2000), [[1], [np.nan]], method="ridge")
    assert [one.summary()["settled"] for one in result] == [True, None]
    assert str(result).startswith("Settled for 1 of 2 observations.")
    assert hpcabc.load_result(FIXTURES / "version-1" / "run")[0].settled is None


@pytest.mark.parametrize(("rows", "settled"), [(60, False), (20_000, True)])
def test_model_choice_is_judged(rows, settled):
    rng = np.random.default_rng(1)
    models = {"calm": rng.normal(0, 1, rows), "wild": rng.normal(0, 2, rows)}
    choice = hpcabc.choose(models, {"s": 1.3}, method="rejection")
    assert choice.observations[0]["settled"] is settled
    assert any("it would take about" in text for text in choice.all_warnings()) is not settled


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.03, "1.23"),
        (15234.0, 300, "15,200"),
        (-0.001, 0.2, "0.0"),
        (1.23456e-9, 2e-12, "1.235e-09"),
        (1.23456e12, 4e10, "1.23e+12"),
        (3.0, 0.1, "3"),
    ],
)
def test_only_the_digits_that_the_error_supports_are_shown(value, error, text):
    assert rounded(value, error) == text


def test_each_parameter_has_its_own_verdict_and_the_first_line_gives_them(tmp_path):
    rng = np.random.default_rng(1)
    sharp, vague = rng.normal(size=(2, 5000))
    rows = {"sharp": sharp, "vague": vague}, rng.normal([sharp, vague], [[0.01], [3]]).T
    result = hpcabc.infer(rows, [0, 0], tmp_path, method="rejection", tolerance=0.1)
    (stored,) = summary(tmp_path)
    widths = {name: np.ptp(list(own["quantiles"].values())) for name, own in stored["parameters"].items()}
    assert widths["sharp"] > 10 * 3.92 * 0.01
    assert widths["vague"] == pytest.approx(3.92 * 0.9**0.5, rel=0.15)
    assert {name: own["settled"] for name, own in stored["parameters"].items()} == {
        "sharp": False,
        "vague": True,
    }
    assert stored["settled"] is False
    assert str(result).startswith("Settled for vague. Not settled for sharp: ")
    assert hpcabc.load_result(tmp_path)[0].estimates() == result[0].estimates()


def test_doubt_about_the_joint_shape_alone_is_a_lesser_note():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(300, 12))
    result = hpcabc.infer((x, rng.normal(x)), np.ones(12), method="ridge", tolerance=1)
    assert (result[0].settled, result[0].warning_kinds) == (False, ["joint_shape"])
    assert all(own["settled"] for own in result[0].estimates().values())
    assert str(result).startswith("Settled for every parameter, though not in the joint shape.")


def test_an_interval_that_a_fit_of_another_kind_narrows_is_not_settled():
    """Only the correlation of neighbours tells of the parameter, and no line through the values sees it."""
    rng = np.random.default_rng(1)
    phi, series = np.r_[0.3, rng.uniform(-0.9, 0.9, 3000)], rng.normal(size=(3001, 100))
    for step in range(1, 100):
        series[:, step] = phi * series[:, step - 1] + (1 - phi**2) ** 0.5 * series[:, step]
    (posterior,) = hpcabc.infer(({"phi": phi[1:]}, series[1:]), series[0], method="rejection", tolerance=1)
    exact = 3.92 * ((1 - 0.3**2) / 100) ** 0.5
    assert np.ptp(np.quantile(posterior.draws, [0.025, 0.975])) > 2 * exact
    assert posterior.estimates()["phi"]["settled"] is False
    assert "than this method has drawn from them" in posterior.details["settling"]["reason"]
