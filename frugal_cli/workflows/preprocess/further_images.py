"""A table's further columns of images, carried to the template or back from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from frugal_cli.io.formats.images import is_image, open_image
from frugal_cli.io.formats.tables import column_key
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.bids import Subject
from frugal_cli.io.study.carried_images import carry_image
from frugal_cli.io.study.derivatives import Derivatives
from frugal_cli.options.preprocess import PreprocessOptions
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.grid import voxel_positions

TO_TEMPLATE, FROM_TEMPLATE = "to_template", "from_template"


def _images(subject: Subject) -> dict[str, Path]:
    return {name: Path(cell) for name, cell in subject.columns.items() if cell and is_image(cell)}


def require_image_columns(names: Sequence[str], subjects: Sequence[Subject]) -> None:
    known = {column for subject in subjects for column in _images(subject)}
    if unknown := [name for name in names if column_key(name) not in map(column_key, known)]:
        raise InputError(
            f"--from-template names {listing(unknown)}, but the table's further columns of images are: "
            f"{listing(sorted(known))}."
        )


@dataclass(frozen=True)
class FurtherImages:
    """A subject's files by column, for each way that they are to go."""

    ways: dict[str, dict[str, Path]]

    @classmethod
    def of(cls, subject: Subject, options: PreprocessOptions) -> "FurtherImages":
        ways: dict[str, dict[str, Path]] = {}
        for name, path in _images(subject).items():
            if column_key(name) in map(column_key, options.from_template or ()):
                ways.setdefault(FROM_TEMPLATE, {})[name] = path
            elif options.template_space:
                ways.setdefault(TO_TEMPLATE, {})[name] = path
        return cls(ways)

    @property
    def paths(self) -> list[Path]:
        return [path for images in self.ways.values() for path in images.values()]

    def carry(self, files: Derivatives) -> dict[str, dict[str, str | None]]:
        """Returns the cells that take their place in the tables, for each way."""
        cells: dict[str, dict[str, str | None]] = {}
        for way, images in self.ways.items():
            # An image is pulled through the map that leads the other way.
            if way == TO_TEMPLATE:
                warp = read_coordinate_map(files[FROM_TEMPLATE])
                grid, points = warp.grid, warp.coordinates.reshape(-1, 3)
            else:
                grid = open_image(files["t1w"]).grid
                points = read_coordinate_map(files[TO_TEMPLATE]).at(voxel_positions(grid))
            for name, source in images.items():
                target = files.carried(name, in_template=way == TO_TEMPLATE)
                done = carry_image(source, target, grid, points)
                cells.setdefault(way, {})[name] = target.relative_to(files.root).as_posix() if done else None
        return cells
