import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import cli, shared_data
from scipy import stats

import hpcabc
from hpcabc import InputError
from hpcabc.commands.importing import ImportRequest, import_table
from hpcabc.model_choice import CLASSIFIERS


@pytest.mark.parametrize("method", CLASSIFIERS)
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
    for name, found in within.estimates().items():  # only the simulated table knows its prior
        assert found | {"learned": None} == alone.estimates()[name] | {"learned": None}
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
        for m in CLASSIFIERS
    }
    for method, tolerance in [("rejection", 0.001), ("mnlogistic", 0.01)]:
        assert (ours[method] - theirs.loc[method]).abs().max(axis=None, skipna=False) < tolerance
    assert ours["neuralnet"].idxmax(axis=1).to_dict() == theirs.loc["mnlogistic"].idxmax(axis=1).to_dict()


def test_useless_statistics_do_not_blur_the_choice():
    def probability(seed):
        rng = np.random.default_rng(seed)
        tables = {"a": rng.normal(size=(2000, 41)), "b": rng.normal(size=(12_000, 41))}
        tables["b"][:, 0] *= 3
        return hpcabc.choose(tables, [2.5] + [0] * 40).observations[0]["models"]["a"]

    first, second = stats.norm(0, [1, 3]).pdf(2.5)
    exact, rows_near = first / (first + second), 4 * 2000 * first * 0.25  # within 0.25 of ±2.5
    error = exact * (1 - exact) / (3 * rows_near) ** 0.5
    assert np.mean([probability(seed) for seed in (1, 2, 3)]) == pytest.approx(exact, abs=4 * error)


def test_a_probability_from_a_handful_of_rows_is_called_rough():
    rng = np.random.default_rng(1)
    tables = {"many": rng.normal(size=(8000, 2)), "few": rng.normal(0, 6, size=(250, 2))}
    between, clear = hpcabc.choose(tables, [[2.2, 1.6], [9, 0]]).observations
    assert any("probabilities are rough" in text for text in between["warnings"])
    assert not any("probabilities are rough" in text for text in clear["warnings"])


def test_groups_add_up_their_models(tables, tmp_path):
    (observed := tmp_path / "o.csv").write_text("s\n1\n")
    names = [path.stem for path in tables]
    options = ["--observed", observed, "--out", tmp_path / "out", "--method", "rejection", "--no-report"]
    printed = cli("choose", *tables, *options, "--group", f"outer={names[0]},{names[2]}")
    choice = hpcabc.load_result(tmp_path / "out")
    (entry,) = choice.observations
    first, second, third = entry["models"].values()
    assert entry["groups"] == pytest.approx({"outer": first + third, names[1]: second})
    assert choice.separation["group_prior"] == pytest.approx({"outer": 2 / 3, names[1]: 1 / 3})
    assert "wrong group" in printed


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"x": "a,bb"}, "unknown model 'bb'. Did you mean 'b'"),
        ({"x": ["a", "b"], "y": ["b"]}, "'b' is in the groups 'x' and 'y'"),
        ({"c": "a,b"}, "name of a model that is not in it"),
        ({"x": "a,b,c"}, "nothing to compare"),
        ({"x": []}, "group"),
    ],
)
def test_groups_that_make_no_sense_are_refused(group, message):
    with pytest.raises(InputError, match=message):
        hpcabc.choose(dict.fromkeys("abc", np.arange(100.0)), [1], group=group)


@pytest.mark.parametrize(
    ("distributions", "odds"), [((stats.norm(), stats.norm(1.5)), 3), ((stats.norm(), stats.norm(0, 3)), 1)]
)
def test_error_rates_are_near_the_best_possible(distributions, odds):
    rng, grid = np.random.default_rng(1), np.linspace(-20, 20, 40_001)
    tables = {
        name: {"noise": rng.normal(size=rows), "s": law.rvs(rows, random_state=rng)}
        for name, law, rows in zip("ab", distributions, (60_000, 20_000), strict=True)
    }
    choice = hpcabc.choose(
        tables, {"noise": 0, "s": 0.5}, method="rejection", model_prior={"a": odds, "b": 1}
    )

    def joint(at):
        return np.array([odds * distributions[0].pdf(at), distributions[1].pdf(at)]) / (odds + 1)

    whole, near = choice.separation["error_rate"], choice.observations[0]["error_rate"]
    assert whole["rate"] == pytest.approx(
        joint(grid).min(axis=0).sum() / 1000, abs=4 * whole["standard_error"]
    )
    assert near["rate"] == pytest.approx(joint(0.5).min() / joint(0.5).sum(), abs=4 * near["standard_error"])
    assert [one["statistics"] for one in choice.separation["importance"]["a"]] == [["s"]]


def test_models_that_differ_only_in_a_correlation_are_told_apart_among_noise():
    rng = np.random.default_rng(1)
    tables = {name: rng.normal(size=(8000, 40)) for name in "ab"}
    for statistics, r in zip(tables.values(), (0.8, -0.8), strict=True):
        statistics[:, 30] = r * statistics[:, 20] + 0.6 * statistics[:, 30]
    choice = hpcabc.choose(tables, [0] * 40, method="rejection")
    whole = choice.separation["error_rate"]
    assert whole["rate"] == pytest.approx(np.arccos(0.8) / np.pi, abs=4 * whole["standard_error"])
    assert sorted(one["statistics"] for one in choice.importance["a"]) == [["s21"], ["s31"]]


def test_models_may_be_pairs_as_for_infer_and_may_have_wild_rows():
    rng = np.random.default_rng(1)
    left, right = rng.normal(0, 1, (4000, 2)), rng.normal(1, 1, (4000, 2))
    left[0] = right[::1000] = -1e300
    pairs = {"left": (rng.random(4000), left), "right": (rng.random((4000, 3)), right)}
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        (found,) = hpcabc.choose(pairs, [1, 1]).observations
    exact = 1 / (1 + np.exp(-1))
    assert found["models"]["right"] == pytest.approx(exact, abs=2 / found["effective_sample_size"] ** 0.5)


def test_rows_of_unequal_length_are_refused():
    with pytest.raises(InputError, match="differ in length"):
        hpcabc.choose({"left": [[1, 2], [3], [4, 5]], "right": np.ones((3, 2))}, [1, 1])
