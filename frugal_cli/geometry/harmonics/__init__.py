"""Spherical harmonics and Laplace–Beltrami eigenfunctions."""
