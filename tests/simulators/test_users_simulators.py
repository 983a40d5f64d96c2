import json
from contextlib import suppress

import numpy as np
import psutil
import pytest
from helpers import UNIT, arrays, assert_same_table, batched_job, cli, snapshot, wait_for, write_job

import hpcabc
from hpcabc import HpcabcError, InputError
from hpcabc.formats.program_output import parse_statistics
from hpcabc.simulators.seeds import Call


def program_job(folder, script, *arguments, prior=None, simulations=30, **model):
    (folder / "sim.sh").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "sim.sh").chmod(0o755)
    return {
        "model": {"command": [str(folder / "sim.sh"), *arguments], "statistics": ["a", "b"], **model},
        "prior": prior or {"x": UNIT},
        "table": {"simulations": simulations},
    }


def is_gone(pid):
    return not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2",
        "1.5,-2\n",
        "1.5\n-2",
        "b\ta\tc\t\n-2\t1.5\t9\t\n",
        "run 3 of 4\n0.15D+01 -2\ndone",
        "b = -2\na: 1.5",
        "[1]  1.5 -2.0",
        "# a b\n1.5 -2",
    ],
)
def test_program_output_in_its_usual_forms(text):
    assert parse_statistics(text, ["a", "b"]) == [1.5, -2]


@pytest.mark.parametrize("text", ["Inf Na\n-2 1.5", "Na 1.5\nInf -2"])
def test_a_statistic_may_be_named_like_a_value(text):
    assert parse_statistics(text, ["Na", "Inf"]) == [1.5, -2]


@pytest.mark.parametrize("text", ["", "1", "1 2 3", "a b\n1 2\n3 4", "b c\n1 2", "1,5 2,5"])
def test_unclear_program_output_is_a_failure(text):
    with pytest.raises(ValueError, match=r"number|header"):
        parse_statistics(text, ["a", "b"])


# The program's statistics are both x, and it has none above 0.5.
BANNERS = {
    "SLiM's": "printf '// Initial random seed:\\n%s\\n\\n// Starting run at tick <start>:\\n1 \\n\\n' $2",
    "a version and a size": "printf 'version\\n5.2\\nindividuals\\n500\\n'",
}


def program_with_banner(folder, banner, found, lost):
    script = f'{banner}\ncase $1 in 0.[0-4]*) printf "{found}";; *) printf "{lost}";; esac'
    return program_job(folder, script, "{x:f}", "{seed}")


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
@pytest.mark.parametrize("lost", ["", "float(0)\\nfloat(0)\\n"])
@pytest.mark.parametrize("banner", BANNERS.values(), ids=BANNERS)
def test_a_banner_beside_unnamed_numbers_is_refused_with_the_cure(tmp_path, banner, lost, seed):
    with pytest.raises(InputError, match="Print each statistic after its name"):
        hpcabc.simulate(
            program_with_banner(tmp_path, banner, "$1\\n$1\\n", lost) | {"seed": seed}, tmp_path / "t"
        )
    table = hpcabc.open_table(tmp_path / "t")
    assert table.finished == len(list(table.failures()))


@pytest.mark.parametrize(
    ("banner", "lost"), [("SLiM's", ""), ("a version and a size", "a float(0)\\nb float(0)\\n")]
)
@pytest.mark.parametrize("found", ["a $1\\nb $1\\n", "a b\\n$1 $1\\n"])
def test_a_banner_never_stands_in_for_named_statistics(tmp_path, banner, found, lost):
    rows = arrays(
        hpcabc.simulate(program_with_banner(tmp_path, BANNERS[banner], found, lost), tmp_path / "t")
    )
    np.testing.assert_allclose(rows[:, 1], np.where(rows[:, 0] < 0.5, rows[:, 0], np.nan), atol=1e-6)


def test_a_banner_that_looks_like_statistics_is_known_from_other_rows(tmp_path):
    job, outcomes = (
        program_with_banner(tmp_path, BANNERS["a version and a size"], "a $1\\nb $1\\n", ""),
        set(),
    )
    for seed in range(6):
        with suppress(InputError):
            hpcabc.simulate(job | {"seed": seed}, tmp_path / str(seed))
        outcomes.add(hpcabc.open_table(tmp_path / str(seed)).finished)
        assert not (arrays(tmp_path / str(seed))[:, 1:] > 0.5).any()
    assert outcomes == {0, 30}  # refused where the first row had only the banner


def test_a_program_gets_exact_values_distinct_seeds_and_text_as_text(tmp_path):
    label = f"$(touch {tmp_path}/ran); 'x' *"
    prior = {"x": UNIT, "kind": {"distribution": "categorical", "values": [label]}}
    script = f'printf %s "$3" > {tmp_path}/label; echo "$1 $2"'
    rows = arrays(
        hpcabc.simulate(program_job(tmp_path, script, "{x}", "{seed}", "{kind}", prior=prior), tmp_path / "t")
    )
    np.testing.assert_array_equal(rows[:, 2], rows[:, 0])
    assert len(set(rows[:, 3])) == len(rows)
    assert (tmp_path / "label").read_text() == label
    assert not (tmp_path / "ran").exists()


def test_program_seeds_do_not_repeat():
    seeds = {Call(7, 1, row).number() for row in range(300_000)}
    assert len(seeds) == 300_000
    assert 0 < min(seeds) < max(seeds) < 2**31


def test_templates_output_files_scratch_and_environment(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("HPCABC_SCRATCH", str(tmp_path / "scratch"))
    monkeypatch.setenv("OMPI_MCA_btl", "self")  # a site's setting
    monkeypatch.setenv("OMPI_MCA_ess", "pmi")  # a launcher's
    (tmp_path / "in.tpl").write_text("b a\n{n} {x:.3f}\n")
    script = '[ "$OMPI_MCA_btl$OMPI_MCA_ess" = self ] && [ ! -e out.txt ] && cp in.par out.txt\n'
    script += f"pwd >> {tmp_path}/folders; echo 1 2 3"
    prior = {"x": UNIT, "n": {"distribution": "integer", "low": 1, "high": 9}}
    job = program_job(
        tmp_path, script, prior=prior, templates={"in.par": str(tmp_path / "in.tpl")}, output="out.txt"
    )
    rows = arrays(hpcabc.simulate(job, tmp_path / "t"))
    np.testing.assert_allclose(rows[:, 2:], rows[:, :2], atol=5.1e-4)
    folders = (tmp_path / "folders").read_text().split()
    assert len(set(folders)) == len(folders)
    assert all(folder.startswith(str(tmp_path / "scratch")) for folder in folders)
    assert not list((tmp_path / "scratch").iterdir())


def test_an_unknown_placeholder_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'seed'"):
        hpcabc.simulate(program_job(tmp_path, "echo 1 2", "{sed}"), tmp_path / "t")


def test_a_programs_failures_keep_their_rows_and_a_time_out_ends_its_group(tmp_path):
    script = f"""case $1 in
        1) sleep 600 & echo $! >> {tmp_path}/sleepers; wait;;
        2) echo out of cheese >&2; exit 3;;
        3) echo nan 1;;
        *) echo $1 $2;; esac"""
    prior = {"k": {"distribution": "integer", "low": 1, "high": 8}}
    table = hpcabc.simulate(
        program_job(tmp_path, script, "{k}", "{seed}", prior=prior, timeout=1), tmp_path / "t"
    )
    rows, reasons = arrays(table), dict(table.failures())
    np.testing.assert_array_equal(np.isnan(rows[:, 2]), rows[:, 0] <= 3)
    assert {int(rows[row, 0]): why for row, why in reasons.items()} == {
        1: "time-out after 1 s",
        2: "the program exited with code 3: out of cheese",
        3: "the statistic 'a' is NaN or infinite",
    }
    assert wait_for(lambda: all(is_gone(int(pid)) for pid in (tmp_path / "sleepers").read_text().split()), 20)


def test_python_time_outs_and_crashes_are_failed_rows_and_change_no_other(tmp_path):
    body = """
        if params["x"] > 1.9: sum(range(10**12))  # never lets a signal handler run
        if params["x"] < -1.9: os.abort()
        return [params["x"] + rng.normal()]"""
    table = hpcabc.simulate(
        write_job(tmp_path / "a", body, model="timeout = 1", table="simulations = 80"), tmp_path / "t"
    )
    rows, plain = (
        arrays(table),
        arrays(hpcabc.simulate(write_job(tmp_path / "b", table="simulations = 80"), tmp_path / "u")),
    )
    plain[np.abs(plain[:, 0]) > 1.9, 1] = np.nan
    np.testing.assert_array_equal(rows, plain)
    assert {why[:24] for _, why in table.failures()} == {"time-out after 1 s", "the simulator's process "}


def test_failures_are_counted_located_and_replayed(tmp_path):
    body = (
        "if params['x'] > 1: raise ValueError(f\"too big: "
        "{params['x']}\")\nreturn [params['x'] + rng.normal()]"
    )
    job = write_job(tmp_path, body, table="simulations = 2000")
    result = hpcabc.run(job, tmp_path / "out", method="rejection", report=False)
    table = tmp_path / "out" / "round-1.zarr"
    failed = np.flatnonzero(arrays(table)[:, 0] > 1)
    described = cli("info", table)
    assert "(format 1, simulated, round 1)" in described
    assert f"failed      {len(failed):,} rows" in described
    info = json.loads(cli("info", table, "--json"))
    assert (
        [failure["count"] for failure in info["failures"]]
        == [len(failed)]
        == [result.settings["failed_rows"]]
    )
    for warnings in (info["warnings"], result[0].warnings):
        assert any("gather in one region of the prior: x from" in text for text in warnings)
    assert 'model.py", line' in cli("replay", job, "--table", table, "--row", failed[0], expect=1)
    assert "matches the table" in cli(
        "replay", job, "--table", table, "--row", np.argmin(arrays(table)[:, 0])
    )


def test_failures_by_chance_name_no_region(tmp_path):
    job = write_job(
        tmp_path,
        "return [np.inf if rng.random() < 0.6 else rng.normal(params['x'])]",
        table="simulations = 3000",
    )
    (warning,) = hpcabc.run(job, tmp_path / "out", method="rejection", report=False)[0].warnings
    assert "failed" in warning
    assert "region" not in warning


def test_an_exception_in_a_batch_costs_only_the_rows_at_fault(tmp_path):
    def fragile(params, rng):
        if (params["x"] > 2).any():
            raise ArithmeticError("overflow")
        return {"s": rng.normal(params["x"])}

    rows = arrays(hpcabc.simulate(batched_job(fragile), tmp_path / "t"))
    assert (rows[:, 0] > 2).any()
    np.testing.assert_array_equal(np.isnan(rows[:, 1]), rows[:, 0] > 2)


@pytest.mark.parametrize(("ranks", "model"), [(None, ""), (2, ""), (None, "batched = true")])
def test_a_simulator_that_always_fails_stops_the_job_and_can_be_corrected(tmp_path, ranks, model):
    table = "simulations = 1_000_000\nblock_size = 5"
    job = write_job(tmp_path, "raise KeyError('no licence')", model=model, table=table)
    printed = cli("simulate", job, "--table", tmp_path / "t", "--simulations", 20, ranks=ranks, expect=1)
    assert all(part in printed for part in ("KeyError: 'no licence'", "seed 1", "x = ", 'model.py", line'))
    write_job(tmp_path, "return [rng.normal(params['x'])]", model=model, table=table)
    assert np.isfinite(arrays(hpcabc.simulate(job, tmp_path / "t", simulations=20))).all()


def test_a_simulator_that_breaks_midway_does_not_fill_the_table_with_failures(tmp_path):
    body = (
        "calls.append(1)\nif len(calls) > 300 and not os.path.exists(__file__ + '.mended'): "
        "raise OSError('down')\nreturn [rng.random()]"
    )
    job = write_job(tmp_path, body, top="calls = []", table="simulations = 1000\nblock_size = 50")
    with pytest.raises(HpcabcError, match="times in a row"):
        hpcabc.simulate(job, tmp_path / "t")
    assert hpcabc.open_table(tmp_path / "t").finished >= 290
    (tmp_path / "model.py.mended").touch()
    assert np.isfinite(arrays(hpcabc.simulate(job, tmp_path / "t"))).all()


@pytest.mark.parametrize(
    ("body", "message"), [("return [1, 2]", r"shape \(2,\)"), ("return {'t': 1}", "no 's', only t")]
)
def test_output_that_does_not_match_the_names(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        hpcabc.simulate(write_job(tmp_path, body), tmp_path / "t")


def test_global_and_spawned_generators_are_seeded(tmp_path):
    job = write_job(
        tmp_path,
        "return [np.random.normal() + random.gauss(0, 1) + rng.spawn(1)[0].normal()]",
        table="simulations = 3000",
    )
    np.random.seed(5)
    table = hpcabc.simulate(job, tmp_path / "one")
    assert np.random.random() == np.random.RandomState(5).random()
    cli("simulate", job, "--table", tmp_path / "two", ranks=2)
    assert_same_table(table, tmp_path / "two")
    assert not table.warnings()
    noise = arrays(table)[:, 1]
    assert noise.var() == pytest.approx(3, abs=4 * 3 * (2 / 3000) ** 0.5)
    assert abs(np.corrcoef(noise[1:], noise[:-1])[0, 1]) < 4 / 3000**0.5


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return [params['x'] + own.normal()]", "not reproducible"),
        ("return [params['x'] + np.random.default_rng(3).normal()]", "identical statistics"),
    ],
)
def test_a_generator_of_the_simulators_own_is_reported(tmp_path, body, message):
    job = write_job(tmp_path, body, top="own = np.random.default_rng(42)")
    assert message in cli("simulate", job, "--table", tmp_path / "t", ranks=2)
    assert any(
        message in text for text in hpcabc.infer(tmp_path / "t", {"s": 0}, method="rejection")[0].warnings
    )


def test_changes_to_simulator_helpers_and_prior_are_noticed(tmp_path):
    job = write_job(
        tmp_path, "return [params['x'] + helper_of_changes.SD * rng.normal()]", top="import helper_of_changes"
    )
    helper = tmp_path / "helper_of_changes.py"
    helper.write_text("SD = 1\n")
    hpcabc.simulate(job, tmp_path / "t")
    helper.write_text('"""Only prose changed."""\nSD = (1)  # the same\n')
    hpcabc.simulate(job, tmp_path / "t", simulations=300)
    before, original = snapshot(tmp_path / "t"), job.read_text()
    job.write_text(original.replace("sd = 1", "sd = 2"))
    with pytest.raises(InputError, match="the prior changed"):
        hpcabc.simulate(job, tmp_path / "t", simulations=400)
    job.write_text(original)
    helper.write_text("SD = 2\n")
    with pytest.raises(InputError, match="the simulator changed"):
        hpcabc.simulate(job, tmp_path / "t", simulations=400)
    assert snapshot(tmp_path / "t") == before
    table = hpcabc.simulate(job, tmp_path / "t", simulations=400, allow_change=True)
    assert [(c["what"], c["finished_rows"]) for c in table.provenance["changes"]] == [("simulator", 300)]
    assert "simulator changed after 300 rows" in table.warnings()[0]


def test_a_rebuilt_program_is_noticed(tmp_path):
    hpcabc.simulate(program_job(tmp_path, "echo 1 $1", "{seed}", simulations=3), tmp_path / "t")
    with pytest.raises(InputError, match="simulator changed"):
        hpcabc.simulate(program_job(tmp_path, "echo 2 $1", "{seed}"), tmp_path / "t")
