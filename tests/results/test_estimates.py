"""Modes, highest-density intervals, and how much was learned."""

import numpy as np
import pytest
from helpers import batched_job
from scipy import stats

import hpcabc
from hpcabc.results.highest_density import densest
from hpcabc.results.tables import density_notes
from hpcabc.summaries.importance import importance

ROWS = 20_000
HUMPS = [(0.6, stats.norm(0, 1)), (0.3, stats.norm(50, 0.1)), (0.1, stats.norm(9, 1))]


def exact_pieces(density, grid):
    order = np.argsort(-density)
    inside = np.zeros(len(grid), int)
    inside[order[np.cumsum(density[order]) <= 0.95 * density.sum()]] = 1
    steps = np.diff(inside, prepend=0, append=0)
    return np.column_stack([grid[steps[:-1] == 1], grid[steps[1:] == -1]])


@pytest.mark.parametrize(
    "parts",
    [
        [(1, stats.norm(3, 2))],
        [(1, stats.gamma(3))],
        [(1, stats.expon())],
        [(1, stats.beta(8, 1))],
        [(1, stats.t(2))],
        HUMPS,
        [(0.997, stats.norm()), (0.003, stats.norm(20, 1))],
    ],
)
def test_mode_and_pieces_are_the_exact_ones(parts):
    rng, grid = np.random.default_rng(1), np.linspace(-60, 60, 240_001)
    values = np.concatenate([law.rvs(round(share * ROWS), random_state=rng) for share, law in parts])
    density = sum(share * law.pdf(grid) for share, law in parts)
    found, exact = densest(values, rng.uniform(0.5, 1, ROWS), 0.96 * ROWS), exact_pieces(density, grid)
    # The ends of a shortest interval converge as the cube root of the rows.
    error = ROWS ** (-1 / 3) * np.ptp(exact, axis=1, keepdims=True)
    assert np.shape(found.pieces) == exact.shape
    assert (np.abs(found.pieces - exact) < error).all()
    assert np.interp(found.mode, grid, np.maximum(density, np.roll(density, 2))) > 0.98 * density.max()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("law", [stats.lognorm(1), stats.lognorm(1.5), stats.gamma(1.5), stats.exponnorm(10)])
def test_a_peak_near_the_end_of_a_skewed_sample_is_not_put_at_that_end(law, sign):
    rows, top = 3000, law.pdf(law.ppf(np.linspace(0.001, 0.5, 2000))).max()
    samples = sign * law.rvs((50, rows), random_state=1)
    modes = sign * np.array([densest(values, np.ones(rows), rows).mode for values in samples])
    assert law.pdf(modes).min() > top * (1 - 2 / (rows / 10) ** 0.5)  # a tenth of the rows lie on the peak


def test_weights_decide():
    values = np.random.default_rng(1).uniform(-6, 6, 4 * ROWS)
    found = densest(values, stats.norm.pdf(values, 1), ROWS)
    assert [found.mode, *found.pieces[0]] == pytest.approx([1, -0.96, 2.96], abs=4 * ROWS ** (-1 / 3))


def test_a_flat_posterior_is_one_piece():
    samples = np.random.default_rng(1).random((50, 2000))
    assert {len(densest(values, np.ones(2000), 2000).pieces) for values in samples} == {1}


@pytest.mark.parametrize(
    ("shares", "mode", "pieces"),
    [
        ({2: 0.02, 3: 0.68, 4: 0.3}, 3, [[3, 4]]),
        ({4: 0.2, 5: 0.01, 6: 0.5, 7: 0.01, 8: 0.28}, 6, [[4, 4], [6, 6], [8, 8]]),
        ({0.5: 0.3, 1.5: 0.7}, 1.5, [[0.5, 0.5], [1.5, 1.5]]),
        ({7: 1}, 7, [[7, 7]]),
    ],
)
def test_few_values_go_by_their_probabilities(shares, mode, pieces):
    values = np.random.default_rng(1).choice(list(shares), 2000, p=list(shares.values())).astype(float)
    found = densest(values, np.ones(2000), 2000)
    assert (found.mode, found.pieces, found.scale) == (mode, pieces, "discrete")


@pytest.mark.parametrize("rows", [30, 3000])
def test_many_whole_numbers_give_one_piece_with_whole_ends(rows):
    found = densest(np.random.default_rng(1).poisson(400, rows).astype(float), np.ones(rows), rows)
    numbers = [found.mode, *np.ravel(found.pieces)]
    assert numbers == np.rint(numbers).tolist()
    assert numbers == pytest.approx([400, 361, 439], abs=80 * rows ** (-1 / 3))


@pytest.mark.parametrize(
    ("share", "law", "mode", "pieces"),
    [
        (0.5, stats.norm(5), 0, [[0, 0], [5 - 1.645, 5 + 1.645]]),
        (0.05, stats.norm(5), 5, [[0, 0], [5 - 1.938, 5 + 1.938]]),
        (0.5, stats.norm(0.5), 0, [[0.5 - 1.645, 0.5 + 1.645]]),
        (0.5, stats.expon(), 0, [[0, np.log(10)]]),
        (0.97, stats.norm(5), 0, [[0, 0]]),
    ],
)
def test_a_point_mass_is_a_piece_of_its_own(share, law, mode, pieces):
    rng = np.random.default_rng(1)
    found = densest((rng.random(ROWS) > share) * law.rvs(ROWS, random_state=rng), np.ones(ROWS), ROWS)
    np.testing.assert_allclose(found.pieces, pieces, rtol=0, atol=4 * ROWS ** (-1 / 3))
    assert [found.mode, *np.ravel(found.pieces)].count(0) == [mode, *np.ravel(pieces)].count(0)
    assert found.mode == pytest.approx(mode, abs=4 * ROWS ** (-1 / 3))
    assert found.masses == [[0, pytest.approx(share, abs=2 / ROWS**0.5)]]


@pytest.mark.parametrize("mean", [6, 100])
def test_a_prior_of_even_numbers_leaves_no_holes_for_the_odd_ones(mean):
    rng = np.random.default_rng(1)
    half = rng.integers(1, 3 * mean, 200_000)
    result = hpcabc.infer(({"N": half, "twice": 2 * half}, rng.poisson(half)), [mean], method="rejection")
    single, twice = (np.r_[one["mode"], *one["hpd"]["0.95"]] for one in result[0].estimates().values())
    assert len(twice) == 3
    assert twice.tolist() == (2 * single).tolist()


@pytest.mark.parametrize("prior_given", [True, False])
def test_a_result_has_them_at_a_bound_and_over_decades(prior_given):
    rng, prior = np.random.default_rng(1), {"distribution": "uniform", "low": 0, "high": 1}
    prior = {"N": {"distribution": "loguniform", "low": 1e-6, "high": 1e6}, "p": prior, "idle": prior}
    params = {"N": 10 ** rng.uniform(-6, 6, 400_000), "p": rng.random(400_000), "idle": rng.random(400_000)}
    statistics = np.c_[rng.normal(np.log10(params["N"]), 1), rng.binomial(10, params["p"])]
    result = hpcabc.infer(
        (params, statistics), [2, 0], prior=prior if prior_given else None, method="rejection", keep=2000
    )
    N, p, idle = result[0].estimates().values()
    assert (N["density_scale"], p["density_scale"]) == ("log", "linear")
    assert np.log10([N["mode"], *N["hpd"]["0.95"][0]]) == pytest.approx(
        [2, 0.04, 3.96], abs=4 / 2000 ** (1 / 3)
    )
    assert [p["mode"], p["hpd"]["0.95"][0][0]] == pytest.approx([0, 0], abs=0 if prior_given else 1e-3)
    assert p["hpd"]["0.95"][0][1] == pytest.approx(stats.beta(1, 11).ppf(0.95), abs=0.02)
    assert (p["learned"]["amount"], idle["learned"]["amount"]) == ("much", "next to nothing")
    assert repr(result).splitlines()[-1].endswith("next to nothing")
    assert density_notes(result[0])[0].startswith("The data say next to nothing about idle:")
    assert [[one["statistics"] for one in own] for own in result.importance.values()] == [
        [["s1"]],
        [["s2"]],
        [],
    ]


def test_a_later_round_is_compared_with_the_whole_prior(tmp_path):
    job = batched_job() | {"observed": {"s": 0.5}}
    whole = hpcabc.run(job, tmp_path, method="ridge", rounds=2, report=False)
    later = hpcabc.infer(tmp_path / "round-2.zarr", {"s": 0.5}, method="ridge")
    before, after = (one[0].estimates()["x"]["learned"] for one in (whole, later))
    assert after["prior_interval"] == before["prior_interval"]
    assert after["overlap"] == pytest.approx(before["overlap"], abs=0.05)


def test_copies_and_rivals_share_the_credit_and_noise_gets_none():
    rng = np.random.default_rng(1)
    a, b, c = rng.uniform(-1, 1, (3, 2000))
    first, second, spread, mirrored = rng.normal(
        [a, a, 0 * b, c * c], [0.3 + 0 * a] * 2 + [np.exp(2 * b), 0.1 + 0 * a]
    )
    copies = [first + rng.normal(0, 0.01, 2000) for _ in range(100)]
    statistics = np.column_stack([*copies, second, spread, mirrored, rng.normal(size=(2000, 100))])
    found = importance(statistics, np.c_[a, b, c])
    of_a, of_b, of_c = (found.ranked(target, list(range(203))) for target in range(3))
    assert sorted(one["statistics"] for one in of_a) == [list(range(100)), [100]]
    assert of_a[0]["nats"] == pytest.approx(of_a[1]["nats"], abs=4 / 2000**0.5)
    assert [[one["statistics"] for one in own] for own in (of_b, of_c)] == [[[101]], [[102]]]


def test_the_credits_add_up_to_the_information():
    rng = np.random.default_rng(1)
    x = rng.normal(size=2000)
    found = importance(rng.normal(x[:, None], [1.5, 1.5, 3]), x[:, None])
    assert found.nats.sum() == pytest.approx(np.log(2) / 2, abs=3 / 2000**0.5)


def telling(found, target=0):
    return sorted(one["statistics"][0] for one in found.ranked(target, list(range(1000))))


@pytest.mark.parametrize("noise", [1, 300])
def test_two_statistics_that_tell_only_together_share_the_credit(noise):
    rng = np.random.default_rng(1)
    r, statistics = rng.uniform(-1, 1, 2000), rng.normal(size=(2000, noise + 2))
    statistics[:, -1] = rng.normal(r * statistics[:, 0], (1 - r * r) ** 0.5)
    found = importance(statistics, r[:, None])
    assert telling(found) == [0, noise + 1]
    assert np.ptp(found.nats[found.nats > 0]) < 1 / 2000**0.5


def test_a_statistic_that_tells_only_the_sign_is_named_beside_one_that_tells_the_size():
    rng = np.random.default_rng(1)
    t = rng.uniform(-5, 5, 2000)
    statistics = rng.normal([t * t, t, 0 * t], [[0.3], [4], [1]]).T
    assert telling(importance(statistics, t[:, None])) == [0, 1]


def test_a_relation_that_turns_many_times_is_found():
    rng = np.random.default_rng(1)
    statistics = rng.uniform(-1, 1, (2000, 3))
    found = importance(statistics, rng.normal(np.cos(5 * np.pi * statistics[:, [1]]), 0.5**0.5))
    assert telling(found) == [1]
    assert found.nats.sum() == pytest.approx(np.log(2) / 2, abs=3 / 2000**0.5)


def test_the_order_in_which_categories_are_listed_does_not_matter():
    rng, kinds = np.random.default_rng(1), {"distribution": "categorical", "values": ["a", "b", "c"]}
    kind = rng.integers(3, size=2000)
    rows = {"kind": kind}, rng.normal(np.eye(3)[kind], 0.5)
    result = hpcabc.infer(rows, [1, 0, 0], prior={"kind": kinds}, method="rejection")
    nats = [one["nats"] for one in result.importance["kind"]]
    assert nats == pytest.approx([np.mean(nats)] * 3, abs=3 / 2000**0.5)


def test_each_of_many_parameters_has_all_its_statistics_named():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(2000, 20))
    found = importance(rng.normal(x.repeat(5, axis=1)), x)
    assert [telling(found, target) for target in range(20)] == np.arange(100).reshape(20, 5).tolist()
