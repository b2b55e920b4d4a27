"""Permutation tests: what is exchanged, counting, and correction for many comparisons."""
