from pathlib import Path

from frugal_cli.commands.options.standard import Out, Summary, command
from frugal_cli.runtime.settings import Settings

_COLUMNS = ("voxel_auroc", "average_precision", "dice", "lesion_recall", "voxel_fpr")


@command()
def demo(out: Out = Path("demo"), *, settings: Settings) -> Summary:
    """Find the lesions in a simulated cohort.

    Simulates controls and patients with faint lesions, fits the global and the spatial reference, maps the
    patients with both, and scores the maps against the known lesions. Then open report.html.

    \b
    Example:
      frugal demo -o demo
    """
    from frugal_cli.workflows.demo import demo as workflow

    report = workflow(out, settings=settings)
    lines = ["  ".join(["map      ", *(f"{column:>5}" for column in _COLUMNS)])]
    for name, row in report.metrics.items():
        lines.append(
            "  ".join([f"{name:<9}", *(f"{row[column]:>{max(len(column), 5)}.3f}" for column in _COLUMNS)])
        )
    return report, "\n".join(lines)
