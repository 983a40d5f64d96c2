import json
import subprocess
import sys

import pytest
from helpers import MPIEXEC, ROOT


@pytest.mark.long
def test_the_quick_reproduction_shows_the_papers_main_claims(tmp_path):
    subprocess.run(
        [MPIEXEC, "-n", "2", sys.executable, ROOT / "benchmarks/paper.py", "--quick", "--out", tmp_path],
        check=True,
    )
    assert len(list(tmp_path.glob("figure-?.png"))) == 4
    found = json.loads((tmp_path / "example-1.json").read_text())
    errors = {method: summed[0] for method, summed in found["summed_errors"].items()}
    # Over 20 runs a summed error has a standard error of about a fifth of itself.
    assert 2 * max(errors["nch"], errors["anch"]) < errors["loclinear"] < errors["rejection"] / 2
    assert found["ten_sites"]["found"] == pytest.approx(
        found["ten_sites"]["expected"], abs=4 * found["ten_sites"]["expected"] ** 0.5
    )
