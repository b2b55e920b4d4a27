"""CIFTI-2: maps on grayordinates (.dscalar.nii) or parcels (.pscalar.nii), and matrices (.pconn.nii)."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Header, Cifti2Image
from nibabel.cifti2.cifti2_axes import BrainModelAxis, ParcelsAxis, ScalarAxis
from nibabel.cifti2.parse_cifti2 import Cifti2Parser

from frugal_cli.io.formats.images import quiet_nibabel
from frugal_cli.io.formats.opening import require_file
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import atomic_write
from frugal_cli.runtime.messages import warn

_NIFTI2_HEADER_BYTES = 540
_INTENT_AT = 504
_INTENTS = range(3000, 3100)


def is_cifti(path: Path) -> bool:
    """By the header, whatever the file is called."""
    if path.suffix.lower() != ".nii":
        return False
    require_file(path)
    with path.open("rb") as file:
        head = file.read(_NIFTI2_HEADER_BYTES)
    intent = head[_INTENT_AT : _INTENT_AT + 4]
    return head[4:7] == b"n+2" and any(
        code in _INTENTS for code in (int.from_bytes(intent), int.from_bytes(intent[::-1]))
    )


def has_parcels(axis: Any) -> bool:
    return isinstance(axis, ParcelsAxis)


def element_names(axis: Any) -> list[str]:
    if has_parcels(axis):
        return list(map(str, axis.name))
    rows = zip(axis.name.tolist(), axis.vertex.tolist(), axis.voxel.tolist(), strict=True)
    return [
        f"{_short(name)} {f'vertex {vertex}' if vertex >= 0 else f'voxel {voxel}'}"
        for name, vertex, voxel in rows
    ]


def _short(structure: str) -> str:
    return structure.removeprefix("CIFTI_STRUCTURE_")


def locations(axis: Any, elements: Array) -> dict[str, Any]:
    """Table columns: the parcel, or the structure with a vertex or with a voxel's position."""
    if has_parcels(axis):
        return {"parcel": axis.name[elements].tolist()}
    vertices = axis.vertex[elements]
    columns: dict[str, Any] = {
        "structure": list(map(_short, axis.name[elements].tolist())),
        "vertex": [vertex if vertex >= 0 else None for vertex in vertices.tolist()],
    }
    if axis.affine is not None:
        world = axis.voxel[elements] @ axis.affine[:3, :3].T + axis.affine[:3, 3]
        world[vertices >= 0] = np.nan
        columns |= dict(zip(("x_mm", "y_mm", "z_mm"), world.round(2).T, strict=True))
    return columns


def _same_space(ours: Any, theirs: Any) -> bool:
    if has_parcels(ours) or has_parcels(theirs):
        return has_parcels(ours) and has_parcels(theirs)
    meshes = all(theirs.nvertices.get(name, count) == count for name, count in ours.nvertices.items())
    return meshes and (
        ours.affine is None or theirs.affine is None or np.allclose(ours.affine, theirs.affine, atol=1e-3)
    )


def positions_in(ours: Any, theirs: Any, our_source: object, source: object) -> Array:
    """Where each of our grayordinates or parcels is on another file's axis, or -1."""
    if ours is theirs or (has_parcels(ours) == has_parcels(theirs) and ours == theirs):
        return np.arange(len(ours))
    found = {name: position for position, name in enumerate(element_names(theirs))}
    positions = np.array([found.get(name, -1) for name in element_names(ours)])
    if not _same_space(ours, theirs) or len(found) < len(theirs) or (positions < 0).all():
        raise InputError(
            f"The CIFTI file {source} is not on the meshes, voxels or parcels of {our_source}. "
            "Resample one onto the other."
        )
    return positions


@dataclass(frozen=True, eq=False)
class CiftiFile:
    """`axis` describes the columns. The rows are maps, perhaps with `names`, or else `row_parcels`."""

    path: Path
    count: int
    names: list[str] | None
    axis: Any
    row_parcels: Any
    _proxy: Any

    def read(self, rows: slice = slice(None)) -> Array:
        """(rows, columns), in the stored type."""
        try:
            return np.asarray(self._proxy[rows])
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path} is a truncated CIFTI file ({error}). Copy it again.") from None

    def read_onto(self, axis: Any, source: object) -> Array:
        """(elements,) or (elements, maps) on the axis of `source`, with NaN for those that the file lacks."""
        positions = positions_in(axis, self.axis, source, self.path)
        values = self.read().T[positions]
        if (lacking := positions < 0).any():
            names = listing(np.array(element_names(axis))[lacking], 4)
            warn("missing-values", f"{self.path.name} lacks these, which count as missing: {names}.")
            values = np.where(lacking[:, None], np.nan, values)
        if extra := len(self.axis) - np.count_nonzero(~lacking):
            warn(
                "voxels-left-out",
                f"{extra:,} elements of {self.path.name} are not in {source}, and are not used.",
            )
        return values[:, 0] if self.count == 1 else values


def open_cifti(path: Path) -> CiftiFile:
    if not is_cifti(path):
        raise InputError(
            f"{path} is not a CIFTI file, as the other data are. Give a .dscalar.nii or .pscalar.nii."
        )
    try:
        with quiet_nibabel(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image: Any = Cifti2Image.from_filename(path, mmap=False)
            axes = [image.header.get_axis(number) for number in range(image.ndim)]
    except Exception as error:
        # The NIfTI and XML layers each raise errors of their own.
        raise InputError(f"{path} is a truncated or damaged CIFTI file ({error}). Copy it again.") from None
    if (
        len(axes) != 2
        or isinstance(axes[0], BrainModelAxis)
        or not isinstance(axes[1], BrainModelAxis | ParcelsAxis)
    ):
        raise InputError(
            f"{path} is a kind of CIFTI that is not read. Give a .dscalar, .pscalar or .pconn file."
        )
    rows, columns = axes
    if image.shape != (len(rows), len(columns)):
        raise InputError(f"{path} is a damaged CIFTI file: its data do not fit its header. Write it again.")
    limits.require_within(path, len(rows) * len(columns), limits.IMAGE_VALUES, "values")
    names = list(map(str, rows.name)) if isinstance(rows, ScalarAxis) else None
    return CiftiFile(path, len(rows), names, columns, rows if has_parcels(rows) else None, image.dataobj)


def scalar_suffix(axis: Any) -> str:
    return ".pscalar.nii" if has_parcels(axis) else ".dscalar.nii"


def _write(path: Path, values: Array, axes: tuple[Any, Any], intent: str) -> None:
    image: Any = Cifti2Image(values.astype(np.float32), axes)
    image.nifti_header.set_intent(intent, name=intent)
    with quiet_nibabel(), atomic_write(path) as file:
        file.write(image.to_bytes())


def write_scalars(path: Path, maps: Array, names: list[str], axis: Any) -> None:
    _write(
        path, maps, (ScalarAxis(names), axis), "ConnParcelScalr" if has_parcels(axis) else "ConnDenseScalar"
    )


def write_connectivity(path: Path, matrix: Array, parcels: Any) -> None:
    _write(path, matrix, (parcels, parcels), "ConnParcels")


def axis_to_bytes(axis: Any) -> Array:
    """CIFTI's own XML, for a saved state."""
    return np.frombuffer(Cifti2Header.from_axes((ScalarAxis([""]), axis)).to_xml(), np.uint8)


def axis_from_bytes(xml: Array) -> Any:
    parser: Any = Cifti2Parser()
    try:
        parser.parse(string=xml.tobytes())
        return parser.header.get_axis(1)
    except Exception as error:
        raise ValueError(f"its CIFTI header cannot be read: {error}") from None
