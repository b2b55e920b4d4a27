"""Anatomical scans: brain mask, denoising, bias field, tissues and atlas labels."""
