"""Genomes: a history from a demes file, genotypes from a VCF or from msprime, and their statistics.

It needs the extra `genetics`. Only `simulators/coalescent.py` imports it.
"""
