"""DataFrames, arrays and nibabel images, written to temporary files for the ordinary readers.

So data in memory gets every check that a file gets, and workers need only its path.
"""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from frugal_cli.io.formats.headers import has_id_column
from frugal_cli.io.formats.npy import write_npy
from frugal_cli.io.formats.surfaces import write_surface
from frugal_cli.io.formats.tables import ID_COLUMNS, MISSING, column_key, write_table
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import absolute
from frugal_cli.runtime.stand_ins import FOLDER_PREFIX, as_given

_FILE_SUFFIX = re.compile(
    r".+\.(nii|gz|mg[hz]|hdr|img|npy|gii|mat|txt|[ct]sv|xlsx|fcsv|json|tps|nts|bvals?|bvecs?)", re.IGNORECASE
)
# Files beside a cohort.tsv that say what its images mean: the names of labels, and how `embed` made them.
_SIDECARS = ("labels.tsv", "embedding.json")
# A cohort's images lie at most this far below it: sub-01/ses-1/anat.
_MAX_COHORT_DEPTH = 3


def _is_image(value: object) -> bool:
    return isinstance(value, nib.filebasedimages.FileBasedImage)


def _is_table(value: Any) -> bool:
    is_pandas = hasattr(value, "iloc")
    return (
        is_pandas or isinstance(value, Mapping) or bool(getattr(getattr(value, "dtype", None), "names", None))
    )


def _is_mesh(value: object) -> bool:
    """A pair of vertices and triangles, as nibabel and nilearn read them."""
    if not (isinstance(value, tuple) and len(value) == 2 and all(np.ndim(part) == 2 for part in value)):
        return False
    vertices, triangles = map(np.asarray, value)
    three_columns = vertices.shape[1] == triangles.shape[1] == 3
    return bool(three_columns and vertices.dtype.kind == "f" and triangles.dtype.kind != "f")


def _is_column_of_files(cells: list[Any]) -> bool:
    texts = [cell for cell in cells if isinstance(cell, str) and cell.casefold() not in MISSING]
    return any(map(_FILE_SUFFIX.fullmatch, texts)) or all(map(os.path.isfile, texts))


def _unchanged_file(image: Any) -> Path | None:
    """The file that an image was loaded from, if it still holds just what the image does."""
    if not (image.get_filename() and nib.is_proxy(getattr(image, "dataobj", None))):
        return None
    saved: Any = nib.load(path := absolute(image.get_filename()))
    same_header = saved.header == image.header and np.array_equal(saved.affine, image.affine)
    if not same_header or saved.dataobj.file_like != str(absolute(image.dataobj.file_like)):
        return None
    edited = image.in_memory and not np.array_equal(_voxels(image), saved.dataobj, equal_nan=True)
    return None if edited else path


def _voxels(image: Any) -> Array:
    # get_fdata hands out a cached array, which its caller may since have edited.
    cached = nib.is_proxy(image.dataobj) and image.in_memory
    return np.asarray(image.get_fdata(caching="unchanged") if cached else image.dataobj)


def _storable(image: Any, name: str) -> Any:
    """A copy whose file will hold the values exactly, whatever type the header asked for."""
    if image.affine is None:
        raise InputError(f"The image given as {name} has no affine. Give it one.")
    values = _voxels(image)
    narrow = {np.dtype(bool): np.uint8, np.dtype(np.float16): np.float32}
    values = values.astype(narrow.get(values.dtype, values.dtype), copy=False)
    if isinstance(image, nib.MGHImage) and values.shape[1:3] == (1, 1):
        # Per-vertex data is recognised by the MGH format, so it must stay MGH.
        return nib.MGHImage(values.astype(np.float32), image.affine)
    if isinstance(image, nib.Nifti1Pair):
        kind: Any = nib.Nifti2Image if isinstance(image.header, nib.Nifti2Header) else nib.Nifti1Image
        return kind(values, image.affine, image.header, dtype=values.dtype)
    return nib.Nifti1Image(values, image.affine, dtype=values.dtype)


def _columns(table: Any, name: str) -> dict[str, list[Any]]:
    """A table's cells, with None for the missing ones. A named or text index becomes columns."""
    import pandas as pd

    try:
        frame = pd.DataFrame(table)
    except ValueError as error:
        raise InputError(f"{name} is not a table ({error}). Give columns of equal length.") from None
    labels = ["_".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in frame.columns]
    if all(re.fullmatch(r"[-+.\d]+", label) for label in labels):
        # A header of bare numbers would be read as the first subject.
        labels = [f"column_{label}" for label in labels]
    parts = [(label, column) for label, (_, column) in zip(labels, frame.items(), strict=True)]
    has_ids = has_id_column(labels)
    for level, label in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        if label is None and level == 0 and not has_ids and not pd.api.types.is_numeric_dtype(index):
            label = "participant_id"
        if label is not None and str(label) not in labels:
            parts.insert(0, (str(label), index))
    if len(dict(parts)) < len(parts):
        repeated = {label for label in labels if labels.count(label) > 1}
        raise InputError(f"{name} has more than one column named {listing(repeated)}. Rename or remove one.")
    return {
        label: [None if gap else cell for cell, gap in zip(column.tolist(), column.isna(), strict=True)]
        for label, column in parts
    }


def _sidecars(files: list[Path]) -> list[Path]:
    """The sidecars of the cohort that holds these files. A subset of its rows needs them too."""
    if not files:
        return []
    shared = Path(os.path.commonpath([path.parent for path in files]))
    for folder in (shared, *shared.parents[:_MAX_COHORT_DEPTH]):
        if (folder / "cohort.tsv").is_file():
            return [folder / name for name in _SIDECARS if (folder / name).is_file()]
    return []


class StandIns:
    """A temporary folder in `parent`, by default the system's. It is made when first needed."""

    def __init__(self, parent: Path | None = None) -> None:
        self._parent = parent

    @cached_property
    def _folder(self) -> Path:
        return Path(tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=self._parent)).resolve()

    def close(self) -> None:
        if "_folder" in vars(self):
            shutil.rmtree(self._folder, ignore_errors=True)

    def path_for(self, name: str, value: Any) -> Path:
        """A file that holds `value`, which messages will call `name`."""
        if isinstance(value, str | os.PathLike):
            return absolute(value)
        if _is_image(value):
            return _unchanged_file(value) or self._image(name, value)
        if _is_table(value):
            return self._table(name, value)
        if _is_mesh(value):
            return self._write(
                name, "mesh", ".gii", lambda path: write_surface(path, *map(np.asarray, value))
            )
        if isinstance(value, list | tuple) and value and all(map(_is_image, value)):
            return self._series(name, list(value))
        return self._array(name, value)

    def _write(self, name: str, kind: str, suffix: str, write: Callable[[Path], object]) -> Path:
        """Named by its content and with a fixed time, so that the same data resumes finished work."""
        write(draft := self._folder / f"draft{suffix}")
        if suffix == ".tsv":
            rows = [as_given(line.split("\t")) for line in draft.read_text("utf-8").split("\n")]
            digest = hashlib.sha256(ascii(rows).encode())
        else:
            with draft.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
        name = re.sub(r"[^\w-]", "_", name)[:100]
        path = self._folder / f"{kind}-{digest.hexdigest()[:16]}" / f"{name}{suffix}"
        path.parent.mkdir(exist_ok=True)
        os.utime(draft, (0, 0))
        return draft.replace(path)

    def _array(self, name: str, value: Any) -> Path:
        try:
            masked = np.ma.isMaskedArray(value)
            values = (
                value.astype(np.result_type(value, np.float32)).filled(np.nan)
                if masked
                else np.asarray(value)
            )
        except (TypeError, ValueError):
            values = np.array(None)
        if values.dtype.kind not in "biuf" or not values.ndim or not values.size:
            raise InputError(
                f"{name} cannot be this {type(value).__name__}. Give a path, a DataFrame, a nibabel image or "
                "an array of real numbers. Several files go in a DataFrame, with one row per subject."
            )
        return self._write(name, "array", ".npy", lambda path: write_npy(path, values))

    def _image(self, name: str, image: Any) -> Path:
        kind = type(image).__name__
        if isinstance(image, nib.GiftiImage | nib.Cifti2Image):
            suffix = ".gii" if isinstance(image, nib.GiftiImage) else ".dscalar.nii"
            return self._write(name, kind, suffix, lambda path: path.write_bytes(image.to_bytes()))
        copy = _storable(image, name)
        return self._write(name, kind, ".mgh" if isinstance(copy, nib.MGHImage) else ".nii", copy.to_filename)

    def _series(self, name: str, images: list[Any]) -> Path:
        """One 3-D image per subject, as a 4-D image."""
        volumes = [_storable(image, name) for image in images if hasattr(image, "affine")]
        if len(volumes) < len(images) or not all(
            one.ndim == 3
            and one.shape == volumes[0].shape
            and np.allclose(one.affine, volumes[0].affine, 0, 1e-4)
            for one in volumes
        ):
            raise InputError(
                f"The images in {name} are not all 3-D with the same shape and affine. Resample them, or "
                "give a DataFrame with participant_id and a column of images."
            )
        values = np.stack([np.asarray(one.dataobj) for one in volumes], axis=-1)
        return self._image(name, type(volumes[0])(values, volumes[0].affine, volumes[0].header))

    def _table(self, name: str, table: Any) -> Path:
        """Paths in cells are relative to the working folder. Images and arrays in cells get files too."""
        columns = _columns(table, name)
        keys = {column_key(label): label for label in columns}
        id_column = next((keys[key] for key in map(column_key, ID_COLUMNS) if key in keys), None)
        files = []
        for label, cells in columns.items():
            has_files = label != id_column and _is_column_of_files(cells)
            for row, cell in enumerate(cells):
                is_text = isinstance(cell, str) and has_files and cell.casefold() not in MISSING
                if is_text or isinstance(cell, os.PathLike):
                    cells[row] = Path.cwd() / os.path.expanduser(cell)  # noqa: PTH111 (Path's may raise)
                    files.append(cells[row])
                elif _is_image(cell) or isinstance(cell, np.ndarray | list | tuple):
                    subject = columns[id_column][row] if id_column else row + 1
                    cells[row] = self.path_for(f"{label}_of_{subject}", cell)
                    files += [] if self._folder in cells[row].parents else [cells[row]]
        path = self._write(name, "DataFrame", ".tsv", lambda path: write_table(path, columns))
        for sidecar in _sidecars(files):
            try:
                path.with_name(sidecar.name).symlink_to(sidecar)
            except FileExistsError:
                continue
            except OSError:
                path.with_name(sidecar.name).write_bytes(sidecar.read_bytes())
        return path
