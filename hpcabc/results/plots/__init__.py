"""The report's plots. Each function returns a matplotlib figure, made without pyplot or a display."""

from hpcabc.results.plots.checks import bands, importance, observation, ranks, residuals
from hpcabc.results.plots.genetics import history, spectrum
from hpcabc.results.plots.models import confusion, discriminant, model_probabilities
from hpcabc.results.plots.parameters import intervals, marginals, pairs
from hpcabc.results.plots.raw import raw_data

__all__ = [
    "bands",
    "confusion",
    "discriminant",
    "history",
    "importance",
    "intervals",
    "marginals",
    "model_probabilities",
    "observation",
    "pairs",
    "ranks",
    "raw_data",
    "residuals",
    "spectrum",
]
