"""The names of preprocess's outputs, which follow BIDS derivatives, and their JSON sidecars."""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from frugal_cli import __version__
from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.study.bids import CONTRASTS, Subject
from frugal_cli.io.study.cohorts import ATLAS_IMAGE
from frugal_cli.io.study.template_tissues import TEMPLATE_NAME
from frugal_cli.mri.anat.measures import LABEL_IMAGES
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import read_own_json, write_json, write_text
from frugal_cli.runtime.grid import Grid, voxel_positions
from frugal_cli.runtime.stand_ins import is_stand_in

DESCRIPTION = "dataset_description.json"
# Raise this whenever a change to the algorithms changes the features. Release 0.1.0 is revision 1.
METHOD_REVISION = 3
_T1W_DESCRIPTION_IN_REVISION_1 = "Bias-corrected, and divided by the median of white matter."
COVERED_MASK = "desc-covered_mask.nii.gz"
HEAD_SIZE_COLUMN = "head_size_mm3"
# The key of a record of preprocessing that has the b-values of the tensor fit.
B_VALUES = "dwi_b_values"
SCALARS: tuple[str, ...] = ("fa", "md", "ad", "rd")
# The diffusion corrections that the page shows before and after.
CORRECTIONS = ("slices", "motion", "susceptibility")
TEMPLATE_COLUMNS = ("t1w", *CONTRASTS, *SCALARS, "mask", "gm", "jacobian")
# The columns of cohort.tsv that hold files, beside the contrasts.
FILE_COLUMNS = (
    *("t1w", *SCALARS, "tensor", "mask", "labels", "tissues"),
    *("from_template", "to_template", "dwi", "bval", "bvec", "anat_mask", "segmentation", "wm_lobes"),
)
_LONGEST_LABEL = 64
# What the standard has no name for.
_IGNORED = (
    *("/cohort.tsv", "/cohort_template.tsv", "/labels.tsv", "/quality.tsv", "/report.*", "figures"),
    *("/segmentation.tsv", "*structures.tsv", "/citations.bib"),
    *("*_xfm.*", "*_dwimap.*", "*_timeseries.tsv", "*_comparison.*", "*_distortion.*"),
    *("*_logjacobian.*", "*_carried.*"),
    # It names gradient files only beside raw scans.
    *("*.bval", "*.bvec"),
)
# With {} for the subject's and session's part of the name.
_NAMES = {
    "t1w": "anat/{}_desc-preproc_T1w.nii.gz",
    **{name: f"anat/{{}}_space-T1w_desc-preproc_{suffix}.nii.gz" for name, suffix in CONTRASTS.items()},
    **{name: f"dwi/{{}}_space-T1w_model-tensor_param-{name}_dwimap.nii.gz" for name in (*SCALARS, "tensor")},
    "brain_mask": "anat/{}_desc-brain_mask.nii.gz",
    "covered_mask": f"dwi/{{}}_space-T1w_{COVERED_MASK}",
    "labels": f"anat/{{}}_{ATLAS_IMAGE}",
    "segmentation": "anat/{}_desc-aparcaseg_dseg.nii.gz",
    "wm_lobes": "anat/{}_desc-wmlobes_dseg.nii.gz",
    "structures": "anat/{}_structures.tsv",
    "tissues": "anat/{}_dseg.nii.gz",
    "from_template": f"anat/{{}}_from-{TEMPLATE_NAME}_to-T1w_mode-points_xfm.nii.gz",
    "to_template": f"anat/{{}}_from-T1w_to-{TEMPLATE_NAME}_mode-points_xfm.nii.gz",
    "warp_from_template": f"anat/{{}}_from-{TEMPLATE_NAME}_to-T1w_mode-image_xfm.nii.gz",
    "warp_to_template": f"anat/{{}}_from-T1w_to-{TEMPLATE_NAME}_mode-image_xfm.nii.gz",
    "dwi": "dwi/{}_space-T1w_res-dwi_desc-preproc_dwi.nii.gz",
    "bval": "dwi/{}_space-T1w_res-dwi_desc-preproc_dwi.bval",
    "bvec": "dwi/{}_space-T1w_res-dwi_desc-preproc_dwi.bvec",
    "dwi_mask": "dwi/{}_space-T1w_res-dwi_desc-brain_mask.nii.gz",
    **{
        f"dwi_{name}": f"dwi/{{}}_space-T1w_res-dwi_model-tensor_param-{name}_dwimap.nii.gz"
        for name in ("fa", "md")
    },
    "motion": "dwi/{}_desc-motion_timeseries.tsv",
    "distortion": "dwi/{}_space-T1w_res-dwi_distortion.nii.gz",
    **{
        f"{name}_comparison": f"dwi/{{}}_space-T1w_res-dwi_desc-{name}_comparison.nii.gz"
        for name in CORRECTIONS
    },
    **{
        f"template_{name}": f"anat/{{}}_space-{TEMPLATE_NAME}_desc-preproc_{suffix}.nii.gz"
        for name, suffix in {"t1w": "T1w", **CONTRASTS}.items()
    },
    **{
        f"template_{name}": f"dwi/{{}}_space-{TEMPLATE_NAME}_model-tensor_param-{name}_dwimap.nii.gz"
        for name in SCALARS
    },
    "template_gm": f"anat/{{}}_space-{TEMPLATE_NAME}_label-GM_desc-modulated_probseg.nii.gz",
    "template_jacobian": f"anat/{{}}_space-{TEMPLATE_NAME}_logjacobian.nii.gz",
    "template_mask": f"anat/{{}}_space-{TEMPLATE_NAME}_desc-covered_mask.nii.gz",
    **{
        f"{name}_figure": f"figures/{{}}_desc-{name}.png"
        for name in ("mask", "segmentation", "atlas", "coregistration", *CONTRASTS, *CORRECTIONS)
    },
}


def _entity(key: str, name: str) -> str:
    """BIDS allows only letters and digits in a label. A digest keeps apart IDs that differ in the rest."""
    label = name.removeprefix(f"{key}-")
    legal = re.sub("[^A-Za-z0-9]", "", label)
    if legal != label or not 0 < len(label) <= _LONGEST_LABEL:
        legal = f"{legal[:_LONGEST_LABEL]}x{hashlib.sha256(label.encode()).hexdigest()[:6]}"
    return f"{key}-{legal}"


def _links(source: Path | None) -> dict[str, str]:
    """The datasets that a BIDS URI may name. The files of a table may lie anywhere."""
    return ({"source": f"{source.as_uri()}/"} if source and source.is_dir() else {}) | {"files": "file:///"}


def _sidecar_of(image: Path) -> Path:
    return image.with_name(image.name.removesuffix(".gz").removesuffix(".nii") + ".json")


@dataclass(frozen=True)
class Derivatives:
    """One subject's folder. `source` is the study's folder or table."""

    root: Path
    folder: Path
    prefix: str
    source: Path | None = None

    @classmethod
    def of(cls, subject: Subject, out: Path, source: Path | None = None) -> "Derivatives":
        parts = [_entity("sub", subject.participant)]
        parts += [_entity("ses", subject.session)] if subject.session else []
        return cls(out, out.joinpath(*parts), "_".join(parts), source)

    def __getitem__(self, kind: str) -> Path:
        return self.folder / _NAMES[kind].format(self.prefix)

    def carried(self, column: str, *, in_template: bool) -> Path:
        space = TEMPLATE_NAME if in_template else "T1w"
        return self.folder / f"anat/{self.prefix}_space-{space}_{_entity('desc', column)}_carried.nii.gz"

    def sidecar(self, kind: str) -> Path:
        return _sidecar_of(self[kind])

    def _bids_uri(self, file_uri: str) -> str:
        for name, link in _links(self.source).items():
            if file_uri.startswith(link):
                return f"bids:{name}:{unquote(file_uri.removeprefix(link))}"
        # A Windows share.
        return file_uri

    def describe(self, kind: str, description: str, **fields: Any) -> None:
        """Any `Sources` are given as file URIs."""
        if "Sources" in fields:
            fields["Sources"] = list(map(self._bids_uri, fields["Sources"]))
        if "_res-dwi_" in _NAMES[kind]:
            fields["Resolution"] = "That of the diffusion scan."
        if "_space-T1w_" in _NAMES[kind]:
            fields["SpatialReference"] = "bids::" + self["t1w"].relative_to(self.root).as_posix()
        write_json(self.sidecar(kind), {"Description": description, **fields})

    def read_description(self, kind: str) -> dict[str, Any]:
        return read_own_json(self.sidecar(kind))

    def _label_table(self, kind: str) -> Path:
        return self.sidecar(kind).with_suffix(".tsv")

    def name_labels(self, kind: str, names: Mapping[int, str]) -> None:
        write_table(self._label_table(kind), {"index": list(names), "name": list(names.values())})

    def possible_files(self) -> list[Path]:
        images = [kind for kind, name in _NAMES.items() if name.endswith(".nii.gz")]
        return [
            *(self[kind] for kind in _NAMES),
            *map(self.sidecar, images),
            *map(self._label_table, ("tissues", *LABEL_IMAGES)),
        ]


@dataclass(frozen=True, eq=False)
class MaskedWriter:
    """The voxels of a mask on `grid`, for images that are written in the axis order of `stored`."""

    files: Derivatives
    stored: Grid
    grid: Grid
    mask: Array

    @cached_property
    def points(self) -> Array:
        return voxel_positions(self.grid, self.mask)

    def volume(self, values: Array) -> Array:
        volume = np.zeros(self.grid.shape, values.dtype)
        volume[self.mask] = values
        return volume

    def write(self, kind: str, values: Array, description: str, *, intent: int = 0, **fields: Any) -> None:
        """An image from its values (n, ...) in the mask, and its sidecar."""
        volume = np.zeros((*self.stored.shape, *values.shape[1:]), values.dtype, order="F")
        self.stored.reorient(volume, self.grid)[self.mask] = values
        write_image(self.files[kind], volume, self.stored, intent=intent)
        self.files.describe(kind, description, **fields)


def read_preprocessing(t1w: Path | None) -> dict[str, Any]:
    """What shaped a subject's features, from the sidecar of its preprocessed T1w. Empty for other images.

    Keys that start with `dwi_` concern the diffusion features alone, and are absent without them.
    Releases 0.1.0 and 0.2.0 recorded less, so compare only the keys that two subjects share.
    """
    if t1w is None:
        return {}
    # A link to the image has no sidecar of its own.
    image = Path(os.path.realpath(t1w))
    sidecar = read_own_json(_sidecar_of(t1w)) or read_own_json(_sidecar_of(image))
    if isinstance(recorded := sidecar.get("Preprocessing"), dict):
        return recorded
    if sidecar.get("Description") == _T1W_DESCRIPTION_IN_REVISION_1:
        return {"revision": 1, "denoise_t1w": sidecar.get("Denoised")}
    return {}


def require_own_dataset(out: Path) -> None:
    """Refuse a folder that is another BIDS dataset, the input above all."""
    makers = read_own_json(out / DESCRIPTION).get("GeneratedBy")
    if (out / DESCRIPTION).exists() and "'Name': 'frugal'" not in str(makers):
        raise InputError(
            f"{out} is a BIDS dataset that frugal did not make. Choose another --out, such as "
            f"{out / 'derivatives' / 'frugal'}."
        )


def write_description(path: Path, source: Path) -> None:
    write_json(
        path,
        {
            "Name": "frugal preprocess",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "frugal", "Version": __version__}],
            **({} if is_stand_in(source) else {"SourceDatasets": [{"URL": source.as_uri()}]}),
            # Subjects that are kept may name the source of an earlier run.
            "DatasetLinks": read_own_json(path).get("DatasetLinks", {}) | _links(source),
        },
    )
    # The user may have patterns of their own there.
    ignore = path.with_name(".bidsignore")
    lines = ignore.read_text("utf-8", "replace").splitlines() if ignore.is_file() else []
    write_text(ignore, "".join(f"{line}\n" for line in lines + [one for one in _IGNORED if one not in lines]))
