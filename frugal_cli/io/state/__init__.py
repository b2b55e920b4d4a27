"""Saved models and states, and scratch files."""
