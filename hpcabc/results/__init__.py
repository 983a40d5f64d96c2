"""Posterior files, plots and the report."""

from hpcabc.results import printed  # noqa: F401 (it tells results how to print themselves)
