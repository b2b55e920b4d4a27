"""NIfTI, Analyze and MGH images. nibabel reads the header; the voxels go through ISA-L's faster gzip."""

import logging
import math
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import DTypeLike

from frugal_cli.io.formats.masks import as_mask
from frugal_cli.io.formats.opening import require_file
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import PathLike, absolute, atomic_write
from frugal_cli.runtime.grid import ALIGNED_SPACE, Grid
from frugal_cli.runtime.messages import warn

IMAGE_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh")
SYMMETRIC_MATRIX_INTENT = 1005
_CHUNK_BYTES = 1 << 20
# No deflate stream expands by more than this.
_MAX_COMPRESSION = 1032
_NIFTI1_LONGEST_AXIS = 32767
_MILLIMETRES = {1: 1000.0, 3: 0.001}
_FORM_DISAGREEMENT_MM = 0.1
# A qform's quaternion is float32, which near 180° (any LAS or LPS scan) loses this many radians.
_QUATERNION_ERROR = 2e-3
_PLAUSIBLE_FIELD_MM = (0.1, 2000)


@contextmanager
def quiet_nibabel() -> Iterator[None]:
    """Silence nibabel's header warnings in this block and thread. Ours replace them, and name the file."""
    logger, thread = logging.getLogger("nibabel.global"), threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    logger.addFilter(from_elsewhere)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        logger.removeFilter(from_elsewhere)


def is_image(path: PathLike) -> bool:
    return str(path).lower().endswith(IMAGE_SUFFIXES)


def _truncated(path: Path, detail: object) -> InputError:
    return InputError(f"{path} is truncated or damaged ({detail}). Copy or download it again.")


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An image whose header has been checked. `extra` is its shape past the three axes of space."""

    path: Path
    grid: Grid
    extra: tuple[int, ...]
    intent: int
    _data_path: Path
    _compressed: bool
    _offset: int
    _stored: np.dtype[Any]
    _slope: float
    _intercept: float

    @property
    def volume_count(self) -> int:
        return math.prod(self.extra)

    def require_3d(self) -> "ImageFile":
        if self.extra:
            raise InputError(f"{self.path} has {self.volume_count} volumes. Give a 3-D image here.")
        return self

    def require_grid(self, grid: Grid, other: object) -> "ImageFile":
        """Refuse the image unless it has the voxels of `grid`, which is that of `other`."""
        if not self.grid.matches(grid):
            raise InputError(
                f"{self.path} is not on the grid of {other}: it has {self.grid.describe()}, "
                f"against {grid.describe()}. Resample one onto the other."
            )
        return self

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        try:
            with (
                igzip.open(self._data_path, "rb") if self._compressed else self._data_path.open("rb") as file
            ):
                file.read(self._offset)
                yield file
                # Only reading to the end checks the checksum.
                while self._compressed and file.read(_CHUNK_BYTES):
                    pass
        except (EOFError, OSError, zlib.error, isal_zlib.error) as error:  # type: ignore[misc]
            raise _truncated(self._data_path, error) from None

    @staticmethod
    def _fill(file: Any, flat: Array) -> None:
        buffer = flat.view(np.uint8).data
        for start in range(0, len(buffer), _CHUNK_BYTES):
            chunk = buffer[start : start + _CHUNK_BYTES]
            if file.readinto(chunk) != len(chunk):
                raise EOFError("it holds fewer voxels than its header says")

    def _scaled(self, flat: Array, dtype: DTypeLike | None) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            if (self._slope, self._intercept) != (1, 0):
                flat = flat.astype(np.result_type(dtype or np.float64, self._stored, np.float32), copy=False)
                flat *= self._slope
                flat += self._intercept
            return flat.astype(dtype or flat.dtype.newbyteorder("="), copy=False)

    def _take(self, file: Any, shape: tuple[int, ...], dtype: DTypeLike | None, onto: Grid | None) -> Array:
        self._fill(file, flat := np.empty(math.prod(shape), self._stored))
        data = self._scaled(flat, dtype).reshape(shape, order="F")
        return data if onto is None else self.grid.reorient(data, onto)

    def read(self, dtype: DTypeLike | None = np.float32, *, onto: Grid | None = None) -> Array:
        """All the values, in Fortran order; `dtype=None` keeps the stored type, or float64 if scaled.

        `onto` is a matching grid whose axis order to take. It moves voxels and leaves their
        values alone, so vectors and tensors keep the frame of the file's own axes.
        """
        with self._stream() as file:
            return self._take(file, self.grid.shape + self.extra, dtype, onto)

    def volumes(self, dtype: DTypeLike | None = np.float32, *, onto: Grid | None = None) -> Iterator[Array]:
        """One 3-D volume at a time."""
        with self._stream() as file:
            for _ in range(self.volume_count):
                yield self._take(file, self.grid.shape, dtype, onto)

    def read_at(self, indices: Array, grid: Grid, out: Array | None = None) -> Array:
        """float32 values of a 3-D image at rising flat indices (Fortran order) of a matching grid."""
        out = np.empty(len(indices), np.float32) if out is None else out
        if self.grid.axes_onto(grid) != ([0, 1, 2], [False] * 3):
            out[:] = self.read(onto=grid).ravel(order="F")[indices]
            return out
        stored = out if self._stored == out.dtype else np.empty(len(indices), self._stored)
        # A piece at a time stays in the processor's cache, and the volume is never whole in memory.
        piece, size = np.empty(_CHUNK_BYTES // self._stored.itemsize, self._stored), grid.size
        starts = range(0, size, len(piece))
        bounds = np.searchsorted(indices, np.array([*starts, size], indices.dtype)).tolist()
        with self._stream() as file:
            for start, first, last in zip(starts, bounds, bounds[1:], strict=False):
                self._fill(file, piece[: size - start])
                piece.take(indices[first:last] - start, out=stored[first:last], mode="wrap")
        if (values := self._scaled(stored, np.float32)) is not out:
            out[:] = values
        return out

    def read_mask(self, *, onto: Grid | None = None) -> Array:
        """The voxels inside, by the rule of `as_mask`; NaN is outside."""
        return as_mask(self.require_3d().read(None, onto=onto), self.path)

    def read_labels(self, *, onto: Grid | None = None) -> Array:
        """Labels rounded to integers; NaN is 0."""
        values = self.require_3d().read(None, onto=onto)
        if values.dtype.kind == "f":
            return np.asarray(np.rint(np.nan_to_num(values, posinf=0, neginf=0)).astype(np.int32))
        return values


def _millimetres_per_unit(path: Path, header: Any, field_of_view: float) -> float:
    scale, (low, high) = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0), _PLAUSIBLE_FIELD_MM
    # A head read as microns is a fifth of a millimetre wide, with voxels finer than any MRI's.
    absurd = field_of_view * scale > high or (scale < 1 and max(header["pixdim"][1:4]) < 5)
    if scale != 1 and absurd and low <= field_of_view <= high:
        warn(
            "units-assumed",
            f"{path}: its xyzt_units say {'metres' if scale > 1 else 'microns'}, which would make it "
            f"{field_of_view * scale:,.3g} mm wide. They are read as millimetres.",
        )
        return 1.0
    return scale


def _world_frame(path: Path, image: Any) -> tuple[Array, int]:
    header, affine = image.header, np.array(image.affine, float)
    if not isinstance(header, nib.Nifti1Header):
        return affine, ALIGNED_SPACE
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    corners = np.vstack([np.diag((*image.shape, 1, 1)[:3]), [0, 0, 0]])
    field_of_view = float(np.linalg.norm(corners @ affine[:3, :3].T, axis=1).max())
    if sform_code and qform_code:
        try:
            gap = np.abs(np.c_[corners, np.ones(4)] @ (header.get_qform() - affine).T).max()
        except (ValueError, nib.spatialimages.HeaderDataError):
            gap = math.inf
        if not gap < _FORM_DISAGREEMENT_MM + _QUATERNION_ERROR * field_of_view:
            warn("qform-differs", f"{path}: its qform and sform disagree. The sform is used.")
    elif not sform_code and not qform_code:
        warn("no-orientation", f"{path} has neither a qform nor an sform, so left and right may be swapped.")
    affine[:3] *= _millimetres_per_unit(path, header, field_of_view)
    return affine, sform_code or qform_code or ALIGNED_SPACE


def open_image(source: PathLike) -> ImageFile:
    """Read and check the header alone. Axes of length 1 past the third are dropped."""
    path = absolute(source)
    require_file(path)
    if not is_image(path):
        raise InputError(f"{path} is not a NIfTI, Analyze or MGH image. Convert it to .nii.gz.")
    try:
        with quiet_nibabel():
            image: Any = nib.load(path, mmap=False)
            if isinstance(image, nib.Cifti2Image):
                raise InputError(f"{path} is a CIFTI file. Give a NIfTI volume here.")
            proxy = image.dataobj
            shape, stored = tuple(int(size) for size in image.shape), np.dtype(proxy.dtype)
            affine, space = _world_frame(path, image)
    except InputError:
        raise
    except Exception as error:
        # A damaged header can fail anywhere inside nibabel, with any type of error.
        raise _truncated(path, f"its header cannot be read: {error}") from None
    if not shape or min(shape) < 1 or proxy.offset < 0:
        raise _truncated(path, f"its header gives the shape {shape}")
    space_shape = (*shape, 1, 1)[:3]
    limits.require_within(path, math.prod(space_shape), limits.IMAGE_VOXELS, "voxels")
    limits.require_within(path, math.prod(shape), limits.IMAGE_VALUES, "values")
    if stored.kind not in "iuf":
        raise InputError(f"{path} holds complex or colour values. Give an image of real numbers.")
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path} has an unusable affine. Repair its header, or convert the scan again.")
    data_path = Path(image.file_map["image"].filename)
    compressed = require_file(data_path).startswith(b"\x1f\x8b") and data_path.suffix.lower() != ".img"
    available = data_path.stat().st_size * (_MAX_COMPRESSION if compressed else 1)
    if proxy.offset + math.prod(shape) * stored.itemsize > available:
        raise _truncated(data_path, "it is too short for the voxels that its header claims")
    return ImageFile(
        path,
        Grid(space_shape, affine, space),
        tuple(size for size in shape[3:] if size > 1),
        int(image.header["intent_code"]) if isinstance(image.header, nib.Nifti1Header) else 0,
        data_path,
        compressed,
        int(proxy.offset),
        stored,
        float(proxy.slope),
        float(proxy.inter),
    )


def _storage_type(data: Array, double: bool) -> DTypeLike:
    if data.dtype.kind == "f":
        return np.float64 if double else np.float32
    if data.dtype == bool:
        return np.uint8
    return data.dtype if data.dtype in (np.uint8, np.int16) else np.int32


def _write_plain(file: Any, header: bytes, voxels: memoryview) -> None:
    file.write(header)
    for start in range(0, len(voxels), _CHUNK_BYTES):
        file.write(voxels[start : start + _CHUNK_BYTES])


def _write_gzip(file: Any, header: bytes, voxels: memoryview) -> None:
    with igzip.IGzipFile("", "wb", 1, file, mtime=0) as stream:
        # When ISA-L's fast loop opens a stream, its output depends on its address in memory, and about
        # one file in a thousand gets another checksum. A first block too short for that loop avoids it.
        stream.write(header[:4])
        stream.flush()
        _write_plain(stream, header[4:], voxels)


def write_image(path: Path, data: Array, grid: Grid, *, intent: int = 0, double: bool = False) -> None:
    """A NIfTI file with both forms set: floats as float32 unless `double`, masks and labels as integers."""
    stored = _storage_type(data, double)
    header: Any = nib.Nifti2Header() if max(data.shape) > _NIFTI1_LONGEST_AXIS else nib.Nifti1Header()
    header.set_data_shape(data.shape)
    header.set_data_dtype(stored)
    header.set_sform(grid.affine, grid.space)
    header.set_qform(grid.affine, grid.space)
    axes = grid.affine[:3, :3] / grid.spacing
    if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-4):
        # A qform cannot hold a shear, and a wrong one is worse than none.
        header["qform_code"] = 0
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    header["intent_code"] = intent
    if intent == SYMMETRIC_MATRIX_INTENT:
        header["intent_p1"] = 3
    buffer = data.astype(stored, copy=False).ravel(order="F").view(np.uint8).data
    with atomic_write(path) as file:
        (_write_gzip if path.suffix == ".gz" else _write_plain)(file, header.binaryblock + bytes(4), buffer)
