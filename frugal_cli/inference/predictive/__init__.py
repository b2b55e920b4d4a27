"""Bayesian prediction of a new subject's landmark momenta."""
