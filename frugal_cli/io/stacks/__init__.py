"""Stacks: one array per subject, from any kind of file, and results written back in that kind."""
