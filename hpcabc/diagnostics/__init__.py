"""Checks on tables, observations and posteriors."""
