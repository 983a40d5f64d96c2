"""A new method is one file and one line, and the driver does the rest for it."""

import shutil
from pathlib import Path

import numpy as np
from helpers import LIMIT, ROOT, batched_job, cli, quantile_error
from scipy import stats

import hpcabc


def test_it_is_cached_dealt_and_resumed_unasked(tmp_path, monkeypatch):
    methods = shutil.copytree(ROOT / "hpcabc", tmp_path / "copy/hpcabc") / "methods"
    shutil.copy(Path(__file__).with_name("table_wide.py"), methods)
    listed = methods / "__init__.py"
    listed.write_text(listed.read_text().replace('"auto",', '"auto", "table_wide",'))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "copy"))
    monkeypatch.setenv("TASK_LOG", str(log := tmp_path / "log"))
    tables = [hpcabc.simulate(batched_job(simulations=6000), tmp_path / name).path for name in "ab"]
    (tmp_path / "o.csv").write_text("s\n1.5\n")

    def infer(table, out, **options):
        arguments = "--observed", tmp_path / "o.csv", "--out", tmp_path / out, "--method", "table_wide"
        cli("infer", table, *arguments, "--no-report", **options)
        return log.read_text().split()

    assert len(set(infer(tables[0], "dealt", ranks=2))) == 2
    assert len(infer(tables[0], "cached")) == 4
    monkeypatch.setenv("STOP_IN_TASK", "7")
    assert len(infer(tables[1], "resumed", expect=75)) == 7
    assert len(infer(tables[1], "resumed")) == 9
    first, *others = (hpcabc.load_result(tmp_path / out)[0] for out in ("dealt", "cached", "resumed"))
    assert quantile_error(first, stats.norm(0.75, 0.5**0.5).cdf, "x") < LIMIT
    for other in others:
        np.testing.assert_array_equal(first.draws, other.draws)
