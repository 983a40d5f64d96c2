import numpy as np
import pytest
from scipy import stats

from hpcabc.diagnostics.calibration import assess, score_posterior


@pytest.mark.parametrize(
    ("shift", "sd", "verdict"),
    [
        (0, 1, "calibrated"),
        (0, 0.7, "too narrow"),
        (0, 1.5, "too wide"),
        (0.4, 1, "biased high"),
        (-1.5, 1, "biased low"),
    ],
)
def test_posteriors_made_wrong_are_caught(shift, sd, verdict):
    rng = np.random.default_rng(1)
    judged = [
        score_posterior(rng.normal(shift, sd, (500, 1)), rng.random(500), rng.normal(size=1), rng)[:, 0]
        for _ in range(400)
    ]
    found = assess(np.array(judged), 1, 1)
    assert found["verdict"] == verdict
    covered = stats.norm.cdf(shift + 1.96 * sd) - stats.norm.cdf(shift - 1.96 * sd)
    assert found["coverage"]["0.95"]["observed"] == pytest.approx(
        covered, abs=4 * (covered * (1 - covered) / 400) ** 0.5 + 0.005
    )
    if verdict == "calibrated":
        assert found["score"] == pytest.approx(np.pi**-0.5, abs=4 * 0.4 / 400**0.5)
