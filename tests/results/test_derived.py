"""x and y are N(0, 1) and seen with unit noise, so at (2, 1) they are N(1, 1/2) and N(1/2, 1/2)."""

import shutil

import numpy as np
import pandas as pd
import pytest
from browser import NASTY, opened
from helpers import FIXTURES, LIMIT, batched_job, cli, quantile_error, snapshot, summary, write_job
from scipy import stats

import hpcabc
from hpcabc import InputError

NORMAL = {"distribution": "normal", "mean": 0, "sd": 1}
FORMULAS = {"years": "25 * x", "ratio": "exp(x) / exp(y)", "later": "x > y", "decades": "years / 10"}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    job = batched_job(prior={"x": NORMAL, "y": NORMAL}, statistics="ab", simulations=20_000)
    return hpcabc.simulate(job, tmp_path_factory.mktemp("pair") / "t")


def assert_exact(posterior):
    exact = {
        "years": stats.norm(25, 25 * 0.5**0.5),
        "ratio": stats.lognorm(1, scale=np.exp(0.5)),
        "decades": stats.norm(2.5, 2.5 * 0.5**0.5),
    }
    for name, own in exact.items():
        assert quantile_error(posterior, own.cdf, name) < LIMIT
    error = 0.5 / posterior.effective_sample_size**0.5
    assert posterior.estimates()["later"]["mean"] == pytest.approx(stats.norm.cdf(0.5), abs=LIMIT * error)


@pytest.mark.parametrize("method", ["loclinear", "auto"])
def test_they_have_exact_posteriors_and_leave_the_fit_as_it_was(pair, method):
    plain, derived = (
        hpcabc.infer(pair, [2, 1], method=method, budget=0.05, derive=one)[0] for one in (None, FORMULAS)
    )
    assert_exact(derived)
    np.testing.assert_array_equal(plain.draws, derived.draws[:, :2])
    x, years = (derived.estimates()[name] for name in ("x", "years"))
    assert years.keys() == x.keys() and years["settled"] and x["settled"]
    assert years["quantile_errors"]["0.5"] == pytest.approx(25 * x["quantile_errors"]["0.5"], rel=0.25)


def test_a_stored_result_gains_them_without_its_table(pair, tmp_path):
    shutil.copytree(pair.path, tmp_path / "t")
    hpcabc.infer(tmp_path / "t", [2, 1], out := tmp_path / "out", method="loclinear", report=False)
    shutil.rmtree(tmp_path / "t")
    hpcabc.report(out, derive={"years": "25 * x"})
    cli("report", out, *(f"--derive={name}={text}" for name, text in [*FORMULAS.items()][1:]))
    assert_exact(hpcabc.load_result(out)[0])
    assert [*summary(out)[0]["parameters"]] == [*pd.read_csv(out / "draws.csv")][1:] == ["x", "y", *FORMULAS]
    assert "25 * x" in (out / "report.html").read_text()
    before = snapshot(out)
    with pytest.raises(InputError, match="no finite value"):
        hpcabc.report(out, derive="logged=log(x)")
    assert snapshot(out) == before


def test_so_does_a_result_of_the_first_release(tmp_path):
    source = next(path.parent for path in FIXTURES.glob("version-1/*/posterior.zarr"))
    (old,) = hpcabc.load_result(shutil.copytree(source, tmp_path / "out")).observations[:1]
    hpcabc.report(tmp_path / "out", derive={"twice": f"2 * `{old.parameter_names[0]}`"})
    new = hpcabc.load_result(tmp_path / "out")[0]
    np.testing.assert_array_equal(new.draws, np.column_stack([old.draws, 2 * old.draws[:, 0]]))


def test_an_estimator_and_a_scan_on_disk_have_them(pair, tmp_path):
    hpcabc.train(pair, tmp_path / "e", budget=0.05)
    observed = np.tile([2.0, 1.0], (210, 1))
    result = hpcabc.infer(tmp_path / "e", observed, tmp_path / "out", derive=FORMULAS, report=False)
    assert_exact(result[209])
    rows = pd.read_csv(tmp_path / "out/observations.csv")
    np.testing.assert_allclose(rows["years_mean"], 25 * rows["x_mean"])


def test_a_formula_of_an_unsettled_parameter_has_not_settled(pair):
    (posterior,) = hpcabc.infer(pair, [2, 1], method="rejection", keep=25, derive={"years": "25 * x"})
    assert [posterior.estimates()[name]["settled"] for name in ("x", "years")] == [False, False]


def test_a_formula_that_a_job_gains_needs_no_new_rows(tmp_path):
    job, options = write_job(tmp_path, table="simulations = 1000"), {"method": "ridge", "report": False}
    (first,) = hpcabc.run(job, out := tmp_path / "out", **options)
    rows = snapshot(out / "round-1.zarr")
    job.write_text(job.read_text().replace("[table]", 'years = { expression = "25 * x" }\n[table]'))
    (again,) = hpcabc.run(job, out, **options)
    assert snapshot(out / "round-1.zarr") == rows
    (inferred,) = hpcabc.infer(out / "round-1.zarr", [0.5], prior=job, **options)
    for posterior in (again, inferred):
        assert posterior.parameter_names == ["x", "years"]
        np.testing.assert_array_equal(posterior.draws[:, 1], 25 * posterior.draws[:, 0])
    np.testing.assert_array_equal(again.draws[:, :1], first.draws)


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        ("years=25 * t", "'t'"),
        ("x=2 * x", "'x' is a parameter already"),
        ("a=__import__('os').getpid()", "__import__"),
        ("a=log(-1 - x**2)", "no finite value"),
        ("25 * x", "NAME=TEXT"),
        (["a=x", "a=2 * x"], "each name once"),
    ],
)
def test_a_bad_formula_is_refused_before_any_simulation(tmp_path, derive, message):
    with pytest.raises(InputError, match=message):
        hpcabc.run(write_job(tmp_path), tmp_path / "out", derive=derive)
    assert not (tmp_path / "out").exists()


def test_labels_and_units_are_shown_stay_text_and_are_no_part_of_the_model(tmp_path):
    job = batched_job(simulations=2000) | {"observed": {"s": 1.0}}
    table = hpcabc.simulate(job, tmp_path / "t")
    job["prior"]["x"] |= {"label": f"=1+{NASTY}", "unit": "% of 10_000"}
    given = {"derive": {"t": "25 * x"}, "label": {"t": "Time of the split"}, "unit": {"t": "years"}}
    result = hpcabc.run(job, out := tmp_path / "out", table=table, method="ridge", **given)
    title, paper = f"=1+{NASTY} (% of 10_000)", out / "for-paper"
    assert result.parameter_names == ["x", "t"] and "Time of the split (years)" in str(result)
    assert title in opened(out)["text"]
    assert "Time of the split (t, in years)" in (paper / "methods.txt").read_text()
    assert "\\% of 10\\_000" in (paper / "estimates.tex").read_text()
    assert not pd.read_csv(paper / "estimates.csv").astype(str).stack().str.startswith("=").any()
    assert "Time of the split (years)" in (paper / "figure-marginals.svg").read_text()
    with pytest.raises(InputError, match="given for 'z', which is no parameter"):
        hpcabc.report(out, unit={"z": "m"})
