"""What decides how much a second round steadies the expansion model's quantiles (the paper's Table 1).

mpiexec -n 2 python benchmarks/paper_variance.py [--runs 100] [--rates 5e-4 1e-4 2.5e-3]

At the first mutation rate, our networks and our support are each replaced by the paper's.
"""

import argparse
import itertools
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from paper import EXPANSION_TRUTH, Replicate, quantiles
from sklearn.neural_network import MLPRegressor
from sklearn.svm import OneClassSVM

from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log
from hpcabc.priors.support import Patch, Support

TOLERANCE = 0.75


class SingleNetworks:
    """One network for each target, on all the rows, with its own residuals and no early stop."""

    def __init__(self, inputs, targets, weights, options, rng):
        self._centre, self._spread = targets.mean(axis=0), targets.std(axis=0)
        network = partial(
            MLPRegressor,
            hidden_layer_sizes=(options.hidden_units,),
            activation=options.activation,
            alpha=options.weight_decay,
            solver="lbfgs",
            max_iter=options.iterations,
            tol=0,
        )
        with warnings.catch_warnings(action="ignore"):  # of reaching the last iteration
            self._networks = [
                network(random_state=rng.integers(2**31)).fit(inputs, column, sample_weight=weights)
                for column in ((targets - self._centre) / self._spread).T
            ]

    def __call__(self, inputs):
        return self._centre + self._spread * np.transpose([one.predict(inputs) for one in self._networks])

    out_of_bag = __call__

    def each(self, inputs):
        return self(inputs.repeat(2, axis=0))


def tight_support(prior, values, weights, rng, widening):
    """The SVM's own boundary, with the paper's ν, the usual kernel width and no margin."""
    points = prior.to_unit(values[weights > 0])
    size, nothing = points.shape[1], np.zeros(0)
    centre, whitening = points.mean(axis=0), np.diag(size**-0.5 / points.std(axis=0))
    svm = OneClassSVM(nu=0.005, gamma=1.0).fit((points - centre) @ whitening)
    envelope = np.zeros(size), np.ones(size), nothing.astype(int), nothing, nothing
    boundary = centre, whitening, svm.support_vectors_, svm.dual_coef_[0], svm.offset_[0]
    return Support((Patch(*envelope, np.arange(size), *boundary),))


def one_run(rate, variants, seed):
    """For each variant: the quantiles of nch and of anch, and the support's share of the prior."""
    found = []
    with Replicate("expansion", seed, truth=(EXPANSION_TRUTH, 0), mutation_rate=rate) as one:
        plain, saved = {}, one.pipeline.checkpoints
        for single, tight in variants:
            one.pipeline = replace(one.pipeline, checkpoints=saved.within(single))
            with ExitStack() as patches:
                if single:
                    target = "hpcabc.methods.nch.train_regression"
                    patches.enter_context(patch(target, SingleNetworks))
                if tight:
                    patches.enter_context(patch("hpcabc.rounds.plan.estimate_support", tight_support))
                if single not in plain:
                    plain[single] = quantiles(one.run([one.round("whole", 2000, tolerance=TOLERANCE)]))
                tables = ("first", f"second-{single}-{tight}")
                both = one.run([one.round(name, 1000, method="anch", tolerance=TOLERANCE) for name in tables])
            found.append((plain[single], quantiles(both), both[0].details["rounds"]["support_prior_mass"]))
    return found


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean(axis=-1))


def show(arguments, executor):
    rng = np.random.default_rng(1)
    for rate in arguments.rates:
        variants = list(itertools.product([False, True], repeat=2))[: 4 if rate == arguments.rates[0] else 1]
        runs, ours = executor.map(partial(one_run, rate, variants), range(arguments.runs)), None
        for (single, tight), own in zip(variants, zip(*runs, strict=True), strict=True):
            before, after, masses = map(np.array, zip(*own, strict=True))
            ours = before.var(axis=0) if ours is None else ours
            resamples = [np.arange(len(own)), *rng.integers(len(own), size=(1000, len(own)))]
            gains = np.array([before[rows].var(axis=0) / after[rows].var(axis=0) for rows in resamples])
            overall = geometric_mean(gains.reshape(len(gains), -1))
            print(
                f"rate {rate:g}, {'single' if single else 'bagged'} networks, {'tight' if tight else 'our'} "
                f"support ({masses.mean():.0%} of the prior)",
                f"gain {overall[0]:.2f} {np.quantile(overall, [0.025, 0.975]).round(2)}, "
                f"by parameter {geometric_mean(gains[0]).round(2)}",
                "variance over that of our nch: nch {:.2f}, anch {:.2f}".format(
                    *(geometric_mean((one.var(axis=0) / ours).ravel()) for one in (before, after))
                ),
                sep="\n    ",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rates", nargs="+", type=float, default=[5e-4, 1e-4, 2.5e-3])
    warning_log.disabled = True
    lead(partial(show, parser.parse_args()))


if __name__ == "__main__":
    main()
