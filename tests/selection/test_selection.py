import numpy as np
import pytest
from helpers import batched_job
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcabc
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.rows import Rows
from hpcabc.selection import medians, source, survey
from hpcabc.selection.kernels import kernel_weights
from hpcabc.selection.nearest import select_nearest
from hpcabc.selection.scan import scan
from hpcabc.selection.sieve import Sieve
from hpcabc.summaries.distance import Metric


def source_of(statistics):
    names = (["p"], [f"s{column}" for column in range(statistics.shape[1])])
    return source.array_source(Rows(np.arange(len(statistics), dtype=float)[:, None], statistics), names)


def awkward_columns(rows, rng):
    return np.column_stack(
        [
            rng.normal(1e9, 1, rows),
            rng.standard_cauchy(rows) ** 5,
            rng.poisson(2, rows),
            np.sort(rng.random(rows)),
            np.arange(rows) % 2,
            np.where(rng.random(rows) < 0.8, 0, rng.random(rows)),
            np.full(rows, 3.0),
        ]
    )


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(2, 6000), st.integers(1, 5), st.integers(0, 40), st.sampled_from([0, 100]))
def test_medians_are_exact_however_misleading_the_sample(rows, threads, sampled, offset):
    values = awkward_columns(rows, np.random.default_rng(rows))
    sample = values[: min(sampled, rows - 1)] + offset
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "_ARRAY_CHUNK_ROWS", 700)
        patch.setattr(medians, "MOST_HELD_VALUES", 0)  # forces the passes that a huge table needs
        arguments = source_of(values), Scheduler(threads=threads), rows, sample
        median = medians.exact_medians(*arguments)[0]
        deviation = medians.exact_medians(*arguments, median)[0]
    np.testing.assert_array_equal(median, np.median(values, axis=0))
    np.testing.assert_array_equal(deviation, np.median(np.abs(values - median), axis=0))


def test_a_larger_sample_saves_a_huge_table_two_passes(monkeypatch):
    values, passes = np.random.default_rng(1).normal(size=(2_000_000, 3)), []
    monkeypatch.setattr(medians, "MOST_HELD_VALUES", 64_000)  # as 500 million rows are to the real limit
    monkeypatch.setattr(medians, "scan", lambda *given, **named: passes.append(1) or scan(*given, **named))
    found = survey.survey(source_of(values), Scheduler(threads=2))
    assert len(passes) == 2
    median = np.median(values, axis=0)
    np.testing.assert_array_equal(found.scale, 1.4826 * np.median(np.abs(values - median), axis=0))


@pytest.mark.parametrize(("dtype", "observations"), [("float64", 20), ("float32", 20), ("float64", 100)])
def test_nearest_rows_equal_a_full_sort(dtype, observations):
    values = awkward_columns(120_000, np.random.default_rng(1)).astype(dtype)
    values[::7, 2] = np.nan
    found = survey.survey(source_of(values), Scheduler(threads=2))
    usable = values[np.isfinite(values[:, 2])].astype(float)
    mad = 1.4826 * np.median(np.abs(usable - np.median(usable, axis=0)), axis=0)
    np.testing.assert_array_equal(found.scale[mad > 0], mad[mad > 0])
    assert found.scale[5] > 0 == found.scale[6]
    observed = np.vstack([usable[:: len(usable) // observations], usable[np.argmax(usable[:, 1])]])
    for target, near in zip(
        observed,
        select_nearest(
            source_of(values), Scheduler(threads=3), Metric(found.scale), observed, 300, "epanechnikov"
        ),
        strict=True,
    ):
        distances = Metric(found.scale).distances(values.astype(float), target)
        np.testing.assert_array_equal(np.sort(near.distances), np.sort(distances)[:300])
        np.testing.assert_array_equal(near.distances, distances[near.kept.rows])
        np.testing.assert_array_equal(near.kept.parameters[:, 0], near.kept.rows)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 6), st.sampled_from([1, 70]), st.sampled_from([0, 1e4, 1e18]), st.integers(-9, 9))
def test_the_sieve_passes_every_row_within_the_limit_and_few_others(width, targets, offset, magnitude):
    """Targets far from their common centre are where float32 loses most."""
    rng, divisor = np.random.default_rng(width), np.full(width, 10.0**magnitude)
    points = rng.normal(size=(3000, width)) + offset * rng.integers(-1, 2, (3000, 1))
    points *= divisor
    squares = (((points - points[:targets, None]) / divisor) ** 2).sum(axis=2)
    limits = np.sort(squares)[:, 30]
    passed = np.zeros(squares.shape, bool)
    passed[Sieve(points[:targets], divisor)(points, limits)] = True
    assert passed[squares <= limits[:, None]].all()
    assert offset or passed.sum() < 40 * targets


def test_ties_keep_all_nearer_rows_and_are_reproducible_and_unordered():
    values = np.random.default_rng(1).poisson(10, (150_000, 1)).astype(float)
    exact = np.flatnonzero(values[:, 0] == 10)
    kept = [
        select_nearest(
            source_of(values),
            Scheduler(threads=n),
            Metric(np.ones(1)),
            np.array([[10.0]]),
            len(exact) + 2000,
            "uniform",
        )[0].kept.rows
        for n in (1, 3)
    ]
    np.testing.assert_array_equal(*kept)
    tied = np.setdiff1d(kept[0], exact)
    assert len(tied) == 2000
    assert tied.mean() / len(values) == pytest.approx(0.5, abs=4 / (12 * 2000) ** 0.5)


@pytest.mark.parametrize(
    ("kernel", "halfway"),
    [
        ("epanechnikov", 0.75),
        ("uniform", 1),
        ("triangular", 0.5),
        ("biweight", 0.5625),
        ("gaussian", np.exp(-0.5)),
    ],
)
def test_kernels(kernel, halfway):
    assert kernel_weights(np.array([0, 2, 4.0]), kernel)[:2] == pytest.approx([1, halfway])
    assert kernel_weights(np.zeros(3), kernel).tolist() == [1, 1, 1]


def test_scales_are_cached_until_the_table_grows(tmp_path, monkeypatch):
    table = hpcabc.simulate(batched_job(), tmp_path / "t")
    measured, measure = [], survey._measure
    monkeypatch.setattr(
        survey, "_measure", lambda rows, scheduler: measured.append(rows.rows) or measure(rows, scheduler)
    )
    for rows in (1000, 1000, 3000, 3000):
        hpcabc.infer(hpcabc.simulate(batched_job(simulations=rows), table), {"s": 0}, method="rejection")
    assert measured == [1000, 3000]
    (cache,) = (table.path / "ledger" / "cache").glob("*.npz")
    cache.write_bytes(b"")
    hpcabc.infer(table, {"s": 0}, method="rejection")
    assert measured == [1000, 3000, 3000]
