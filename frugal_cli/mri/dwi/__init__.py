"""Diffusion scans: gradients, corrections, tensors, ODFs and propagators."""
