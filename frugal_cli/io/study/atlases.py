"""The MNI template that nilearn ships, and atlases in its space: CIT168 or the user's own."""

import functools
import os
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import ImageFile, open_image
from frugal_cli.io.formats.opening import read_text
from frugal_cli.io.study.cohorts import LABEL_TABLE, read_structure_names
from frugal_cli.io.study.derived_volumes import derived_volumes
from frugal_cli.io.study.template_tissues import template_file
from frugal_cli.mri.anat.atlas import MIN_PROBABILITY, Atlas, LabelAtlas, ProbabilityAtlas
from frugal_cli.mri.registration.template import MAP_MM, MniTemplate
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.grid import MNI_SPACE, Grid, bounding_box, subgrid, voxel_positions
from frugal_cli.runtime.messages import log, warn

_CIT168_FILE = "pauli_2017/pauli_2017_prob.nii.gz"
HOW_TO_GET_CIT168 = (
    'With a network, run: python -c "from nilearn import datasets; datasets.fetch_atlas_pauli_2017()". If '
    "that was another machine, copy ~/nilearn_data here, or set NILEARN_DATA to a copy of it."
)


def _coarse_template() -> dict[str, Volume]:
    def read(kind: str) -> Volume:
        image = open_image(template_file(kind))
        return Volume(image.read(), Grid(image.grid.shape, image.grid.affine, MNI_SPACE))

    def coarse(volume: Volume, scale: float) -> Volume:
        small = volume.downsampled(MAP_MM)
        return small.with_data(small.data / np.float32(scale))

    t1w, white = read("t1"), coarse(read("wm"), 255)
    # The threshold of nilearn's own brain mask.
    brain = coarse(t1w.with_data(t1w.data > 0.2 * t1w.data.max()), 1)
    t1w = coarse(t1w, 1)
    t1w = t1w.with_data(t1w.data / np.median(t1w.data[white.data > 0.9]))
    return {"t1w": t1w, "brain": brain, "grey": coarse(read("gm"), 255), "white": white}


@functools.cache
def read_template() -> MniTemplate:
    files = map(template_file, ("t1", "gm", "wm"))
    return MniTemplate(**derived_volumes("template", files, _coarse_template))


def cached_cit168() -> Path | None:
    """The atlas in the folders that nilearn searches, in its order."""
    listed = [os.environ.get(name, "") for name in ("NILEARN_SHARED_DATA", "NILEARN_DATA")]
    folders = [*os.pathsep.join(listed).split(os.pathsep), os.path.expanduser("~/nilearn_data")]  # noqa: PTH111
    paths = [Path(folder) / _CIT168_FILE for folder in folders if folder]
    return next((path for path in paths if path.exists() and path.with_name("labels.txt").exists()), None)


def _download_cit168() -> Path:
    from nilearn import datasets

    log.info("Downloading the CIT168 atlas into nilearn's cache.")
    try:
        return Path(datasets.fetch_atlas_pauli_2017(atlas_type="probabilistic", verbose=0).maps)
    except Exception as error:
        # The errors of requests, of the file system and of nilearn share no base.
        raise InputError(
            "The CIT168 atlas is not in nilearn's cache and could not be downloaded "
            f"({type(error).__name__}). {HOW_TO_GET_CIT168} Or give --atlas a file; `frugal preprocess` "
            "also takes --no-atlas."
        ) from None


def _probabilities(image: ImageFile, *, mirrored: bool) -> dict[str, Volume]:
    """By number. `mirrored` averages each map with its mirror image, on a grid symmetric about x = 0."""
    structures = {}
    for number, data in enumerate(image.volumes(), 1):
        present = data > 0
        if present.any():
            box = bounding_box(present, 1)
            if mirrored:
                # Widened to hold the mirror image too.
                margin = min(box[0].start, len(data) - box[0].stop)
                box = (slice(margin, len(data) - margin), *box[1:])
            part = np.where(present[box], data[box], 0)
            structures[str(number)] = Volume(
                (part + part[::-1]) / 2 if mirrored else part, subgrid(image.grid, box)
            )
    highest = max((float(one.data.max()) for one in structures.values()), default=0.0)
    if not 0 < highest <= 101:
        raise InputError(
            f"{image.path} has several volumes, but no probabilities. Give those, or 3-D labels."
        )
    # FSL stores probabilities as percentages.
    scale = np.float32(100 if highest > 1.5 else 1)
    return {number: one.with_data(one.data / scale) for number, one in structures.items()}


def _sided(structures: dict[str, Volume], names: list[str]) -> ProbabilityAtlas:
    sided = [f"{name}_{side}" for name in names for side in "LR"]
    return ProbabilityAtlas({int(key): one for key, one in structures.items()}, dict(enumerate(sided, 1)))


def _cit168(image: ImageFile) -> tuple[Atlas, list[Path]]:
    listing = image.path.with_name("labels.txt")
    names = [line.split()[-1] for line in read_text(listing).split("\n") if line.strip()]
    if len(names) != image.volume_count:
        raise InputError(
            f"{listing} names {len(names)} structures, but {image.path} has {image.volume_count}. "
            "Copy or download both again."
        )
    # CIT168 was drawn on the asymmetric template, and ours is the symmetric one.
    ends = image.grid.to_world(np.array([[0, 0, 0], [image.grid.shape[0] - 1, 0, 0]]))
    mirrored = np.allclose(ends[0] * [-1, 1, 1], ends[1], atol=0.01)
    structures = derived_volumes("cit168", [image.path], lambda: _probabilities(image, mirrored=mirrored))
    return _sided(structures, names), [image.path, listing]


def _labels(image: ImageFile, known: dict[int, str]) -> LabelAtlas:
    labels = image.read_labels()
    if labels.min() < 0 or not labels.any():
        raise InputError(f"{image.path} has no structures, or negative labels. Give labels above 0.")
    volume = Volume(labels.astype(np.int16 if labels.max() < 2**15 else np.int32), image.grid)
    names = {int(k): known.get(int(k), f"structure_{k}") for k in np.unique(labels[labels > 0])}
    return LabelAtlas(volume.cropped(bounding_box(labels > 0, 1)), names)


def _require_in_template(atlas: Atlas, path: Path) -> None:
    parts = [atlas.labels] if isinstance(atlas, LabelAtlas) else list(atlas.structures.values())
    positions = np.vstack([voxel_positions(one.grid, one.data > MIN_PROBABILITY) for one in parts])
    inside = read_template().brain.at(positions).sum() / max(len(positions), 1)
    if inside < 0.7:
        raise InputError(
            f"{path}: only {inside:.0%} of its structures lie in the template's brain. "
            "Give an atlas in MNI152 space."
        )


def read_label_names(image: Path, *other_folders: Path) -> tuple[dict[int, str], list[Path]]:
    """From a table with the image's own name and .tsv, or else from labels.tsv. Returns that table too."""
    beside = [image.with_name(f"{image.name.split('.')[0]}.tsv")]
    beside += [folder / LABEL_TABLE for folder in (image.parent, *other_folders)]
    if table := next(filter(Path.exists, beside), None):
        return read_structure_names(table), [table]
    warn(
        "unnamed-labels",
        f"No {beside[0].name} or {LABEL_TABLE} lies beside {image}, so structures go by number.",
    )
    return {}, []


def read_atlas(source: PathLike | None) -> tuple[Atlas, list[Path]]:
    """An atlas and its files: CIT168, or the user's 3-D labels or 4-D probabilities in MNI space."""
    image = open_image(source or cached_cit168() or _download_cit168())
    if image.path.name == Path(_CIT168_FILE).name and image.path.with_name("labels.txt").exists():
        return _cit168(image)
    known, tables = read_label_names(image.path)
    atlas: Atlas
    if image.extra:
        first = 0 if 0 in known and len(known) == image.volume_count else 1
        names = [known.get(k + first, f"structure_{k + 1}") for k in range(image.volume_count)]
        atlas = _sided(_probabilities(image, mirrored=False), names)
    else:
        atlas = _labels(image, known)
    _require_in_template(atlas, image.path)
    return atlas, [image.path, *tables]
