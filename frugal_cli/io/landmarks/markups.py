"""3D Slicer's markups files, .mrk.json."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.io.formats.opening import read_text
from frugal_cli.io.landmarks.specimen import Specimen
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import write_json

# Slicer tells the kind of file by this name; nothing is fetched.
_SCHEMA = (
    "https://raw.githubusercontent.com/Slicer/Slicer/main/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.0.json#"
)
_MILLIMETRES = {"mm": 1.0, "um": 1e-3}


def to_ras(points: Array, system: str, path: Path) -> Array:
    if system.upper() not in ("RAS", "0", "LPS", "1"):
        raise InputError(f"{path} has the coordinate system {system!r}. Save it from Slicer in RAS or LPS.")
    return points * np.array([-1, -1, 1]) if system.upper() in ("LPS", "1") else points


def _position(point: dict[str, Any]) -> list[float]:
    if point.get("positionStatus", "defined") != "defined":
        return [np.nan] * 3
    x, y, z = point["position"]
    return [float(x), float(y), float(z)]


def read_markups(path: Path) -> list[Specimen]:
    text = read_text(path)
    try:
        lists = [markup for markup in json.loads(text)["markups"] if markup.get("controlPoints")]
        lists = [markup for markup in lists if markup.get("type") == "Fiducial"] or lists
        if len(lists) != 1:
            raise ValueError(f"it holds {len(lists)} lists of points, not one")
        units = lists[0].get("coordinateUnits", "mm")
        scale = _MILLIMETRES[units[0] if isinstance(units, list) else units]
        points = np.array([_position(point) for point in lists[0]["controlPoints"]]) * scale
        labels = [str(point.get("label", "")) for point in lists[0]["controlPoints"]]
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"missing or unknown {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a Slicer point list ({cause}). Save it again from Slicer.") from None
    # The schema's default is LPS.
    return [Specimen(path, to_ras(points, str(lists[0].get("coordinateSystem", "LPS")), path), labels=labels)]


def write_markups(path: Path, points: Array, labels: list[str]) -> None:
    """RAS points, stored in LPS as Slicer does. Flat shapes get z = 0."""
    stored = to_ras(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), "LPS", path)
    controls = [{"label": label, "position": point} for label, point in zip(labels, stored, strict=True)]
    markup = {"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": controls}
    write_json(path, {"@schema": _SCHEMA, "markups": [markup]})
