"""What release 620fd93 left on disk: a finished run, and two that were stopped in their second round."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, arrays

import hpcabc


@pytest.fixture
def study(tmp_path):
    return shutil.copytree(FIXTURES / "release-620fd93", tmp_path / "study")


def test_its_result_opens_whole(study):
    result, stored = hpcabc.load_result(study / "finished"), (study / "finished/summary.json").read_text()
    assert result.summary()["settings"] == json.loads(stored)["settings"]
    for name, found in json.loads(stored)["observations"][0]["parameters"].items():
        assert result[0].estimates()[name]["quantiles"] == found["quantiles"]
    draws = pd.read_csv(study / "finished/draws.csv", dtype={"observation": str})
    pd.testing.assert_frame_equal(result.to_pandas(), draws)
    assert len(result.rounds) == 2
    assert hpcabc.report(study / "finished").is_file()


def test_its_stopped_run_resumes_to_the_rows_that_it_would_have_made(study):
    result = hpcabc.run(study / "job.toml", study / "stopped")
    for name in ("round-1.zarr", "round-2.zarr"):
        np.testing.assert_allclose(arrays(study / "stopped" / name), arrays(study / "finished" / name), 1e-12)
    assert sorted(result[0].rows) == sorted(hpcabc.load_result(study / "finished")[0].rows)


def test_its_steered_run_resumes_with_the_rows_that_it_had(study):
    table = hpcabc.open_table(study / "steered/round-2.zarr")
    before = table.to_pandas(partial=True)
    result = hpcabc.run(study / "job.toml", study / "steered", rounds="auto")
    assert result[0].details["simulations"]["rows"] == [200, 200]
    pd.testing.assert_frame_equal(hpcabc.open_table(table).to_pandas()[:119], before)
