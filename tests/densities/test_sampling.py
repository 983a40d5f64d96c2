import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from hpcabc.densities import sampling


def test_narrow_modes_get_their_weights_and_widths():
    centres, widths, heights = np.array([[-1.0] * 4, [0.5] * 4, [1, -1, 1, -1]]), [0.1, 0.03, 0.2], [1, 1, 2]

    def target(points):
        logs = [stats.norm(c, w).logpdf(points).sum(axis=1) for c, w in zip(centres, widths, strict=True)]
        return logsumexp(logs, axis=0, b=np.array(heights)[:, None]), np.zeros(len(points))

    masses = heights * stats.norm(0, np.hypot(1, widths)[:, None]).pdf(centres).prod(axis=1)
    rng = np.random.default_rng(1)
    runs = [sampling.sample(target, rng.standard_normal((50_000, 4)), 2000, rng) for _ in range(2)]
    points = sampling.joined(runs, rng).more(target, 4000, rng)
    mode = np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)
    np.testing.assert_allclose(np.bincount(mode) / 4000, masses / masses.sum(), atol=4 * (0.25 / 2000) ** 0.5)
    for place, width in enumerate(widths):
        own = points[mode == place]
        assert own.std(axis=0).mean() == pytest.approx(
            width / np.hypot(1, width), rel=4 / (4 * len(own)) ** 0.5
        )
