import json
import shutil
import signal
import subprocess
import sys

import dask.array
import numpy as np
import pytest
import xarray
from helpers import (
    UNIT,
    arrays,
    assert_same_table,
    batched_job,
    cli,
    flip_a_bit,
    snapshot,
    write_job,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcabc
from hpcabc import InputError
from hpcabc.rows import subtract
from hpcabc.table import swapping, writing

spans = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)).map(lambda pair: tuple(sorted(pair))))


@given(spans, spans)
@settings(derandomize=True, deadline=None)
def test_spans_subtract_as_sets_do(first, second):
    def rows(some):
        return [row for start, stop in some for row in range(start, stop)]

    assert rows(subtract(first, second)) == sorted(set(rows(first)) - set(rows(second)))


@pytest.mark.filterwarnings("error")
def test_plain_zarr_xarray_and_dask_open_a_table(tmp_path):
    table = hpcabc.simulate(batched_job(simulations=2500, block_size=1000, dtype="float32"), tmp_path / "t")
    dataset = xarray.open_zarr(table.path, consolidated=False)
    assert dataset.sizes == {"row": 2500, "parameter": 1, "statistic": 1}
    assert (dataset.format_version, dataset.parameter_names, dataset.statistic_names) == (1, ["x"], ["s"])
    statistics = dask.array.from_zarr(str(table.path), "statistics").compute()
    assert statistics.dtype == "float32"
    np.testing.assert_array_equal(statistics[:, 0], table.to_pandas()["s"])


def test_verify_names_bad_blocks_and_changes_nothing(tmp_path):
    table = hpcabc.simulate(batched_job(block_size=100), tmp_path / "t")
    assert "every block matches" in cli("verify", table.path)
    for block in ("3", "7"):
        flip_a_bit(table.path / "statistics" / "c" / block / "0")
    before = snapshot(table)
    printed = cli("verify", table.path, ranks=2, expect=1)
    assert [line.split(" (")[0] for line in printed.splitlines()[1:]] == ["Block 3", "Block 7"]
    assert snapshot(table) == before


def test_a_newer_format_is_refused(tmp_path):
    metadata = hpcabc.simulate(batched_job(), tmp_path / "t").path / "zarr.json"
    content = json.loads(metadata.read_text())
    content["attributes"]["format_version"] = 2
    metadata.write_text(json.dumps(content))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        hpcabc.open_table(tmp_path / "t")


def test_an_unfinished_table_is_refused_and_partial_ignores_rows_beyond_a_gap(tmp_path):
    table = hpcabc.simulate(batched_job(block_size=100), tmp_path / "t")
    next((table.path / "ledger" / "blocks").glob("4-*")).unlink()
    with pytest.raises(InputError, match=r"100 of its 1,000 rows are missing \(rows 400 to 499\)"):
        hpcabc.infer(table, {"s": 0})
    posterior = hpcabc.infer(table, {"s": 0}, method="rejection", tolerance=1, partial=True)[0]
    assert posterior.rows.tolist() == list(range(400))
    assert "unfinished" in posterior.warnings[0]


def test_a_reader_follows_pieces_that_a_running_job_joins(tmp_path):
    job = write_job(tmp_path, "return [np.nan if params['x'] > 1 else rng.normal()]")
    reader = hpcabc.simulate(job, tmp_path / "t", part="1/2")
    before = reader.to_pandas(partial=True), list(reader.failures())
    hpcabc.simulate(job, tmp_path / "t", part="2/2")
    assert reader.to_pandas(partial=True).equals(before[0])
    assert list(reader.failures()) == before[1]


def test_partial_uses_all_of_a_finished_part(tmp_path):
    table = hpcabc.simulate(write_job(tmp_path, table="simulations = 640"), tmp_path / "t", part="2/4")
    assert len(hpcabc.infer(table, {"s": 0}, method="rejection", tolerance=1, partial=True)[0].rows) == 160


def test_merge_keeps_rows_and_reasons_and_can_be_repaired_and_extended(tmp_path):
    def sometimes(params, rng):
        return np.where(params["x"] > 2, np.nan, rng.normal(params["x"]))

    first, second = (
        hpcabc.simulate(batched_job(sometimes, simulations=1300, seed=seed), tmp_path / str(seed))
        for seed in (1, 2)
    )
    cli("merge", first.path, second.path, "--table", tmp_path / "m")
    merged = hpcabc.open_table(tmp_path / "m")
    assert [row for row, _ in merged.failures()] == np.flatnonzero(arrays(merged)[:, 0] > 2).tolist()
    flip_a_bit(merged.path / "statistics" / "c" / "0" / "0")
    hpcabc.simulate(batched_job(sometimes), merged, simulations=3000)
    hpcabc.simulate(batched_job(sometimes, seed=2), second, simulations=1700)
    np.testing.assert_array_equal(arrays(merged), np.vstack([arrays(first), arrays(second)]))
    with pytest.raises(InputError, match="share seed 1"):
        writing.merge([merged.path, first.path], tmp_path / "again")
    other = hpcabc.simulate(batched_job(sometimes, {"x": UNIT}, seed=3), tmp_path / "other")
    with pytest.raises(InputError, match="differ in their prior"):
        writing.merge([first.path, other.path], tmp_path / "again")
    assert not (tmp_path / "again").exists()


@pytest.fixture
def tiny_blocks(tmp_path):
    job = write_job(tmp_path, table="simulations = 1000\nblock_size = 5")
    return job, hpcabc.simulate(job, tmp_path / "t").path


@pytest.mark.parametrize("step", ["store.Store.write_block", "swapping.swap_in_copy", "swapping.remove"])
def test_compact_survives_a_kill_and_leaves_the_table_extendable(tmp_path, tiny_blocks, step):
    """Killed before the copy has rows, when it is whole, and when it has changed places with the table."""
    job, table = tiny_blocks
    original = arrays(table)
    program = (
        "import os, sys; from hpcabc.table import store, swapping, writing\n"
        f"step = {step}\n"
        "def killing(*arguments, **keywords):\n"
        "    if swapping.copy_path(table).exists(): os.kill(os.getpid(), 9)\n"
        "    return step(*arguments, **keywords)\n"
        f"{step}, table = killing, store.Path(sys.argv[1])\n"
        "writing.compact(table)"
    )
    assert subprocess.run([sys.executable, "-c", program, table]).returncode == -signal.SIGKILL
    assert swapping.copy_path(table).exists()
    np.testing.assert_array_equal(arrays(table), original)
    cli("compact", table)
    assert len(list(table.rglob("*"))) < 100
    assert not list(tmp_path.glob(".t.*"))
    assert_same_table(
        hpcabc.simulate(job, table, simulations=1100), hpcabc.simulate(job, tmp_path / "u", simulations=1100)
    )


def test_a_kill_between_compacts_two_renames_is_mended_on_opening(tiny_blocks):
    table = tiny_blocks[1]
    original = arrays(table)
    shutil.copytree(table, swapping.copy_path(table))
    table.rename(table.with_name(".t.replaced"))
    np.testing.assert_array_equal(hpcabc.open_table(table).to_pandas(), original)
