"""A subject's structures: segmented, labelled from an atlas, and measured."""

import numpy as np

from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.study.brain_atlas import read_brain_atlas
from frugal_cli.io.study.derivatives import HEAD_SIZE_COLUMN, MaskedWriter
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.mri.anat.brain import Brain
from frugal_cli.mri.anat.measures import Voxels, measure_brain, measure_columns
from frugal_cli.mri.anat.nomenclature import NAMES
from frugal_cli.mri.anat.segmentation import segment_structures
from frugal_cli.mri.registration.template import Normalisation
from frugal_cli.workflows.preprocess.work import SubjectWork

_DESCRIPTIONS = {
    "segmentation": "The whole brain in FreeSurfer's numbers, which segmentation.tsv names.",
    "wm_lobes": "The segmentation's cerebral white matter, by lobe.",
    "labels": "The atlas's structures, which labels.tsv names.",
}


def write_structures(
    work: SubjectWork, brain: Brain, normalisation: Normalisation, writer: MaskedWriter, atlas: Atlas | None
) -> None:
    to_template, head_size = normalisation.to_template, round(normalisation.head_size_mm3)
    with work.stage("segmentation"):
        found = segment_structures(
            brain, to_template, read_brain_atlas(), writer.grid, writer.points, work.features["t1w"]
        )
    labels = {"segmentation": found.labels, "wm_lobes": found.lobes}
    if atlas is not None:
        with work.stage("atlas"):
            labels["labels"] = atlas.at(to_template.at(writer.points))
    work.metrics |= found.metrics | {HEAD_SIZE_COLUMN: head_size}
    with work.stage("measuring"):
        voxels = Voxels(np.flatnonzero(writer.mask), work.features, writer.grid.voxel_mm3)
        images = {kind: writer.volume(values) for kind, values in labels.items()}
        measures = measure_brain(voxels, images, atlas.names if atlas else {}, head_size)
    with work.stage("writing"):
        for kind, values in labels.items():
            writer.write(kind, values, _DESCRIPTIONS[kind])
            work.files.name_labels(kind, atlas.names if atlas and kind == "labels" else NAMES)
        columns = {"participant_id": [work.name] * len(measures)} | measure_columns(measures)
        write_table(work.files["structures"], columns)
