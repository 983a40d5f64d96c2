"""Mixtures, likelihoods and flows, their trainer, and the sampler."""
