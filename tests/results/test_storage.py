import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import (
    FIXTURES,
    arrays,
    summary,
)

import hpcabc
from hpcabc import InputError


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
