"""Frugal statistics for neuroimaging. The Python API is `frugal_cli.workflows`."""

__version__ = "0.2.0.dev0"
