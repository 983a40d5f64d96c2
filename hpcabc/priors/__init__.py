"""Distributions, constraints, transforms and restriction to a support."""
