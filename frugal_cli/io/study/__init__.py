"""Subjects and their files: cohorts, BIDS, derivatives, identifiers, groups, scans and atlases."""
