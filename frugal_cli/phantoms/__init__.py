"""Phantoms and cohorts with a known truth."""
