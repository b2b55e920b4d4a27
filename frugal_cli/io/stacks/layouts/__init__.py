"""Where the values of a stack came from, so that results can be named, matched and written like them."""

from typing import Any

from frugal_cli.io.stacks.layouts.base import Layout
from frugal_cli.io.stacks.layouts.labelled import LabelledLayout
from frugal_cli.io.stacks.layouts.surfaces import CiftiLayout, SurfaceLayout
from frugal_cli.io.stacks.layouts.tables import TableLayout
from frugal_cli.io.stacks.layouts.volumes import VolumeLayout

__all__ = [
    "CiftiLayout",
    "LabelledLayout",
    "Layout",
    "SurfaceLayout",
    "TableLayout",
    "VolumeLayout",
    "layout_from_record",
]


def layout_from_record(record: dict[str, Any], arrays: Any, count: int) -> Layout:
    """The layout of `count` elements that `to_record` described."""
    kinds = {
        layout.kind: layout for layout in (Layout, SurfaceLayout, CiftiLayout, VolumeLayout, TableLayout)
    }
    layout = LabelledLayout if "labels" in record else kinds[record["kind"]]
    return layout.from_record(record, arrays, count)
