import numpy as np
import pandas as pd
import pytest
from helpers import UNIT, batched_job, cli, shared_data, summary
from scipy import stats

import hpcabc
from hpcabc import InputError
from hpcabc.commands.importing import ImportRequest, import_table
from hpcabc.diagnostics.calibration import assess, judge_posterior

METHODS = ["rejection", "mnlogistic", "neuralnet"]


def total(params, rng):
    return rng.normal(sum(params.values()))


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """The statistic is N(0, 2) under one model, N(1, 3) under another, and far away under the third."""
    folder, standard = tmp_path_factory.mktemp("models"), {"distribution": "normal", "mean": 0, "sd": 1}
    jobs = {
        "one": batched_job(total, {"x": standard}, simulations=60_000),
        "two": batched_job(total, {"u": standard, "v": {**standard, "mean": 1}}, simulations=20_000, seed=2),
        "far": batched_job(total, {"x": {**UNIT, "low": 50, "high": 51}}, simulations=2000),
    }
    return [hpcabc.simulate(job, folder / f"{name}.zarr").path for name, job in jobs.items()]


@pytest.mark.parametrize("method", METHODS)
def test_a_bayes_factor_known_in_closed_form_whatever_the_tables_sizes(tables, method):
    (entry,) = hpcabc.choose(tables[:2], {"s": 2}, method=method, tolerance=0.05).observations
    factor = stats.norm(0, 2**0.5).pdf(2) / stats.norm(1, 3**0.5).pdf(2)
    error = sum(1.2 / count for count in entry["kept_by_model"].values()) ** 0.5 * (
        1.5 if method == "neuralnet" else 1
    )
    assert np.log(entry["bayes_factors"]["one"]["two"]) == pytest.approx(np.log(factor), abs=4 * error)
    (weighed,) = hpcabc.choose(
        tables[:2], {"s": 2}, method=method, tolerance=0.05, model_prior={"one": 3, "two": 1}
    ).observations
    assert weighed["models"]["one"] / weighed["models"]["two"] == pytest.approx(
        3 * entry["models"]["one"] / entry["models"]["two"]
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_model_with_no_kept_rows_is_reported(tables, method):
    (entry,) = hpcabc.choose(tables, [1], method=method, keep=500).observations
    assert entry["models"]["far"] == 0
    assert entry["bayes_factors"]["one"]["far"] is None
    assert entry["goodness_of_fit"]["far"]["p_value"] < 0.05 < entry["goodness_of_fit"]["one"]["p_value"]
    assert "far has no kept rows" in entry["warnings"][0]


def test_the_confusion_matrix_over_ranks_is_near_the_best_possible(tables, tmp_path):
    cli(
        "choose",
        *tables,
        "--out",
        tmp_path,
        "--validate",
        "--count",
        300,
        "--method",
        "rejection",
        "--keep",
        500,
        ranks=2,
    )
    counts = np.array(hpcabc.load_result(tmp_path).confusion["counts"])
    grid = np.linspace(-15, 15, 30_001)
    best = np.maximum(stats.norm(0, 2**0.5).pdf(grid), stats.norm(1, 3**0.5).pdf(grid)).sum() * 1e-3 / 2
    assert np.trace(counts[:2, :2]) / 600 == pytest.approx(best, abs=4 * (0.25 / 600) ** 0.5)
    assert counts[2].tolist() == [0, 0, 300]


def test_one_labelled_table_serves_choose_and_infer(tables, tmp_path):
    frames = [hpcabc.open_table(path).to_pandas().assign(model=path.stem) for path in tables[:2]]
    pd.concat(frames).to_csv(tmp_path / "all.csv", index=False)
    table = import_table(
        ImportRequest([tmp_path / "all.csv"], ["x", "u", "v"], model_column="model"), tmp_path / "t"
    )
    together, apart = (
        hpcabc.choose(some, [2], method="rejection").observations[0] for some in (table, tables[:2])
    )
    assert together["models"] == apart["models"]
    within, alone = (
        hpcabc.infer(some, [2], method="loclinear", model=name)[0]
        for some, name in [(table, "two"), (tables[1], None)]
    )
    assert within.estimates() == alone.estimates()
    with pytest.raises(InputError, match="Name one with --model"):
        hpcabc.infer(table, [2])
    with pytest.raises(InputError, match="two models or more"):
        hpcabc.choose(tables[0], [2])


def test_the_human_data_agree_with_r_abc(tmp_path):
    folder = shared_data("human")
    cli("import", folder / "table.csv.gz", "--table", tmp_path / "t", "--model-column", "model")
    theirs = pd.read_csv(folder / "r-abc-postpr.csv").set_index(["method", "observation"]).sort_index()
    ours = {
        m: hpcabc.choose(tmp_path / "t", folder / "observed.csv", method=m, tolerance=0.05).to_pandas()
        for m in METHODS
    }
    for method, tolerance in [("rejection", 0.001), ("mnlogistic", 0.01)]:
        assert (ours[method] - theirs.loc[method]).abs().max(axis=None, skipna=False) < tolerance
    assert ours["neuralnet"].idxmax(axis=1).to_dict() == theirs.loc["mnlogistic"].idxmax(axis=1).to_dict()


@pytest.mark.parametrize(
    ("shift", "sd", "verdict"),
    [
        (0, 1, "calibrated"),
        (0, 0.7, "too narrow"),
        (0, 1.5, "too wide"),
        (0.4, 1, "biased high"),
        (-1.5, 1, "biased low"),
    ],
)
def test_posteriors_made_wrong_are_caught(shift, sd, verdict):
    rng = np.random.default_rng(1)
    judged = [
        judge_posterior(rng.normal(shift, sd, (500, 1)), rng.random(500), rng.normal(size=1), rng)[:, 0]
        for _ in range(400)
    ]
    found = assess(np.array(judged), 1, 1)
    assert found["verdict"] == verdict
    covered = stats.norm.cdf(shift + 1.96 * sd) - stats.norm.cdf(shift - 1.96 * sd)
    assert found["coverage"]["0.95"]["observed"] == pytest.approx(
        covered, abs=4 * (covered * (1 - covered) / 400) ** 0.5 + 0.005
    )
    if verdict == "calibrated":
        assert found["score"] == pytest.approx(np.pi**-0.5, abs=4 * 0.4 / 400**0.5)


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
