import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    UNIT,
    arrays,
    assert_same_table,
    batched_job,
    cli,
    flip_a_bit,
    snapshot,
    start,
    write_job,
)

import hpcabc
from hpcabc import InputError

COUNTS_ITS_CALLS = (
    "with open(__file__ + '.calls', 'a') as log: log.write('.')\nreturn [params['x'] + rng.normal()]"
)


def calls(folder):
    path = folder / "model.py.calls"
    made = len(path.read_text()) if path.exists() else 0
    path.unlink(missing_ok=True)
    return made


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
