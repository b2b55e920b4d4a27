"""The figures and wording that both landmark pages share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.reports.figures.style import COLOURS, literal, new_figure
from frugal_cli.runtime.arrays import Array

LANDMARK_REFERENCE = "Huzurbazar 2016"
MEDIAN_REFERENCE = "Vardi 2000"
_MAX_LABELS = 50
_ALIGNED = {
    "procrustes": "Shapes were aligned by generalised Procrustes analysis to a centroid size of 1.",
    "rigid": "Shapes were aligned by translation and rotation, keeping their size.",
    "none": "Shapes were used as given, without alignment.",
}


def averaging_methods(options: Mapping[str, Any], metrics: Mapping[str, Any], whose: str) -> str:
    kernel = (
        "conic kernel"
        if options["kernel_order"] == 0.5
        else f"Bessel kernel of order {options['kernel_order']:g}"
    )
    kind = "mean" if options["weights"] == "equal" else "median"
    return (
        f"{_ALIGNED[options['align']]} The geodesic {kind} of {whose} was found by shooting the landmark "
        f"particle system with the {kernel} (width {metrics['kernel_width']:.4g} in the input's units), and "
        "each subject was represented by the initial momenta that carry it there."
    )


def shape_views(shape: Array, labels: Sequence[str]) -> tuple[Figure, list[tuple[Any, list[int]]]]:
    """The labelled shape in one panel, or from three sides. Each panel comes with its two axes."""
    planes = [[0, 1]] if shape.shape[1] == 2 else [[0, 1], [1, 2], [0, 2]]
    figure, panels = new_figure(1, len(planes), height=5.0 if len(planes) == 1 else 3.8)
    for panel, plane in zip(panels, planes, strict=True):
        panel.plot(*shape[:, plane].T, "o", color="black", markersize=3, zorder=3)
        for label, point in zip(labels, shape[:, plane], strict=True) if len(labels) <= _MAX_LABELS else ():
            panel.annotate(literal(label[:12]), point, (4, 4), textcoords="offset points", fontsize=7)
        panel.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
        panel.set_aspect("equal", adjustable="datalim")
    return figure, list(zip(panels, planes, strict=True))


def draw_distances(panel: Any, subjects: Mapping[str, Any]) -> None:
    distances, groups = subjects["distance"], np.array([str(name) for name in subjects.get("group", [])])
    rows = np.arange(len(distances))
    names = list(dict.fromkeys(groups))
    if 1 < len(names) <= len(COLOURS):
        for name in names:
            panel.plot(
                rows[groups == name] + 1, distances[groups == name], "o", markersize=4, label=literal(name)
            )
        panel.legend(frameon=False)
    else:
        panel.plot(rows + 1, distances, "o", markersize=4)
    for row in np.flatnonzero(subjects["outlier"])[:10]:
        name = literal(subjects["participant_id"][row][:30])
        panel.annotate(name, (row + 1, distances[row]), (5, 0), textcoords="offset points", fontsize=7)
    panel.set(xlabel="subject", ylabel="geodesic distance from the average", ylim=(0, None))
