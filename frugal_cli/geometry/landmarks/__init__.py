"""Landmark shapes: alignment, geodesics and averages."""
