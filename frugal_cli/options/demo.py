from dataclasses import dataclass
from typing import Annotated

from frugal_cli.options.declaration import OUT, CommandOptions, PathLike


@dataclass(frozen=True)
class DemoOptions(CommandOptions):
    """Find the lesions in a simulated cohort.

    Simulates controls and patients with faint lesions, fits the global and the spatial reference, maps the
    patients with both, and scores the maps against the known lesions. Then open report.html.
    """

    EXAMPLES = ("frugal demo -o demo",)

    out: Annotated[PathLike, OUT._replace(cli_default="demo")]
