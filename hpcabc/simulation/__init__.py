"""Filling a table, and simulating from a posterior."""
