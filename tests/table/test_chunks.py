"""Our direct reader and writer of chunks, against zarr's."""

import shutil

import numpy as np
import pytest
import zarr
from helpers import arrays, assert_same_table, batched_job, cli

import hpcabc
from hpcabc.errors import DamagedTableError
from hpcabc.table.chunks import ChunkedArray, create_array


@pytest.mark.parametrize(
    ("dtype", "fill", "shape"), [("f8", np.nan, (25, 3)), ("f4", np.nan, (25, 1)), ("i4", -1, (25,))]
)
def test_each_reads_what_the_other_wrote(tmp_path, dtype, fill, shape):
    group, values = zarr.create_group(tmp_path), np.random.default_rng(1).normal(0, 99, shape).astype(dtype)
    for name in ("theirs", "ours"):
        create_array(group, name, shape, 10, ("row", "column"), dtype=dtype, fill_value=fill)
    group["theirs"][:] = values
    for number, part in enumerate(np.split(values, [10, 20])):
        ChunkedArray(tmp_path / "ours").write(number, part)
        np.testing.assert_array_equal(ChunkedArray(tmp_path / "theirs").read(number, len(part)), part)
    group["ours"].resize((30, *shape[1:]))
    np.testing.assert_array_equal(group["ours"][:25], values)
    np.testing.assert_array_equal(group["ours"][25:], np.full((5, *shape[1:]), fill))


def test_a_table_that_another_tool_recompressed_is_read_checked_and_extended(tmp_path):
    job = batched_job(simulations=250, block_size=100)
    table = hpcabc.simulate(job, tmp_path / "t")
    group = zarr.open_group(table.path)
    values = group["statistics"][:]
    group.create_array("statistics", data=values, chunks=(100, 1), fill_value=np.nan, overwrite=True)
    np.testing.assert_array_equal(hpcabc.open_table(table).to_pandas(), arrays(table))

    longer = hpcabc.simulate(job, table.path, simulations=420)
    assert_same_table(longer, hpcabc.simulate(job, tmp_path / "u", simulations=420))
    shutil.rmtree(table.path / "statistics" / "c" / "1")
    with pytest.raises(DamagedTableError, match="Block 1"):
        hpcabc.open_table(table).to_pandas()


def test_a_job_with_an_old_view_of_the_table_does_not_shorten_it(tmp_path):
    job = batched_job(simulations=100, block_size=100)
    early = hpcabc.simulate(job, tmp_path / "t")
    whole = arrays(hpcabc.simulate(job, early.path, simulations=500))
    early.store.grow(200)
    np.testing.assert_array_equal(arrays(early), whole)


@pytest.mark.parametrize("content", ["", "[]", '{"shape": 3}'])
def test_damaged_metadata_of_an_array_is_named(tmp_path, content):
    table = hpcabc.simulate(batched_job(), tmp_path / "t")
    (table.path / "parameters" / "zarr.json").write_text(content)
    assert "Restore its zarr.json" in cli("info", table.path, expect=2)
