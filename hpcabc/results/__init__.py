"""Posterior files, plots and the report."""
