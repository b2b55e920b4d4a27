"""Rohlf's TPS files, as tpsDig and geomorph write them."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

import numpy as np

from frugal_cli.io.landmarks.specimen import Specimen, is_coded, numbered_lines, parse_count, parse_numbers
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import write_text
from frugal_cli.runtime.messages import warn

_KEYWORD = re.compile(r"([A-Za-z]\w*)\s*=(.*)")


@dataclass
class _Block:
    """A keyword's line, and the lines of numbers under it."""

    line: int
    key: str
    value: str
    rows: list[tuple[int, str]] = field(default_factory=list)


def _records(path: Path) -> list[list[_Block]]:
    records: list[list[_Block]] = []
    for line, text in numbered_lines(path):
        keyword = _KEYWORD.fullmatch(text)
        if keyword and keyword[1].upper() in ("LM", "LM3"):
            records.append([])
        if not records:
            raise InputError(
                f"{path}, line {line}: a TPS file starts with LM= or LM3=. Remove what is above."
            )
        if keyword:
            records[-1].append(_Block(line, keyword[1].upper(), keyword[2].strip()))
        else:
            records[-1][-1].rows.append((line, text))
    return records


def _points(block: _Block, dim: int, path: Path) -> Array:
    count = parse_count(block.value, path, block.line)
    limits.require_within(path, count, limits.LANDMARKS, "landmarks")
    rows = [parse_numbers(text, path, line) for line, text in block.rows]
    for (line, _), row in zip(block.rows, rows, strict=True):
        # All the points may share one line.
        if len(row) != dim and (len(rows), len(row)) != (1, count * dim):
            raise InputError(
                f"{path}, line {line}: {len(row)} coordinates, not {dim}. Use LM= for 2-D and LM3= for 3-D."
            )
    if (found := sum(map(len, rows)) // dim) != count:
        raise InputError(
            f"{path}, line {block.line}: {block.key}={count}, but {found} points follow. Make the two agree."
        )
    return np.array(rows, float).reshape(count, dim)


def _record_points(record: list[_Block], path: Path) -> Array:
    dim = 3 if record[0].key == "LM3" else 2
    points = _points(record[0], dim, path)
    curves = [block for block in record if block.key == "POINTS"]
    if curves and len(points):
        warn("curves-ignored", f"{path.name} also holds curves. Only its landmarks are used.")
    elif curves:
        warn(
            "curves-as-landmarks",
            f"{path.name} has LM=0, so the points of its curves are used as landmarks, in their order.",
        )
        points = np.concatenate([_points(block, dim, path) for block in curves])
    return points


def _scales(records: list[list[_Block]], path: Path) -> list[float]:
    blocks = [next((block for block in record if block.key == "SCALE"), None) for record in records]
    if not any(blocks):
        return [1.0] * len(records)
    scales = []
    for record, block in zip(records, blocks, strict=True):
        if block is None:
            raise InputError(
                f"{path}, line {record[0].line}: this specimen has no SCALE=, and others do. "
                "Give a scale to all of them, or to none."
            )
        values = parse_numbers(block.value, path, block.line)
        if len(values) != 1 or not 0 < values[0] < math.inf:
            raise InputError(
                f"{path}, line {block.line}: SCALE= is {block.value or 'empty'}. Give it one positive number."
            )
        scales += values
    return scales


def _names(records: list[list[_Block]]) -> tuple[list[str | None], list[str | None]]:
    """Each specimen's name and image. Concatenated files repeat IDs; image names then serve instead."""
    values = [{block.key: block.value for block in record} for record in records]
    images = [PureWindowsPath(fields.get("IMAGE", "")) for fields in values]
    stems = [image.stem or None for image in images]
    names = [fields.get("ID") or stem for fields, stem in zip(values, stems, strict=True)]
    if len(set(names)) < len(names) == len(set(stems) - {None}):
        names = stems
    return names, [image.name or None for image in images]


def _mark_skipped(shapes: list[Array], path: Path) -> None:
    """tpsDig writes −1 −1 for a skipped landmark. Only among negative whole numbers could that be a point."""
    marked = [(points == -1).all(axis=1) for points in shapes]
    if not any(rows.any() for rows in marked):
        return
    rest = np.concatenate([points[~rows].ravel() for points, rows in zip(shapes, marked, strict=True)])
    # A baseline that was registered to −1 −1 is there in every specimen.
    in_all = len(shapes) > 1 and all(np.array_equal(rows, marked[0]) for rows in marked)
    if (rest < 0).any() and (in_all or (rest == np.rint(rest)).all()):
        numbers = listing(number for number, rows in enumerate(marked, 1) if rows.any())
        warn(
            "possible-missing-codes",
            f"{path.name}: specimen {numbers} has a landmark at -1 -1, which is used, as other coordinates "
            "are negative too. If it means missing, write NA NA.",
        )
        return
    for points, rows in zip(shapes, marked, strict=True):
        points[rows] = np.nan


def read_tps(path: Path) -> list[Specimen]:
    records = _records(path)
    shapes = [_record_points(record, path) for record in records]
    _mark_skipped(shapes, path)
    for points in shapes:
        points[is_coded(points)] = np.nan
    with np.errstate(over="ignore"):
        parts = zip(shapes, _scales(records, path), *_names(records), strict=True)
        return [Specimen(path, points * scale, name, image=image) for points, scale, name, image in parts]


def write_tps(path: Path, shapes: dict[str, Array]) -> None:
    lines = []
    for name, points in shapes.items():
        lines.append(f"{'LM3' if points.shape[1] == 3 else 'LM'}={len(points)}")
        lines += [" ".join(map(repr, point)) for point in points.tolist()]
        lines.append(f"ID={name}")
    write_text(path, "\n".join(lines) + "\n")
