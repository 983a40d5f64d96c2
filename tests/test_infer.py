"""Many observations, filters, result files and the Dask schedulers."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from distributed import LocalCluster
from helpers import (
    HPCABC,
    MPIEXEC,
    UNIT,
    arrays,
    batched_job,
    cli,
    snapshot,
    start,
    summary,
    wait_for,
    with_own_mounts,
)

import hpcabc
from hpcabc import InputError
from hpcabc.cluster.scheduling import choose_scheduler
from hpcabc.selection import nearest

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    job = batched_job(prior={"x": UNIT, "y": UNIT}, statistics="ab", simulations=30_000, block_size=2000)
    return hpcabc.simulate(job, tmp_path_factory.mktemp("table") / "t.zarr")


def write_observations(path, count):
    values = np.random.default_rng(1).random((count, 2))
    pd.DataFrame(values, [f"site {n}" for n in range(count)], ["b", "a"]).to_csv(path)
    return path


def test_a_batch_takes_one_scan_and_equals_its_observations_alone(table, tmp_path, monkeypatch):
    scans, scan = [], nearest.scan
    monkeypatch.setattr(nearest, "scan", lambda *arguments: scans.append(1) or scan(*arguments))
    batch = hpcabc.infer(table, write_observations(tmp_path / "o.csv", 25), method="loclinear")
    assert len(scans) == 1
    alone = hpcabc.infer(table, batch["site 7"].observed, method="loclinear")[0]
    np.testing.assert_array_equal(alone.draws, batch[7].draws)


def test_one_bad_observation_does_not_cost_the_others(table, tmp_path):
    (tmp_path / "o.csv").write_text("name,a,b\nfine,0.5,0.5\ngap,NA,1\ntypo,0.4x,1\n=SUM(A1),1,0\n")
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
    assert "line 3: the statistic 'a' is missing" in printed
    assert "line 4: '0.4x'" in printed
    assert [bool(entry["parameters"]) for entry in summary(tmp_path / "out")] == [True, False, False, True]
    with (tmp_path / "out" / "draws.csv").open() as file:
        assert [row[0] for row in csv.reader(file)] == ["observation", *["fine"] * 7, *["'=SUM(A1)"] * 7]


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


def test_results_are_complete_and_load_back(table, tmp_path):
    result = hpcabc.infer(
        table,
        pd.DataFrame({"b": [0, 1], "a": [1, 1]}, ["u", "v"]),
        tmp_path,
        method="ridge",
        keep=500,
        draws=40,
        report=False,
    )
    loaded = hpcabc.load_result(tmp_path)
    assert loaded.summary() == result.summary() == json.loads((tmp_path / "summary.json").read_text())
    pd.testing.assert_frame_equal(loaded.to_pandas(), pd.read_csv(tmp_path / "draws.csv"))
    np.testing.assert_array_equal(loaded.to_arviz("v").posterior["y"][0], result[1].draws[:, 1])
    stored = xarray.open_zarr(tmp_path / "posterior.zarr", consolidated=False)
    np.testing.assert_array_equal(stored.unadjusted, arrays(table)[stored.rows, :2])
    assert float(stored.weights.sum()) == pytest.approx(2)
    (tmp_path / "posterior.zarr" / "weights" / "c" / "0").unlink()
    with pytest.raises(InputError, match="damaged"):
        hpcabc.load_result(tmp_path)


def test_results_are_replaced_only_on_request(table, tmp_path):
    options = {"method": "rejection", "report": False}
    hpcabc.infer(table, [0, 0], tmp_path, **options)
    hpcabc.infer(table, [0, 0], tmp_path, **options)
    with pytest.raises(InputError, match=r"different job \(other observations\)"):
        hpcabc.infer(table, [1, 1], tmp_path, **options)
    hpcabc.infer(table, [1, 1], tmp_path, overwrite=True, **options)
    assert summary(tmp_path)[0]["observed"] == {"a": 1, "b": 1}


def test_version_1_files_still_open_whole(tmp_path):
    folder = shutil.copytree(FIXTURES / "version-1", tmp_path / "copy")
    expected = json.loads((folder / "expected.json").read_text())
    for name, rows in expected["tables"].items():
        frame = hpcabc.open_table(folder / name).to_pandas(partial=True)
        assert json.loads(frame.to_json(orient="values", double_precision=15)) == rows
    assert [
        list(failure) for failure in hpcabc.open_table(folder / "run/round-1.zarr").failures()
    ] == expected["failures"]
    result = hpcabc.load_result(folder / "run")
    assert result[0].adjusted.tolist() == expected["adjusted"]
    assert len(result.rounds) == 2
    pd.testing.assert_frame_equal(
        result.to_pandas(), pd.read_csv(folder / "run/draws.csv", dtype={"observation": str})
    )
    # The same job must go on giving the same rows, or old tables could not be repaired.
    finished = hpcabc.simulate(folder / "job.toml", folder / "unfinished.zarr")
    np.testing.assert_allclose(arrays(finished), arrays(folder / "run/round-1.zarr"), rtol=1e-12)


def test_a_broken_relation_between_statistics_fails_the_goodness_of_fit():
    rng = np.random.default_rng(1)
    x = rng.normal(size=5000)
    data = ({"x": x}, {"a": rng.normal(x, 0.1), "b": rng.normal(x, 0.1), "c": rng.normal(size=5000)})
    misfit = hpcabc.infer(data, {"a": 1, "b": -1, "c": 0}, method="rejection", tolerance=0.9)[0]
    assert misfit.details["goodness_of_fit"] == {"p_value": 0.001, "disagreeing_statistics": ["a", "b"]}
    assert "seldom produces" in misfit.warnings[0]
    y = rng.normal(size=300)
    fresh = hpcabc.infer(
        data,
        np.column_stack([rng.normal(y, 0.1), rng.normal(y, 0.1), rng.normal(size=300)]),
        method="rejection",
        draws=1,
    )
    share = np.mean([one.details["goodness_of_fit"]["p_value"] < 0.2 for one in fresh])
    assert share == pytest.approx(0.2, abs=4 * (0.16 / 300 + 0.16 / 999) ** 0.5)


def test_the_predictive_check_names_what_the_posterior_cannot_reproduce(tmp_path):
    def three_copies(params, rng):
        return rng.normal(params["x"][:, None], [0.05, 0.05, 0.3])

    job = batched_job(three_copies, statistics="abc", simulations=20_000)
    table = hpcabc.simulate(job, tmp_path / "t")
    fine, odd = hpcabc.infer(table, [[0, 0, 0.1], [0, 0, 1.3]], job=job, method="loclinear", predictive=1000)
    assert not fine.warnings
    assert "do not reproduce the observed c " in odd.warnings[-1]


def test_rows_pasted_out_of_order_are_noticed():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, (4000, 3))
    only_spread = rng.normal(0, np.abs(x))
    for statistics, warned in [(only_spread, False), (rng.permutation(only_spread), True)]:
        warnings = hpcabc.infer((x, statistics), [0, 0, 0], method="rejection")[0].warnings
        assert any("No statistic predicts" in text for text in warnings) == warned


def test_all_three_schedulers_select_the_same_rows(table, tmp_path):
    observed = write_observations(tmp_path / "o.csv", 3)

    def rows(name, scheduler, ranks=None):
        shutil.rmtree(table.path / "ledger" / "cache", ignore_errors=True)
        cli(
            "infer",
            table.path,
            "--observed",
            observed,
            "--out",
            tmp_path / name,
            "--method",
            "rejection",
            "--scheduler",
            scheduler,
            "--no-report",
            ranks=ranks,
        )
        return [(one.rows.tolist(), one.distances.tolist()) for one in hpcabc.load_result(tmp_path / name)]

    expected = rows("threads", "threads")
    assert rows("ranks", "ranks", ranks=3) == expected
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        assert rows("address", cluster.scheduler_address) == expected
        (tmp_path / "scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        assert rows("file", tmp_path / "scheduler.json") == expected


def test_large_tables_on_several_nodes_use_the_ranks():
    assert [choose_scheduler("auto", *case) for case in [(1, 10**12), (8, 10**6), (8, 10**12)]] == [
        "threads",
        "threads",
        "ranks",
    ]


IN_RANKS = """
import os, psutil, distributed
from hpcabc import HpcabcError
from hpcabc.cluster.scheduling import with_scheduler
from hpcabc.cluster.world import session

def inspect(scheduler):
    client = scheduler.client
    assert all(address.startswith("tls://") for address in [client.scheduler.address, *client.nthreads()])
    assert len(set(client.run(os.getpid).values())) == 2
    assert {ip for found in client.run(new_ports).values() for ip in found} == {"127.0.0.1"}
    try:  # with a certificate of another authority
        distributed.Client(client.scheduler.address, security=distributed.Security.temporary(), timeout=2)
    except OSError:
        return client.submit(lambda: 1 / 0).result()

def new_ports():
    known = os.environ["PORTS_OF_MPI"].split()
    listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    return [address.ip for address in listening if str(address.port) not in known]

with session() as world:
    os.environ["PORTS_OF_MPI"] = " ".join(str(c.laddr.port) for c in psutil.Process().net_connections())
    assert not with_scheduler(world, "threads", int, lambda scheduler: new_ports())
    try:
        with_scheduler(world, "ranks", int, inspect)
    except HpcabcError as error:
        assert "ZeroDivisionError" in str(error), error
        print(world.map(lambda item: world.rank, [0, 1]), new_ports())
"""


def test_our_cluster_is_private_and_the_ranks_return_to_mpi_after_it_fails(tmp_path):
    (tmp_path / "script.py").write_text(IN_RANKS)
    done = subprocess.run(
        [MPIEXEC, "-n", "2", sys.executable, "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    assert "[0, 1] []" in done.stdout
