"""The demo and the tutorial on other seeds, beside a run of ten times the size.

    python benchmarks/first_hour.py demo|tutorial|exact [--seeds 101 102] [--no-large]

`exact` is the tutorial's posterior by importance sampling, with a particle filter for its likelihood.
"""

import argparse
import re
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import stats

import hpcabc
from hpcabc import weighted
from hpcabc.errors import warning_log

ROOT = Path(__file__).parents[1]
LEVELS = [0.025, 0.5, 0.975]
LOW, HIGH = np.log([1, 0.25, 1.25]), np.log([20, 4, 6])  # of R0, days_up and days_in_bed
STAGES = [(2000, 10), (1000, 50), (1000, 100), (5000, 300)]  # draws, and the particles for each


def tutorial_files():
    return dict(
        re.findall(r"as `([^`]+)`:\n\n```\w*\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    )


def demo_files():
    observed = {path.name: path.read_text() for path in (ROOT / "jobs/queue").glob("*.csv")}
    return observed | {"job.toml": (ROOT / "jobs/queue/demo.toml").read_text()}


def run_once(files, seed, factor):
    """The posterior, and its quantiles as levels by parameters."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            text = text.replace("seed = 1\n", f"seed = {seed}\n")
            text = re.sub(r"(?<=simulations = )[\d_]+", lambda rows: str(factor * int(rows[0])), text)
            Path(folder, name).write_text(text)
        began = time.process_time()
        (posterior,) = hpcabc.run(Path(folder, "job.toml"), Path(folder, "out"), report=False, cores=1)
    ends = weighted.quantiles(posterior.adjusted, posterior.weights, LEVELS)
    print(
        f"seed {seed}, {factor} times the size, {time.process_time() - began:.0f} s: "
        f"settled {posterior.settled} {posterior.warning_kinds} {posterior.details.get('models', '')}",
        ends.T.round(3).tolist(),
        flush=True,
    )
    return posterior, ends


def on_seeds(files, seeds, large):
    found = np.array([run_once(files, seed, 1)[1] for seed in seeds])
    if large:
        posterior, reference = run_once(files, max(seeds) + 1, 10)
        gaps = np.abs(found - reference) / (reference[-1] - reference[0])
        below = np.average(posterior.adjusted < found[:, :, None], axis=2, weights=posterior.weights)
        print(
            "The seeds' largest gaps from it, over the interval's width:", gaps.max(axis=0).round(2), sep="\n"
        )
        print(
            "Its least and most mass below their quantiles:",
            *np.percentile(below, [0, 100], 0).round(3),
            sep="\n",
        )


def log_likelihoods(parameters, stages, counts, particles, rng):
    """Less a constant."""
    rows, size = len(parameters), len(parameters) * particles
    r0, days_up, days_in_bed = parameters.repeat(particles, axis=0).T
    well, infectious, bed = np.full(size, 760), np.full(size, 3), np.zeros((stages, size), int)
    found = np.zeros(rows)
    for count in counts:
        for _ in range(4):
            infected = rng.binomial(well, 1 - np.exp(-r0 / days_up / 4 * infectious / 763))
            fallen, moving = (
                rng.binomial(infectious, 1 / days_up / 4),
                rng.binomial(bed, stages / days_in_bed / 4),
            )
            well, infectious = well - infected, infectious + infected - fallen
            bed += np.vstack([fallen, moving[:-1]]) - moving
        logs = (count * np.log(mean := bed.sum(axis=0) + 1e-9) - mean).reshape(rows, particles)
        found += (total := np.logaddexp.reduce(logs, axis=1)) - np.log(particles)
        levels = np.arange(rows)[:, None] + (rng.random((rows, 1)) + np.arange(particles)) / particles
        cumulative = np.arange(rows)[:, None] + np.exp(logs - total[:, None]).cumsum(axis=1)
        kept = np.searchsorted(cumulative.ravel(), levels.ravel()).clip(max=size - 1)
        well, infectious, bed = well[kept], infectious[kept], bed[:, kept]
    return found


def importance_sample(stages, counts, rng):
    """Draws, and weights whose sum is the evidence, as logarithms. Each stage refits the proposal."""
    proposal = stats.multivariate_t((LOW + HIGH) / 2, np.diag((HIGH - LOW) ** 2 / 12), 4, seed=rng)
    for draws, particles in STAGES:
        logs = proposal.rvs(draws)
        logs = logs[((logs > LOW) & (logs < HIGH)).all(axis=1)]
        parts = np.array_split(np.exp(logs), 20)
        found = np.concatenate([log_likelihoods(part, stages, counts, particles, rng) for part in parts])
        found += logs[:, 1:].sum(axis=1) - proposal.logpdf(logs) - np.log(draws)
        tempered = (np.exp(0.8**power * (found - found.max())) for power in range(100))
        weights = next(one for one in tempered if weighted.effective_size(one) > 40)
        spread = 1.3 * np.cov(logs.T, aweights=weights)
        proposal = stats.multivariate_t(weighted.mean(logs, weights), spread, 4, seed=rng)
    return logs, found


def exact():
    counts = np.loadtxt(tutorial_files()["counts.csv"].splitlines()[1:], delimiter=",")[:, 1]
    rng = np.random.default_rng(1)
    (regular, its), (irregular, other) = (importance_sample(stages, counts, rng) for stages in (5, 1))
    weights = np.exp(np.r_[its, other] - its.max())
    print(f"regular: {weights[: len(its)].sum() / weights.sum():.3f}")
    print(f"effective draws: {weighted.effective_size(weights):.0f}")
    print(weighted.quantiles(np.exp(np.vstack([regular, irregular])), weights, LEVELS).T.round(2).tolist())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["demo", "tutorial", "exact"])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(101, 106))
    parser.add_argument("--large", action=argparse.BooleanOptionalAction, default=True)
    arguments, warning_log.disabled = parser.parse_args(), True
    if arguments.study == "exact":
        exact()
    else:
        on_seeds(
            demo_files() if arguments.study == "demo" else tutorial_files(), arguments.seeds, arguments.large
        )


if __name__ == "__main__":
    main()
