import itertools
import re

import numpy as np
import pytest
from helpers import UNIT, batched_job

import hpcabc
from hpcabc.priors.prior import Prior
from hpcabc.results.paper.estimates import rounded_tables
from hpcabc.results.plots.panels import log_axis, panels_for
from hpcabc.results.posterior import Posterior
from hpcabc.results.tables import (
    bayes_factor_table,
    density_table,
    estimates_table,
    importance_table,
    mode_and_interval,
    probabilities_table,
    probability,
)


@pytest.mark.parametrize(
    ("share", "text"),
    [(0.96637, "0.966"), (0.03363, "0.034"), (0.5123, "0.51"), (2.34e-9, "2.3e-09"), (1.0, "1"), (0.0, "0")],
)
def test_a_probability_is_printed_to_two_digits_of_its_distance_from_certainty(share, text):
    assert probability(share) == text


def test_what_separates_two_models_is_shown_once():
    rng = np.random.default_rng(1)
    choice = hpcabc.choose(
        {"a": rng.normal(0, 1, 2000), "b": rng.normal(2, 1, 2000)}, [1], method="rejection"
    )
    assert [row[:2] for row in importance_table(choice, "model")[1:]] == [["a or b", "s (100%)"]]


@pytest.mark.parametrize(
    ("pieces", "text"), [([[0, 0], [0.004, 2.1]], "0 to 2.1"), ([[0, 0], [0.9, 3.1]], "0 and 0.90 to 3.1")]
)
def test_pieces_are_joined_where_their_gap_is_lost_in_rounding(pieces, text):
    found = {"mode": 0, "hpd": {"0.95": pieces}, "density_scale": "linear"}
    assert mode_and_interval("m", Posterior.failed("1", "auto", ["m"], ""), found) == ("0", text)


def numbers_in(row):
    return [text for cell in row for text in re.findall(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?", cell)]


@pytest.mark.parametrize(("low", "high"), [(2040, 19_700), (2.6e-6, 9.4e-5), (0.51, 0.994), (3e11, 9e13)])
@pytest.mark.parametrize("kind", ["uniform", "loguniform"])
def test_rough_estimates_keep_two_digits_one_notation_and_the_priors_range(kind, low, high):
    prior = {"N": {"distribution": kind, "low": low, "high": high}}
    rng = np.random.default_rng(1)
    values = Prior(prior).draw(400, rng)
    result = hpcabc.infer((values, rng.normal(size=400)), [0], prior=prior, method="rejection", keep=12)
    found = result[0].estimates()["N"]
    estimates = estimates_table(result[0])[1]
    for row in (estimates[1:], density_table(result[0])[1][1:], rounded_tables(result)[0][1][1:]):
        assert len({"e" in text for text in numbers_in(row)}) == 1
    printed = [float(text.replace(",", "")) for text in numbers_in(estimates[3:])]
    np.testing.assert_allclose(printed, list(found["quantiles"].values()), rtol=0.05)
    for row in (density_table(result[0])[1][1:], rounded_tables(result)[0][1][1:]):
        assert all(low <= float(text.replace(",", "")) <= high for text in numbers_in(row))


def test_many_models_are_listed_by_probability_and_no_factor_claims_too_much():
    rng = np.random.default_rng(1)
    models = {f"m{mean}": rng.normal(mean / 2, 1, 300) for mean in rng.permutation(30)}
    choice = hpcabc.choose(models, [7], method="mnlogistic")
    _, *rows, rest = probabilities_table(choice, 20)
    assert [name for name, _ in rows] == list(choice.to_pandas().iloc[0].nlargest(20).index)
    assert rest[0] == "the other 10 together"
    entry = {
        "models": {"a": 0, "b": 1},
        "bayes_factors": {"a": {"a": 1, "b": 6e-7}, "b": {"a": 1_557_940, "b": 1}},
    }
    assert bayes_factor_table(entry)[1:] == [["b", "1", "over 1,000"], ["a", "under 0.001", "1"]]


@pytest.mark.parametrize("low", [0.0013, 0.7, 2000, 3300, 41_000])
@pytest.mark.parametrize("ratio", [1.3, 5, 7.5, 12, 24, 90, 1e4])
def test_the_ticks_of_a_log_axis_do_not_run_together(low, ratio):
    figure, (panel,) = panels_for([""])
    panel.plot([low, low * ratio], [0, 1])
    log_axis(panel, "x", low, low * ratio)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in panel.get_xticklabels()]
    shown = [box for box in boxes if panel.bbox.x0 <= box.intervalx.mean() <= panel.bbox.x1]
    assert len(shown) >= 2
    assert all(right.x0 - left.x1 > 4 for left, right in itertools.pairwise(shown))


def test_arviz_gets_labels_and_every_parameter(tmp_path):
    prior = {"draw": UNIT, "kind": {"distribution": "categorical", "values": ["a", "b"]}}
    job = batched_job(lambda params, rng: rng.normal(params["draw"]), prior) | {"observed": [0]}
    result = hpcabc.run(job, tmp_path, method="rejection", report=False)
    for ours, theirs in (("draw", "draw_"), ("kind", "kind")):
        assert result.to_arviz().posterior[theirs][0].values.tolist() == list(result.to_pandas()[ours])
