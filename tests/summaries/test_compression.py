import numpy as np
import pytest
from linear_model import LinearModel

import hpcabc
from hpcabc import InputError
from hpcabc.summaries.compression import Compression


def rows_of(model, count, seed):
    return np.arange(count), *model.observations(count, seed)


def errors_of_a_linear_fit(components, truths, new_components, new_truths):
    slopes = np.linalg.lstsq(np.c_[components, np.ones(len(truths))], truths)[0]
    return [
        (np.c_[own, np.ones(len(own))] @ slopes - its).std()
        for own, its in ((components, truths), (new_components, new_truths))
    ]


def test_components_keep_what_the_statistics_tell_and_no_more_of_the_tables_own_rows():
    model = LinearModel(3, 2000)
    (rows, truths, statistics), (_, *new) = rows_of(model, 800, 1), rows_of(model, 800, 2)
    compression = Compression.fit(rows, truths, statistics, np.random.default_rng(1))
    own, other = errors_of_a_linear_fit(compression(statistics, rows), truths, compression(new[1]), new[0])
    assert [own, other] == pytest.approx([2000**-0.5] * 2, rel=4 / (2 * 2400) ** 0.5 + 22 / 800)


def test_a_statistic_that_tells_only_by_its_spread_stands_beside_the_components():
    rows, truths, statistics = rows_of(LinearModel(2, 600), 1500, 1)
    scale = np.random.default_rng(3).uniform(0.1, 2, 1500)
    statistics[:, 77] = np.random.default_rng(4).normal(0, scale)
    assert 77 in Compression.fit(rows, np.c_[truths, scale], statistics, np.random.default_rng(1)).singles


@pytest.mark.slow
def test_thousands_of_statistics_give_the_exact_posterior_with_gaps_too(tmp_path):
    model = LinearModel(2, 2000)
    table, observed = hpcabc.simulate(model.job(2000), tmp_path / "t"), model.observations(2)[1]
    observed[1, :1500] = np.nan
    for posterior, own in zip(hpcabc.infer(table, observed, budget=0.2), observed, strict=True):
        sd = (exact := model.exact(own)).std(axis=0)
        # Each slope is learned from 2,000 rows, and each posterior from some hundreds.
        assert np.abs((posterior.draws.mean(axis=0) - exact.mean(axis=0)) / sd).max() < 4 / 150**0.5
        assert posterior.draws.std(axis=0) == pytest.approx(sd, rel=4 / 600**0.5)


@pytest.mark.parametrize(("parameters", "statistics"), [(201, 2), (1, 50_001)])
def test_a_table_beyond_the_limits_is_refused_at_once(parameters, statistics):
    rows = np.zeros((3, parameters)), np.zeros((3, statistics))
    with pytest.raises(InputError, match="takes at most"):
        hpcabc.infer(rows, rows[1][0])
