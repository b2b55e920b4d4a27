"""The rules of BIDS for single files: their names, their sidecars, and which of them are not raw scans."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from frugal_cli.io.formats.images import IMAGE_SUFFIXES
from frugal_cli.io.formats.opening import read_text
from frugal_cli.runtime.errors import InputError

_SCANNER_MAPS = {"ADC", "EADC", "FA", "COLFA", "TRACE", "TRACEW", "EXP", "TENSOR", "ISOTROPIC"}


def stem(path: Path) -> str:
    suffix = next((end for end in IMAGE_SUFFIXES if path.name.lower().endswith(end)), path.suffix)
    return path.name[: len(path.name) - len(suffix)]


def entities(path: Path) -> dict[str, str]:
    return dict(part.partition("-")[::2] for part in stem(path).split("_")[:-1])


def inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """The files that apply to an image by the inheritance principle, the nearest last."""
    found, ending = [], stem(image).rpartition("_")[2] + extension
    for folder in reversed([place for place in image.parents if place.is_relative_to(root)]):
        named = [*folder.glob(ending), *folder.glob(f"[!.]*_{ending}")]
        applying = [path for path in named if entities(path).items() <= entities(image).items()]
        found += sorted(applying, key=lambda path: (len(entities(path)), path.name))
    return found


def magnitude_images(folder: Path, suffix: str) -> list[Path]:
    """The magnitude images with this suffix. One stored as both .nii and .nii.gz counts once."""
    paths = [*sorted(folder.glob(f"sub-*_{suffix}.nii")), *sorted(folder.glob(f"sub-*_{suffix}.nii.gz"))]
    once = {stem(path): path for path in paths}
    return [
        path
        for _, path in sorted(once.items())
        if entities(path).get("part") not in ("phase", "real", "imag")
    ]


def read_sidecars(paths: Sequence[Path]) -> dict[str, Any]:
    """Their content, with later files overriding earlier ones."""
    merged: dict[str, Any] = {}
    for path in paths:
        text = read_text(path)
        try:
            merged |= json.loads(text)
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path} is not a JSON object ({error}). Correct or remove it.") from None
    return merged


def _listed(image: Path, root: Path, key: str) -> set[str]:
    """A field that holds text or a list of it. A damaged sidecar is reported when its run is used."""
    with suppress(InputError):
        value = read_sidecars(inherited(image, root, ".json")).get(key) or []
        return set(map(str, value if isinstance(value, list) else [value]))
    return set()


def is_ignored(path: Path, root: Path) -> bool:
    """Whether .bidsignore lists the file or a folder above it. The last pattern that matches decides."""
    if not (root / ".bidsignore").is_file():
        return False
    parts, ignored = path.relative_to(root).parts, False
    for line in map(str.strip, (root / ".bidsignore").read_text("utf-8-sig", "replace").splitlines()):
        pattern = line.removeprefix("!").rstrip("/").removeprefix("**/")
        anchored = "/" in pattern and not line.removeprefix("!").startswith("**/")
        wanted = re.sub(r"\*\*/?", "*", pattern.lstrip("/"))
        spans = [
            (start, end) for end in range(1, len(parts) + 1) for start in ([0] if anchored else range(end))
        ]
        # Only ** reaches across folders.
        names = ["/".join(parts[a:b]) for a, b in spans if "**" in pattern or b - a == wanted.count("/") + 1]
        if any(fnmatchcase(name, wanted) for name in names):
            ignored = not line.startswith("!")
    return ignored


def is_scanner_map(image: Path, root: Path) -> bool:
    """Whether a file in dwi/ is an ADC, FA or trace image that the scanner computed."""
    kinds = {word.upper() for word in _listed(image, root, "ImageType")}
    labels = {entities(image).get(key, "").upper() for key in ("rec", "acq", "desc")}
    return bool(_SCANNER_MAPS & (labels | (set() if "ORIGINAL" in kinds else kinds)))


def field_maps_for(dwi: Path, root: Path) -> list[Path]:
    """The subject's fmap/*_epi scans that IntendedFor or B0FieldIdentifier links to a diffusion run."""
    person = root / dwi.relative_to(root).parts[0]
    folders, sources = (
        [person / "fmap", *sorted(person.glob("ses-*/fmap"))],
        _listed(dwi, root, "B0FieldSource"),
    )
    return [
        epi
        for folder in folders
        for epi in magnitude_images(folder, "epi")
        if stem(dwi) in {stem(Path(name)) for name in _listed(epi, root, "IntendedFor")}
        # Sessions often repeat an identifier.
        or (folder.parent == dwi.parent.parent and sources & _listed(epi, root, "B0FieldIdentifier"))
    ]
