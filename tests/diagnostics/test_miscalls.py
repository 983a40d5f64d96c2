import numpy as np
import two_populations
from scipy import stats

from hpcabc.arrays import element_names
from hpcabc.diagnostics.miscalls import MiscallCheck, miscalled
from hpcabc.folding import folded


def test_errors_move_a_spectrum_as_binomial_miscalls_do():
    spectrum, rng = np.r_[0, 3000 / np.arange(1, 8), 500], np.random.default_rng(1)
    ours = miscalled(np.tile(spectrum, (200, 1)), np.full(200, 0.001), 1, rng)
    each = (((copies, 0.999), (8 - copies, 0.001)) for copies in range(9))
    exact = spectrum @ [np.convolve(*(stats.binom.pmf(range(n + 1), n, p) for n, p in own)) for own in each]
    assert np.abs((ours.mean(axis=0) - exact) / stats.sem(ours)).max() < 4


def test_it_finds_miscalls_and_seldom_finds_them_in_clean_spectra():
    rng, problem = np.random.default_rng(1), two_populations.SPLIT
    lows, highs = np.log([[2000, 2000, 2000, 5000], [50_000, 50_000, 50_000, 20_000]])
    counts = problem.simulate(np.exp(rng.uniform(lows, highs, (3000, 4))), rng)
    spoilt = np.array([two_populations.miscalled(row, 0.005, rng, sites=0) for row in counts[2900:]])
    clean, spoilt = (
        np.array([folded(row.reshape(12, 12)).ravel() for row in own]) for own in (counts, spoilt)
    )
    check = MiscallCheck.fit(clean[:2000], element_names("sfs", (12, 12)), 1, is_folded=True)
    error = np.sqrt(0.05 * 0.95 * (1 / 1000 + 1 / len(check.clean_scores)))
    assert abs(np.mean(check.p_values(clean[2000:]) <= 0.05) - 0.05) < 4 * error
    assert np.mean(check.p_values(spoilt) <= 0.05) > 0.05 + 10 * np.sqrt(0.05 * 0.95 / 100)
