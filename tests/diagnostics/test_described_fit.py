import numpy as np
import pytest

from hpcabc.diagnostics.described_fit import DescribedFit, Description


def test_its_interval_is_nearly_as_narrow_as_the_exact_one_and_it_cannot_tell_at_the_edge():
    rng = np.random.default_rng(1)
    centres = rng.uniform(-3, 3, (4000, 1))
    whole = Description(np.arange(50)[:, None], "set")
    fit = DescribedFit.fit(whole, centres, rng.normal(centres, 1, (len(centres), 50)))
    noise = rng.normal(size=50)
    # Its spread rests on 330 rows.
    assert fit.widths(noise)[0] == pytest.approx(3.92 / 50**0.5, rel=4 / (2 * 330) ** 0.5)
    assert fit.widths(noise + 9)[0] == np.inf
