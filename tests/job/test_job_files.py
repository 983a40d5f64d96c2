import subprocess
import sys

import pytest
from helpers import ROOT, cli, summary, write_job

import hpcabc
from hpcabc import InputError
from hpcabc.job.loading import load_job

MARKS_ITS_CALLS = "open(__file__ + '.called', 'w')\nreturn [params['x'] + rng.normal()]"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("simulations", "simulatons", "Did you mean 'simulations'"),
        ("[table]", "[tabel]", "Did you mean 'table'"),
        ("[table]", "[table]\ntolerance = 0.1", r"belongs under \[inference\]"),
        ("200", "-5", "greater than or equal to 1"),
        ("200", "true", "not true or false"),
        ("seed = 1", "seed = ", "not valid TOML.*line 1"),
        ("model.py:", "mode.py:", "does not exist"),
        (":simulate", ":simulat", "Did you mean 'simulate'"),
        ("model.py:simulate", "queu", "Did you mean 'queue'"),
        ("model.py:simulate", "queue", "needs theta1"),
        ("[prior]", "[model.options]\nsize = 1\n[prior]", "unexpected keyword argument 'size'"),
        ("s = 0.5", "s = nan", "every statistic is missing"),
        ("s = 0.5", "t = 0.5", "no value for s. Its other names: t"),
        ("200", "200\n[inference]\nmethod = 'nhc'", "should be 'rejection'"),
        ("200", "200\n[inference]\nmethod = 'nch'\nkeep = 5", "Too few kept rows"),
        ("200", "200\n[inference]\nkeep = 500", "only 200 usable rows"),
        ("200", "200\n[inference]\nkeep = 5\ntolerance = 0.1", "not both"),
        ("200", "200\n[inference]\ntransform = { x = 'log' }", "rule out"),
        ("200", "200\n[inference]\nbounds = { y = [0, 1] }", "not an adjustable parameter"),
        ("200", "200\n[inference]\ndevice = 'abacus'", "device 'abacus'"),
    ],
)
def test_bad_jobs_are_refused_before_any_simulation(tmp_path, old, new, message):
    job = write_job(tmp_path, MARKS_ITS_CALLS)
    job.write_text(job.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        hpcabc.run(job, tmp_path / "out")
    assert not (tmp_path / "model.py.called").exists()
    assert not (tmp_path / "out").exists()


def test_bad_input_is_one_line_and_exit_code_2_on_any_number_of_ranks(tmp_path):
    job = write_job(tmp_path, table="simulatons = 5")
    for ranks in (None, 3):
        (line,) = cli("run", job, "--out", tmp_path / "out", ranks=ranks, expect=2).splitlines()
        assert "Did you mean 'simulations'" in line


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
def test_job_files_as_windows_saves_them(tmp_path, encoding):
    job = write_job(tmp_path)
    job.write_bytes(job.read_text().replace("x =", '"µ" =').replace("\n", "\r\n").encode(encoding))
    assert load_job(job).prior.names == ["µ"]


def test_the_starter_runs_and_finds_the_known_posterior(tmp_path):
    cli("init", "study", cwd=tmp_path)
    assert "not empty" in cli("init", "study", cwd=tmp_path, expect=2)
    printed = cli("run", "study/job.toml", "--out", "out", "--method", "loclinear", cwd=tmp_path)
    assert "sigma" in printed
    mu = summary(tmp_path / "out")[0]["parameters"]["mu"]
    assert mu["mean"] == pytest.approx(
        1.5, abs=0.05
    )  # 3 standard errors at sd 0.29 and an effective 400 rows
    assert {path.name for path in (tmp_path / "out").glob("[!.]*")} >= {
        "round-1.zarr",
        "round-2.zarr",
        "summary.json",
        "posterior.zarr",
        "draws.csv",
        "report.html",
    }


@pytest.mark.parametrize(
    ("job", "parameter", "truth"),
    [
        ("infinite_sites/paper.toml", "theta", 2.2),
        ("expansion/paper.toml", "t0", 18_000),
        ("queue/paper.toml", "theta3", 0.2),
        ("python/job.toml", "R0", 2.0),  # the final size equation gives 2.01
        ("batched/job.toml", "K", 500),  # the mean count is exp(6.2 + 0.02)
        ("external/job.toml", "N", 10),  # 0.5 (1 - 1/2N)^10 = 0.3
        ("persistent/job.toml", "growth", 0.3),
        ("msprime/job.toml", "N", 5000),  # diversity is 4 N mu
    ],
)
def test_ready_jobs_cover_what_theory_expects(tmp_path, job, parameter, truth):
    result = hpcabc.run(ROOT / "jobs" / job, tmp_path, report=False)
    found = result[0].estimates()[parameter]
    assert found["quantiles"]["0.025"] <= truth <= found["quantiles"]["0.975"]
    assert (
        found["sd"] < 0.7 * result.simulated.parameters[:, result[0].parameter_names.index(parameter)].std()
    )


def test_help_imports_nothing_heavy():
    code = "import sys, hpcabc.cli; print({'numpy', 'zarr', 'pydantic', 'mpi4py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
