"""Many observations, filters and shared tables."""

import csv
import shutil
import subprocess

import numpy as np
import pytest
from helpers import (
    HPCABC,
    arrays,
    cli,
    snapshot,
    start,
    summary,
    wait_for,
    with_own_mounts,
    write_observations,
)

import hpcabc
from hpcabc import InputError
from hpcabc.selection import nearest


def test_a_batch_takes_one_scan_and_equals_its_observations_alone(table, tmp_path, monkeypatch):
    scans, scan = [], nearest.scan
    monkeypatch.setattr(nearest, "scan", lambda *arguments: scans.append(1) or scan(*arguments))
    batch = hpcabc.infer(table, write_observations(tmp_path / "o.csv", 25), method="loclinear")
    assert len(scans) == 1
    alone = hpcabc.infer(table, batch["site 7"].observed, method="loclinear")[0]
    np.testing.assert_array_equal(alone.draws, batch[7].draws)


def test_one_bad_observation_does_not_cost_the_others(table, tmp_path):
    (tmp_path / "o.csv").write_text("name,a,b\nfine,0.5,0.5\ngap,NA,NA\ntypo,0.4x,1\n=SUM(A1),1,0\n")
    printed = cli(
        "infer",
        table.path,
        "--observed",
        tmp_path / "o.csv",
        "--out",
        tmp_path / "out",
        "--method",
        "ridge",
        "--draws",
        7,
    )
    assert "line 3: every statistic is missing" in printed
    assert "line 4: '0.4x'" in printed
    assert [bool(entry["parameters"]) for entry in summary(tmp_path / "out")] == [True, False, False, True]
    with (tmp_path / "out" / "draws.csv").open() as file:
        assert [row[0] for row in csv.reader(file)] == ["observation", *["fine"] * 7, *["'=SUM(A1)"] * 7]


@pytest.mark.slow
def test_fits_spread_over_ranks_and_a_killed_run_resumes(table, tmp_path):
    observed, out = write_observations(tmp_path / "o.csv", 40), tmp_path / "out"
    arguments = [
        "infer",
        table.path,
        "--observed",
        observed,
        "--out",
        out,
        "--method",
        "nch",
        "--keep",
        300,
        "--no-report",
    ]
    running = start(*arguments)
    wait_for(lambda: len(list(out.glob(".hpcabc-work/*/[0-9]*"))) >= 3)
    running.kill()
    running.communicate()
    saved = len(list(out.glob(".hpcabc-work/*/[0-9]*")))
    assert f"{40 - saved} of {40 - saved} fits" in cli(*arguments, ranks=2)
    assert summary(out) == hpcabc.infer(table, observed, method="nch", keep=300).summary()["observations"]


def test_where_and_statistics_equal_a_copy_made_by_hand(table):
    rows = arrays(table)
    rows = rows[rows[:, 0] < rows[:, 1] / 2]
    ours = hpcabc.infer(
        table, {"b": 0.7}, where="x < y / 2", statistics=["b"], method="rejection", tolerance=0.1
    )[0]
    by_hand = hpcabc.infer((rows[:, :2], rows[:, 3]), [0.7], method="rejection", tolerance=0.1)[0]
    np.testing.assert_array_equal(ours.adjusted, by_hand.adjusted)
    np.testing.assert_array_equal(ours.distances, by_hand.distances)
    with pytest.raises(InputError, match="No row of the table passes"):
        hpcabc.infer(table, [0, 0], where="x > 2")


def test_many_readers_of_a_read_only_table(table, tmp_path):
    copy = shutil.copytree(table.path, tmp_path / "t", ignore=shutil.ignore_patterns("cache"))
    before, observed = snapshot(copy), write_observations(tmp_path / "o.csv", 1)
    script = 'mount --bind -o ro t t && ! touch t/x && exec "$@"'
    infer = [HPCABC, "infer", "t", "--observed", observed, "--method", "rejection", "--no-report", "--out"]
    readers = [
        subprocess.Popen([*with_own_mounts(script), *infer, f"out{n}"], cwd=tmp_path) for n in range(3)
    ]
    assert [reader.wait() for reader in readers] == [0] * 3
    assert summary(tmp_path / "out0") == summary(tmp_path / "out2")
    assert snapshot(copy) == before
