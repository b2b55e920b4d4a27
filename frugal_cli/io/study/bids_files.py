"""The rules of BIDS for single files: their names, their sidecars, and which of them are not raw scans."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from frugal_cli.io.formats.images import IMAGE_SUFFIXES, is_image, open_image
from frugal_cli.io.formats.opening import read_text
from frugal_cli.runtime.errors import InputError

_SCANNER_MAPS = {"ADC", "EADC", "FA", "COLFA", "TRACE", "TRACEW", "EXP", "TENSOR", "ISOTROPIC"}
# No map has more volumes than a tensor's six, and no series has so few.
_MOST_MAP_VOLUMES = 6
# Labels such as acq-gad, acq-mprageGd, acq-postcontrast and acq-T1c; and acq-pregad or ce-none.
_AGENT = re.compile(r"gad|gd(?!c)|contrast|enhanced|^(t1w?|post)?ce?$", re.I)
_NO_AGENT = re.compile(
    r"(pre|non?|without|wo|un)(gad|gd|contrast|enhanced|ce?$)|^(pre|no|none|plain|native)$", re.I
)


def stem(path: Path) -> str:
    suffix = next((end for end in IMAGE_SUFFIXES if path.name.lower().endswith(end)), path.suffix)
    return path.name[: len(path.name) - len(suffix)]


def entities(path: Path) -> dict[str, str]:
    return dict(part.partition("-")[::2] for part in stem(path).split("_")[:-1])


def suffix_of(path: Path) -> str:
    return stem(path).rpartition("_")[2]


def images_of(person: Path) -> list[Path]:
    found = [path for place in ("[!.]*", "*/[!.]*", "ses-*/*/[!.]*") for path in person.glob(place)]
    return sorted(filter(is_image, found))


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


def _field(sidecars: Sequence[Path], key: str) -> set[str]:
    """A field that holds text or a list of it. A damaged sidecar is reported when its run is used."""
    with suppress(InputError):
        value = read_sidecars(sidecars).get(key) or []
        return set(map(str, value if isinstance(value, list) else [value]))
    return set()


def sidecar_beside(image: Path) -> tuple[Path, ...]:
    sidecar = image.parent / f"{stem(image)}.json"
    return (sidecar,) * os.path.lexists(sidecar)


def has_contrast_agent(image: Path, sidecars: Sequence[Path]) -> bool:
    """By the sidecar, or else by the name."""
    if stated := {word.upper() for word in _field(sidecars, "ContrastBolusIngredient")}:
        return stated != {"NONE"}
    labels = entities(image)
    label = labels.get("ce", labels.get("acq", ""))
    return bool("ce" in labels or _AGENT.search(label)) and not _NO_AGENT.search(label)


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


def _is_series(image: Path) -> bool:
    try:
        return open_image(image).volume_count > _MOST_MAP_VOLUMES
    except InputError:
        # The damage is reported when the run is used.
        return os.path.lexists(image.with_name(f"{stem(image)}.bvec"))


class BidsFolder:
    """The rules that depend on a dataset's other files."""

    def __init__(self, root: Path) -> None:
        self.root = root
        # The top folder of a large study is too long to search again for every scan.
        self._top = [path for path in root.iterdir() if path.suffix in (".json", ".bval", ".bvec")]

    def inherited(self, image: Path, extension: str = ".json") -> list[Path]:
        """The files that apply to an image by the inheritance principle, the nearest last."""
        found, ending = [], suffix_of(image) + extension
        for folder in reversed([place for place in image.parents if place.is_relative_to(self.root)]):
            applying = [
                path
                for path in (self._top if folder == self.root else folder.iterdir())
                if path.name.rpartition("_")[2] == ending
                and not path.name.startswith(".")
                and entities(path).items() <= entities(image).items()
            ]
            found += sorted(applying, key=lambda path: (len(entities(path)), path.name))
        return found

    def _field(self, image: Path, key: str) -> set[str]:
        return _field(self.inherited(image), key)

    def is_scanner_map(self, image: Path) -> bool:
        """Whether a file in dwi/ is an ADC, FA or trace image that the scanner computed."""
        kinds = {word.upper() for word in self._field(image, "ImageType")}
        if "ORIGINAL" not in kinds and _SCANNER_MAPS & kinds:
            return True
        # A label is the user's to choose, so it proves nothing alone.
        labels = {entities(image).get(key, "").upper() for key in ("rec", "acq", "desc")}
        return bool(_SCANNER_MAPS & labels) and not _is_series(image)

    def field_maps_for(self, dwi: Path) -> list[Path]:
        """The person's scans that IntendedFor or a B0FieldIdentifier links to a run; its session's first."""
        session, images = dwi.parent.parent, images_of(self.root / dwi.relative_to(self.root).parts[0])
        # The session's own runs are paired without a link.
        scans = [path for path in images if path.parent != dwi.parent or suffix_of(path) != "dwi"]
        scans = sorted(scans, key=lambda path: path.parent.parent != session)
        linked = [
            path
            for path in scans
            if path.parent.name == "fmap"
            and stem(dwi) in {stem(Path(name)) for name in self._field(path, "IntendedFor")}
        ]
        for identifier in sorted(self._field(dwi, "B0FieldSource") or self._field(dwi, "B0FieldIdentifier")):
            holders = [path for path in images if identifier in self._field(path, "B0FieldIdentifier")]
            sessions = {path.parent.parent for path in holders if path != dwi}
            # BIDS wants an identifier unique in a person, but sessions often repeat it.
            if session in sessions or len(sessions) > 1:
                holders = [path for path in holders if path.parent.parent == session]
            linked += [path for path in scans if path in holders]
        return [path for path in scans if path in linked]
