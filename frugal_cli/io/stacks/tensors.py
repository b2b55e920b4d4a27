"""Stacks of symmetric matrices: tensor volumes, tensors along tracts, and n × n arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.io.formats.images import SYMMETRIC_MATRIX_INTENT, is_image
from frugal_cli.io.stacks.fields import describe_location, frame_changes, write_element_values
from frugal_cli.io.stacks.stack import Stack, open_stack
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.workers import SERIAL, Workers

TENSOR_ORDERS = {
    "fsl": ("xx", "xy", "xz", "yy", "yz", "zz"),
    "mrtrix": ("xx", "yy", "zz", "xy", "xz", "yz"),
    "dipy": ("xx", "xy", "yy", "xz", "yz", "zz"),
}
_PACKED = TENSOR_ORDERS["dipy"]
_FRAMES = {"fsl": "fsl", "mrtrix": "world"}
_USUAL_COLUMNS = [["tensor"], [f"D{entry}" for entry in _PACKED], list(_PACKED)]
# Relative to the largest entry; allows for matrices printed with five digits.
_ASYMMETRY = 1e-4


def packed_positions(order: Sequence[str]) -> list[int]:
    """Where each packed entry is among six stored in this order."""
    return [order.index(entry) for entry in _PACKED]


@dataclass(frozen=True, eq=False)
class MatrixStack:
    """`order` names six stored entries; None for whole matrices. `element_shape` is () for one matrix."""

    stack: Stack
    element_shape: tuple[int, ...]
    size: int
    order: tuple[str, ...] | None
    rotations: dict[int, Array]

    @property
    def elements(self) -> int:
        return math.prod(self.element_shape)

    @property
    def entries(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def is_volume(self) -> bool:
        return self.stack.layout.grid is not None

    def read(self, rows: Sequence[int], workers: Workers = SERIAL) -> Iterator[tuple[int, Array]]:
        """Each row and its packed matrices (elements, q), in the stack's order and in one frame."""
        for row, stored in self.stack.subjects(rows, workers=workers):
            if self.order is None:
                packed = self._symmetric(row, stored.reshape(self.elements, self.size, self.size))
            elif self.order == _PACKED:
                packed = stored.reshape(self.elements, -1)
            else:
                packed = stored.reshape(self.elements, -1)[:, packed_positions(self.order)]
            yield row, spd.rotate(packed, self.rotations[row]) if row in self.rotations else packed

    def _symmetric(self, row: int, matrices: Array) -> Array:
        lower, upper = spd.pack(matrices), spd.pack(matrices.swapaxes(1, 2))
        with np.errstate(invalid="ignore"):
            skewed = np.abs(lower - upper).max(axis=1) > _ASYMMETRY * np.abs(lower).max(axis=1)
            if skewed.any():
                raise InputError(
                    f"{self.name(row, int(skewed.argmax()))} is not symmetric. If only one triangle is "
                    "filled in, mirror it."
                )
            return np.asarray((lower + upper) / 2)

    def name(self, row: int, element: int) -> str:
        """A matrix's location, for a message."""
        location = describe_location(self.stack, row, element, self.element_shape)
        return f"{self.stack.path}: the matrix of {location}"

    def write_matrices(self, output: Callable[[str], Path], name: str, packed: Array) -> None:
        """Write matrices (elements, q) as the input stored them. Images have zeros in place of NaN."""
        stored = (
            packed[:, [_PACKED.index(entry) for entry in self.order]] if self.order else spd.unpack(packed)
        )
        stored, intent = stored.reshape(self.stack.shape), 0
        images = self.stack.source.images
        if self.order == _PACKED and images and images[0].intent == SYMMETRIC_MATRIX_INTENT:
            stored, intent = stored[:, None], SYMMETRIC_MATRIX_INTENT
        columns = self.stack.source.features if self.element_shape else ["mean"]
        self.stack.layout.write(output, name, stored, columns=columns, intent=intent)

    def write_elements(
        self, output: Callable[[str], Path], name: str, values: Array, fill: float = 0
    ) -> None:
        """Write one number per element. Images have `fill` in place of NaN, and outside the mask."""
        write_element_values(output, name, values, self.stack.layout, self.element_shape, fill)

    def read_elements(self, path: Path) -> Array:
        """One number per element (elements,), from a .npy file or an image."""
        return self.stack.layout.read_map(path, self.element_shape, self.stack.path)


def _stated_order(stack: Stack) -> tuple[str, ...] | None:
    """The order that column names or NIfTI's intent code give."""
    named = tuple("".join(sorted(name.casefold()[-2:])) for name in stack.source.features)
    if sorted(named) == sorted(_PACKED):
        return named
    images = stack.source.images
    return _PACKED if images and all(image.intent == SYMMETRIC_MATRIX_INTENT for image in images) else None


def _order(stack: Stack, tensor_format: str | None) -> tuple[str, ...]:
    stated = _stated_order(stack)
    if tensor_format is None:
        if stated is None:
            orders = "; ".join(f"{name} is {' '.join(order)}" for name, order in TENSOR_ORDERS.items())
            raise InputError(
                f"{stack.path} has six values per tensor, and nothing gives their order. Name it with "
                f"--tensor-format: {orders}. dipy_fit_dti writes fsl's order by default."
            )
        return stated
    marked = [image.path for image in stack.source.images if image.intent == SYMMETRIC_MATRIX_INTENT]
    if marked and tensor_format != "dipy":
        header = f"{marked[0]} has NIfTI's intent for symmetric matrices, whose order is {' '.join(_PACKED)}"
        if len(marked) < len(stack.source.images):
            raise InputError(f"{header}, and other subjects' files do not. Write them all in one order.")
        warn("tensor-order", f"{header}. It is read in {tensor_format}'s order, as --tensor-format says.")
        return TENSOR_ORDERS[tensor_format]
    return stated or TENSOR_ORDERS[tensor_format]


def open_matrices(
    source: PathLike,
    *,
    features: Sequence[str] | None = None,
    participants: PathLike | None = None,
    mask: PathLike | None = None,
    tensor_format: str | None = None,
    frame: str | None = None,
    set_aside: Sequence[str] = (),
    workers: Workers = SERIAL,
) -> MatrixStack:
    """Check that a stack holds [elements ×] n × n or [elements ×] 6 values per subject."""
    stack = open_stack(
        source,
        features=features,
        default_features=_USUAL_COLUMNS,
        participants=participants,
        mask=mask,
        set_aside=set_aside,
        infer_mask=False,
    )
    if is_image(stack.path):
        raise InputError(
            f"{stack.path} is one image. List each subject's tensor image in a cohort, and give that."
        )
    on_elements = stack.layout.is_spatial
    value_shape = stack.shape[1:] if on_elements else stack.shape
    has_six = value_shape[-1:] == (spd.TENSOR_ENTRIES,)
    is_square = len(value_shape) > 1 and value_shape[-1] == value_shape[-2]
    if is_square and not stack.layout.keys and not (has_six and tensor_format):
        order, size, axes = None, value_shape[-1], 2
    elif has_six:
        order, size, axes = _order(stack, tensor_format), 3, 1
    else:
        axes = 0
    if not axes or (on_elements and len(value_shape) != axes):
        raise InputError(
            f"{stack.path} has values of shape {stack.shape} for each of {len(stack)} subjects, which are "
            "not matrices. Give an array of subjects × [elements ×] n × n; "
            "or a cohort with a tensor image for "
            "each subject, or a table with a tensor's six columns, and name the column(s) with --feature."
        )
    limits.require_within(stack.path, size, limits.MATRIX_SIZE, "rows in a matrix")
    rotations = frame_changes(stack, frame or _FRAMES.get(tensor_format or "")) if size == 3 else {}
    if rotations and frame is None:
        warn(
            "axis-order",
            f"{len(rotations)} image(s) are stored in another axis order. Their tensors are rotated as in "
            "FSL's frame; if they follow other axes, give --frame.",
        )
    stack = stack.without_background(workers)
    return MatrixStack(stack, stack.shape[:-axes], size, order, rotations)
