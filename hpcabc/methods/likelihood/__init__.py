"""A learned density of the statistics given the parameters. `fitting.likelihood` trains and samples it."""

from dataclasses import dataclass

from hpcabc.methods.method import Method


@dataclass(frozen=True)
class Likelihood(Method):
    budget: float
    kept_per_root, most_kept_share, most_kept, default_kernel = 40, 1, 5000, "uniform"
    described = (
        "The density of the statistics given the parameters was learned by an ensemble of neural networks"
        " {Papamakarios2019}, and the posterior was sampled from it by sequential Monte Carlo."
    )

    def rows_needed(self, statistics: int) -> int:
        return 100


ENTRY = Likelihood
