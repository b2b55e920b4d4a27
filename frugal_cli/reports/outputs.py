"""Opening a command's outputs in Python."""

import json
import re
from pathlib import Path
from typing import Any

from frugal_cli.runtime.errors import InputError

# Names, even when they look like numbers: subject 007 is not subject 7.
_TEXT_COLUMNS = ("participant_id", "person", "session", "group")


def _load_table(path: Path) -> Any:
    import pandas as pd

    table = pd.read_table(
        path,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str),
        na_values=["n/a"],
        keep_default_na=False,
    )

    def as_meant(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        # A cohort's paths are relative to its table, which a DataFrame no longer knows.
        if re.search(r"\.[a-z]+$", cell) and (path.parent / cell).is_file():
            return str(path.parent / cell)
        # The writer's apostrophe keeps a spreadsheet from running the cell.
        return re.sub(r"^'(?=[=+@-])", "", cell)

    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(as_meant)
    return table


def load_output(path: Path) -> Any:
    if path.name.endswith((".nii", ".nii.gz", ".gii", ".mgh", ".mgz")):
        import nibabel as nib

        # Read now, since a later run may replace the file.
        image: Any = nib.load(path, mmap=False)
        if isinstance(image, nib.Nifti1Image):
            return type(image)(image.dataobj[...], image.affine, image.header)
        return image
    if path.suffix == ".tsv":
        return _load_table(path)
    if path.suffix in (".npy", ".npz"):
        import numpy as np

        return np.load(path)
    if path.suffix == ".json":
        return json.loads(path.read_bytes())
    raise InputError(f"{path} is not an image, a table, an array or JSON. Open it from the report's `path`.")
