from dataclasses import replace

import numpy as np
import pytest
from helpers import cli, normal_model, summary

import hpcabc
from hpcabc.methods.auto import steps


@pytest.mark.slow
def test_validate_compares_methods_and_recommends_the_sound_one(tables, tmp_path):
    (tmp_path / "o.csv").write_text("s\n3\n")
    arguments = [
        "--method",
        "rejection,loclinear",
        "--tolerance",
        "0.05,0.8",
        "--count",
        300,
        "--observed",
        tmp_path / "o.csv",
    ]
    printed = cli("validate", tables[1], "--out", tmp_path / "out", *arguments, ranks=2)
    found = hpcabc.load_result(tmp_path / "out")
    assert [(one["method"], one["kept"], one["calibrated"]) for one in found.candidates] == [
        ("rejection", 1000, True),
        ("rejection", 16_000, False),
        ("loclinear", 1000, True),
        ("loclinear", 16_000, True),
    ]
    assert found.recommendation in printed
    assert "Use --method" in found.recommendation
    assert "rejection --keep 16000" not in found.recommendation
    # The posterior keeps two thirds of the prior's variance.
    assert found.to_pandas()["prediction_error"].iloc[-1] == pytest.approx(2 / 3, rel=4 * (2 / 300) ** 0.5)
    assert summary(tmp_path / "out") == []


def test_validate_catches_an_overfitted_regression_and_leaves_each_row_out():
    rng = np.random.default_rng(1)
    x = rng.normal(size=3000)
    data = (x, np.column_stack([rng.normal(x), rng.normal(size=(3000, 30))]))
    narrow, sound = hpcabc.validate(data, method=["loclinear", "ridge"], keep=70, count=300).candidates
    assert narrow["parameters"]["p"]["verdict"] == "too narrow"
    assert sound["parameters"]["p"]["coverage"]["0.8"]["observed"] == pytest.approx(
        0.8, abs=4 * (0.16 / 300) ** 0.5
    )
    # Kept in its own fit, a row would be its own nearest neighbour, with no error.
    (nearest,) = hpcabc.validate(data, method="rejection", keep=1, count=100).candidates
    assert nearest["parameters"]["p"]["prediction_error"] > 0.5


def test_validate_includes_the_default_method_and_fits_each_row_as_infer_fits_one(monkeypatch):
    thorough, condition = [], steps.TrainedAuto.condition

    def watched(trained, observed, nearby, rng):
        thorough.append(nearby.thorough)
        return condition(trained, observed, nearby, rng)

    monkeypatch.setattr(steps.TrainedAuto, "condition", watched)
    monkeypatch.setattr(steps, "POLICY", replace(steps.POLICY, thorough_fits=1))
    candidates = hpcabc.validate(
        normal_model(500), count=12, budget=0.05, networks=2, iterations=20
    ).candidates
    assert [one["method"] for one in candidates] == ["rejection", "loclinear", "nch", "auto"]
    assert candidates[-1]["calibrated"]
    assert thorough == [True] * 12
