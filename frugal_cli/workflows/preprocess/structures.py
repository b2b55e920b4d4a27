"""A subject's structures: segmented, labelled from an atlas or by the user, and measured."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import open_image
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.study.brain_atlas import read_brain_atlas
from frugal_cli.io.study.derivatives import HEAD_SIZE_COLUMN, MaskedWriter
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.mri.anat.brain import Brain
from frugal_cli.mri.anat.measures import Voxels, measure_brain, measure_columns
from frugal_cli.mri.anat.nomenclature import NAMES
from frugal_cli.mri.anat.segmentation import segment_structures
from frugal_cli.mri.registration.template import Normalisation
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import subgrid, voxel_positions
from frugal_cli.runtime.spare_cores import each, soon
from frugal_cli.workflows.preprocess.work import SubjectWork

_DESCRIPTIONS = {
    "segmentation": "The whole brain in FreeSurfer's numbers, which segmentation.tsv names.",
    "wm_lobes": "The segmentation's cerebral white matter, by lobe.",
    "labels": "The structures of the atlas, or the labels that were supplied, which labels.tsv names.",
}


@dataclass(frozen=True)
class OwnLabels:
    """The subject's own label image, in place of an atlas."""

    path: Path
    names: dict[int, str]

    def onto(self, writer: MaskedWriter) -> Array:
        """Whole, wherever the brain mask ends, so that each volume is the one that was drawn."""
        image = open_image(self.path)
        labels, volume = image.read_labels(), np.zeros(writer.grid.shape, np.int32)
        if labels.min() < 0 or not labels.any():
            raise InputError(f"{self.path} has no structures, or negative labels. Give labels above 0.")
        # A slab at a time, since the positions of a whole grid are large.
        for start in range(0, len(volume), 16):
            slab = (slice(start, start + 16), slice(None), slice(None))
            values = Volume(labels, image.grid).at(voxel_positions(subgrid(writer.grid, slab)), order=0)
            volume[slab] = values.reshape(volume[slab].shape)
        return volume.astype(np.int16) if volume.max() < 2**15 else volume


Labelling = Atlas | OwnLabels


def write_structures(
    work: SubjectWork,
    brain: Brain,
    normalisation: Normalisation,
    writer: MaskedWriter,
    atlas: Labelling | None,
) -> None:
    to_template, head_size = normalisation.to_template, round(normalisation.head_size_mm3)

    def labelled() -> dict[str, Array]:
        if isinstance(atlas, OwnLabels):
            return {"labels": atlas.onto(writer)}
        return {} if atlas is None else {"labels": writer.volume(atlas.at(to_template.at(writer.points)))}

    finish_labels = soon(labelled)
    with work.stage("segmentation"):
        found = segment_structures(
            brain, to_template, read_brain_atlas(), writer.grid, writer.points, work.features["t1w"]
        )
    images = {"segmentation": writer.volume(found.labels), "wm_lobes": writer.volume(found.lobes)}
    with work.stage("atlas"):
        images |= finish_labels()
    work.metrics |= found.metrics | {HEAD_SIZE_COLUMN: head_size}
    with work.stage("measuring"):
        voxels = Voxels(np.flatnonzero(writer.mask), work.features, writer.grid.voxel_mm3)
        measures = measure_brain(voxels, images, atlas.names if atlas else {}, head_size)

    def write(kind: str) -> None:
        inside = images[kind] > 0
        replace(writer, mask=inside).write(kind, images[kind][inside], _DESCRIPTIONS[kind])
        work.files.name_labels(kind, atlas.names if atlas and kind == "labels" else NAMES)

    with work.stage("writing"):
        each(write, images)
        columns = {"participant_id": [work.name] * len(measures)} | measure_columns(measures)
        write_table(work.files["structures"], columns)
