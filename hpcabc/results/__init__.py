"""Posterior files, plots and the report."""

from hpcabc.results import tables  # noqa: F401 (it tells results how to print themselves)
