import numpy as np
import pytest

from hpcabc.summaries.screening import rank_features, related_statistics, telling_pairs


def ranks(values):
    return rank_features(values, crossed=False)[:, : values.shape[1]]


@pytest.mark.parametrize("columns", [2, 300, 5000])
def test_a_pair_is_found_though_neither_member_tells_alone(columns):
    rng = np.random.default_rng(1)
    x, statistics = rng.uniform(-1, 1, (2000, 1)), rng.normal(size=(2000, columns))
    statistics[:, -1] = rng.normal(x[:, 0] * statistics[:, -2], (1 - x[:, 0] ** 2) ** 0.5)
    related = related_statistics(rank_features(x), statistics, 1e-3)
    assert np.flatnonzero(related).tolist() == [columns - 2, columns - 1]


def test_noise_makes_no_pair_even_beside_a_rare_and_telling_statistic():
    rng = np.random.default_rng(1)
    for _ in range(50):
        rare = (rng.random(1000) < 0.02).astype(float)
        statistics = np.column_stack([rare, rng.poisson(0.05, (1000, 20)), rng.normal(size=(1000, 20))])
        assert telling_pairs(rank_features(rare[:, None]), ranks(statistics)) == []
