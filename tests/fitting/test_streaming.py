from dataclasses import replace

import numpy as np
import pytest
from gallery_problems import STANDARD
from helpers import LIMIT, normal_model, quantile_error
from scipy import stats

import hpcabc
from hpcabc.cluster import executor
from hpcabc.fitting import dealing, training
from hpcabc.fitting.streaming import TableStream
from hpcabc.methods.auto import mixtures
from hpcabc.rows import Rows
from hpcabc.selection import source


@pytest.fixture
def sorted_stream(monkeypatch):
    monkeypatch.setattr(source, "_ARRAY_CHUNK_ROWS", 500)
    values = np.linspace(0, 1, 100_000)[:, None]
    failing = np.where(np.arange(100_000)[:, None] % 10, values, np.nan)
    rows = source.array_source(Rows(values, failing), (["x"], ["s"]))
    return TableStream(rows, "threads", lambda chunk: chunk, np.array([1, 2]), 89_998, 4000)


def test_the_portions_hold_each_usable_row_once_and_each_spans_a_sorted_table(sorted_stream):
    portions = [sorted_stream.portion(number) for number in range(sorted_stream.portions)]
    expected = [row for row in range(100_000) if row % 10 and row > 2]
    assert np.sort(np.concatenate([one.rows for one in portions])).tolist() == expected
    for one in portions:
        assert len(one.rows) < 4400
        assert (
            stats.kstest(one.parameters[:, 0], "uniform").statistic < 0.06
        )  # 1/32 for the chunks, and chance


def test_the_rows_with_the_lowest_keys(sorted_stream):
    found = executor.lead(lambda _: sorted_stream.lowest(lambda values: abs(values[:, 0] - 0.500_024), 4))
    assert found.rows.tolist() == [50_001, 50_002, 50_003, 50_004]


@pytest.mark.parametrize("method", ["auto", "likelihood"])
@pytest.mark.long
def test_a_table_larger_than_memory_is_learned_from_in_full(monkeypatch, method):
    monkeypatch.setattr(training, "_HELD_ROWS", 2000)
    seen, nearer, portion, lowest = [], [], TableStream.portion, TableStream.lowest
    monkeypatch.setattr(TableStream, "portion", lambda *given: seen.append(portion(*given)) or seen[-1])
    monkeypatch.setattr(TableStream, "lowest", lambda *given: nearer.append(lowest(*given)) or nearer[-1])
    rng = np.random.default_rng(1)
    x = rng.normal(size=20_000)
    statistics, observed = (value + np.sin(2 * value) / 3 for value in (rng.normal(x, 0.1), np.ones(1)))
    posterior = hpcabc.infer(({"x": x}, statistics), observed, method=method, budget=0.2, keep=1000)[0]
    assert len(np.unique(np.concatenate([one.rows for one in seen]))) == 20_000
    assert quantile_error(posterior, stats.norm(1 / 1.01, 101**-0.5).cdf, "x") < LIMIT
    if method == "likelihood":
        assert np.abs(nearer[0].parameters - 1).max() < 0.6


def test_the_mixture_of_a_large_table_is_the_same_on_one_core_and_on_two(monkeypatch):
    monkeypatch.setattr(training, "_HELD_ROWS", 2000)
    monkeypatch.setattr(mixtures, "POLICY", replace(mixtures.POLICY, large_table=3000))
    monkeypatch.setattr(dealing, "_WORTH_A_PROCESS", 0)
    dealt, deal, draws = [], executor.Cores.map, []
    monkeypatch.setattr(executor.Cores, "map", lambda *given: dealt.append(given[2:]) or deal(*given))
    for cores in (1, 2):
        monkeypatch.setattr(executor, "usable_cores", lambda cores=cores: cores)
        draws.append(hpcabc.infer(normal_model(6000), [1], prior={"x": STANDARD}, budget=0.05)[0].draws)
    np.testing.assert_array_equal(*draws)
    assert (2, 2) in [(len(items), cores) for items, cores in dealt]
