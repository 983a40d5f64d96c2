"""Reports are opened in a real browser, from a folder that holds nothing else."""

import shutil

import numpy as np
import pandas as pd
import psutil
import pytest
from browser import NASTY, opened
from helpers import FIXTURES, UNIT, batched_job, cli
from matplotlib.figure import Figure

import hpcabc
from hpcabc.results import reporting
from hpcabc.results.report import page as report_page


def test_a_two_round_report_with_hostile_names(tmp_path):
    job = batched_job(prior={NASTY: UNIT, "y": UNIT}, statistics=[f"s{NASTY}", "b"]) | {
        "observed": {f"s{NASTY}": 0.5, "b": 30}
    }
    result = hpcabc.run(job, tmp_path, method="ridge", rounds=2)
    page = opened(tmp_path)
    order = [
        "Has it settled?\nNo",
        "Does the model fit?\nNo",
        "What next?\nCheck those values",
        "outside all simulations in b",
        "Estimates",
        "Prior and posterior",
        "Pairs",
        "Residuals",
        "We estimated",
        "seed\t1",
    ]
    places = [page["text"].index(part) for part in order]
    assert places == sorted(places)
    assert f"\n{NASTY}\n" in page["text"]  # as the heading of its estimates
    figure = hpcabc.plots.marginals(hpcabc.load_result(tmp_path), parameters=["y"])
    assert isinstance(figure, Figure)
    assert figure.axes[0].get_legend_handles_labels()[1] == ["prior", "round 1", "posterior"]
    np.testing.assert_array_equal(
        hpcabc.plots.pairs(result).axes[0].lines[0].get_xydata(), result.rounds[1].simulated.parameters[:600]
    )


@pytest.mark.parametrize(("parameters", "statistics", "observations"), [(30, 500, 1), (2, 2, 1000)])
@pytest.mark.long
def test_large_reports_stay_readable(tmp_path, parameters, statistics, observations):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3000, parameters))
    s = rng.normal(x @ rng.normal(size=(parameters, statistics)))
    hpcabc.infer((x, s[:3000]), s[:observations], tmp_path, method="ridge", draws=100)
    assert len(opened(tmp_path)["text"]) < 20_000
    assert (tmp_path / "report.html").stat().st_size < 2_000_000


def test_choice_and_validation_reports(tmp_path):
    tables = {
        name: hpcabc.simulate(batched_job(seed=seed), tmp_path / str(seed))
        for seed, name in enumerate([NASTY, "_plain"])
    }
    hpcabc.choose(
        tables,
        pd.DataFrame({"s": [0, 1]}, [NASTY, "b"]),
        tmp_path / "choice",
        method="rejection",
        validate=20,
    )
    page = opened(tmp_path / "choice")
    assert NASTY in page["text"]
    assert "How often is the choice wrong?" in page["text"]
    assert len(page["pictures"]) == 3
    figure = hpcabc.plots.discriminant(hpcabc.load_result(tmp_path / "choice"))
    assert [text.get_text()[:8] for text in figure.axes[0].texts] == ["<script>", "b"]
    validation = hpcabc.validate(
        tables["_plain"], tmp_path / "validation", method=["rejection", "ridge"], count=50
    )
    assert validation.recommendation in opened(tmp_path / "validation")["text"]


@pytest.mark.parametrize("killed", [False, True])
def test_a_second_process_draws_the_same_page_and_may_die(tmp_path, monkeypatch, killed):
    result = hpcabc.infer(hpcabc.simulate(batched_job(), tmp_path / "t"), [0.5], method="loclinear")
    expected, drawn_here = report_page.render(result), []
    monkeypatch.setattr(reporting, "usable_cores", lambda: 2)
    monkeypatch.setattr(report_page, "render", lambda *_: drawn_here.append(1) or expected)
    others = psutil.Process().children()
    with reporting.early_reporter(wanted=True):
        (child,) = set(psutil.Process().children()) - set(others)
        if killed:
            child.kill()
        assert reporting.begin_report(result)() == expected
    assert bool(drawn_here) == killed
    assert not child.is_running()


def test_a_result_of_the_first_release_gets_a_report_and_is_left_as_it_was(tmp_path):
    folder = shutil.copytree(FIXTURES / "version-1/run", tmp_path / "run")
    cli("report", folder, "--figures", "pdf")
    text = opened(folder)["text"]
    assert "This was not judged" in text
    assert "95% HPD" in text
    assert "/tmp/example" not in text
    assert (folder / "for-paper/figure-marginals.pdf").read_bytes().startswith(b"%PDF")
    assert (folder / "summary.json").read_bytes() == (FIXTURES / "version-1/run/summary.json").read_bytes()
    assert "no finished result" in cli("report", tmp_path, expect=2)


def test_a_log_prior_gets_log_axes():
    rng = np.random.default_rng(1)
    params = {"N": 10 ** rng.uniform(0, 1, 2000), "x": rng.random(2000)}
    prior = {"N": {"distribution": "loguniform", "low": 1, "high": 10}, "x": UNIT}
    result = hpcabc.infer((params, rng.normal(params["N"])), [[3], [5]], prior=prior, method="rejection")
    assert [panel.get_xscale() for panel in hpcabc.plots.marginals(result).axes] == ["log", "linear"]
    assert [panel.get_yscale() for panel in hpcabc.plots.intervals(result).axes] == ["log", "linear"]
    assert hpcabc.plots.pairs(result).axes[0].get_xscale() == "log"


def test_the_page_marks_the_unsettled_parameter_and_pairs_no_quantity_with_its_parent(tmp_path):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 5000))
    derive = {"less": "1 - 2 * x", "ratio": "exp(8 * y)", "both": "x + y"}
    rows = {"x": x, "y": y}, rng.normal(np.c_[x, y])
    result = hpcabc.infer(rows, [0, 0], tmp_path, method="ridge", derive=derive)
    text = opened(tmp_path)["text"]
    assert "ratio, not settled" in text and "x, not settled" not in text
    panels = hpcabc.plots.pairs(result).axes
    assert {name for one in panels for name in (one.get_xlabel(), one.get_ylabel())} == {"x", "y", "both"}
