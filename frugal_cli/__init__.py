"""Frugal statistics for neuroimaging: each command of `frugal` is a function here.

    import frugal_cli

    report = frugal_cli.detect("model", "patients.tsv", "maps", min_cluster=100)

Each name is imported when it is first used. `__init__.pyi` lists them for type checkers.
"""

import importlib

__version__ = "0.3.0"

COMMANDS = (
    "examine",
    "demo",
    "simulate",
    "preprocess",
    "fit-reference",
    "detect",
    "evaluate",
    "permtest",
    "online-stats",
    "shrink-fm",
    "ifme",
    "ipga",
    "embed",
    "landmark-average",
    "landmark-detect",
    "spharm",
)
_MODULES = {
    **{name: f"workflows.{name}" for name in (command.replace("-", "_") for command in COMMANDS)},
    "InputError": "runtime.errors",
    "OnlineMixture": "mixture.estimator",
    "Report": "reports.report",
    "RunError": "runtime.errors",
    "Settings": "runtime.settings",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
