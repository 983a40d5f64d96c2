import json
import os
import shutil
from pathlib import Path

import dask.array
import numpy as np
import pytest
import xarray
from helpers import UNIT, arrays, assert_same_table, batched_job, cli, snapshot, start, wait_for, write_job
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcabc
from hpcabc import InputError
from hpcabc.rows import subtract
from hpcabc.table import swapping, writing

COUNTS_ITS_CALLS = (
    "with open(__file__ + '.calls', 'a') as log: log.write('.')\nreturn [params['x'] + rng.normal()]"
)
spans = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)).map(lambda pair: tuple(sorted(pair))))


def calls(folder):
    path = folder / "model.py.calls"
    made = len(path.read_text()) if path.exists() else 0
    path.unlink(missing_ok=True)
    return made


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


def test_a_table_can_be_made_again_from_its_provenance(tmp_path):
    job = {
        "seed": 9,
        "model": {"simulator": "infinite_sites", "options": {"sequences": 7}},
        "prior": {"theta": UNIT},
    }
    table = hpcabc.simulate(job, tmp_path / "t", simulations=1500)
    assert_same_table(table, hpcabc.simulate(table.provenance["job"], tmp_path / "u", simulations=len(table)))


@pytest.mark.parametrize("model", ["", "batched = true"])
def test_values_do_not_depend_on_steps_or_parts(tmp_path, model):
    job = write_job(tmp_path, "return rng.normal(params['x'])", model=model, table="simulations = 2345")
    whole = hpcabc.simulate(job, tmp_path / "whole")
    for rows in (1, 999, 1700, 50, 2345):
        hpcabc.simulate(job, tmp_path / "steps", simulations=rows)
    for part in ("2/3", "0/3", "1/3"):
        hpcabc.simulate(job, tmp_path / "parts", part=part)
    assert_same_table(whole, tmp_path / "steps")
    assert_same_table(whole, tmp_path / "parts")


def test_values_do_not_depend_on_the_block_size(tmp_path):
    tables = [
        hpcabc.simulate(
            write_job(tmp_path, table=f"simulations = 1100\nblock_size = {size}"), tmp_path / str(size)
        )
        for size in (70, 5000)
    ]
    assert_same_table(*tables)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


DAMAGE = {
    "removed": Path.unlink,
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: os.truncate(path, path.stat().st_size // 2),
    "flipped": flip_a_bit,
    "swapped": lambda path: shutil.copy(path.parent.with_name("0") / "0", path),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize(("array", "block", "rows"), [("statistics", 1, 100), ("parameters", 2, 50)])
def test_a_damaged_block_is_never_data_and_alone_is_made_again(tmp_path, damage, array, block, rows):
    job = write_job(tmp_path, COUNTS_ITS_CALLS, table="simulations = 250\nblock_size = 100")
    table = hpcabc.simulate(job, tmp_path / "t")
    original = arrays(table)
    hpcabc.infer(table, {"s": 0}, method="rejection")  # so that the scales are cached
    damage(table.path / array / "c" / str(block) / "0")
    with pytest.raises(InputError, match=f"Block {block} .* is damaged or missing"):
        hpcabc.infer(table, {"s": 0}, method="rejection")
    calls(tmp_path)
    np.testing.assert_array_equal(arrays(hpcabc.simulate(job, table)), original)
    assert calls(tmp_path) == rows
    hpcabc.simulate(job, table)
    assert calls(tmp_path) == 0


def test_a_damaged_piece_is_made_again(tmp_path):
    job = write_job(tmp_path)
    table = hpcabc.simulate(job, tmp_path / "t", part="1/2")
    flip_a_bit(max((table.path / "ledger" / "pieces").iterdir()))
    assert_same_table(hpcabc.simulate(job, table), hpcabc.simulate(job, tmp_path / "u"))


def test_verify_names_bad_blocks_and_changes_nothing(tmp_path):
    table = hpcabc.simulate(batched_job(block_size=100), tmp_path / "t")
    assert "every block matches" in cli("verify", table.path)
    for block in ("3", "7"):
        flip_a_bit(table.path / "statistics" / "c" / block / "0")
    before = snapshot(table)
    printed = cli("verify", table.path, ranks=2, expect=1)
    assert [line.split(" (")[0] for line in printed.splitlines()[1:]] == ["Block 3", "Block 7"]
    assert snapshot(table) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "its seed is 1"),
        ({"statistics": ["t"]}, "its statistics are s"),
        ({"dtype": "float32"}, "holds float64"),
    ],
)
def test_another_jobs_table_is_left_alone(tmp_path, change, message):
    before = snapshot(hpcabc.simulate(batched_job(), tmp_path / "t"))
    with pytest.raises(InputError, match=message):
        hpcabc.simulate(batched_job(simulations=2000, **change), tmp_path / "t")
    assert snapshot(tmp_path / "t") == before


def test_a_folder_that_is_no_table_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(InputError, match="no reference table"):
        hpcabc.simulate(batched_job(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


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


@pytest.mark.parametrize("table", ["simulations = 3000", "simulations = 3000\nblock_size = 50"])
def test_parts_that_start_at_once_and_a_job_run_twice_by_mistake(tmp_path, table):
    job = write_job(tmp_path, "time.sleep(0.0005)\nreturn [rng.normal(params['x'])]", table=table)
    jobs = [
        start("simulate", job, "--table", tmp_path / "t", "--part", part)
        for part in ("1/3", "2/3", "3/3", "2/3", "1/1")
    ]
    assert [(one.communicate()[0], one.returncode)[1] for one in jobs] == [0] * 5
    assert_same_table(tmp_path / "t", hpcabc.simulate(job, tmp_path / "u"))
    assert "every block matches" in cli("verify", tmp_path / "t")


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


def test_compact_survives_a_kill_and_leaves_the_table_extendable(tmp_path, tiny_blocks):
    job, table = tiny_blocks
    original = arrays(table)
    compacting = start("compact", table)
    wait_for(lambda: swapping.copy_path(table).exists() or compacting.poll() is not None)
    compacting.kill()
    compacting.communicate()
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
