"""Where fMRIPrep, sMRIPrep, QSIPrep and FreeSurfer leave what frugal can start from.

fMRIPrep, sMRIPrep and QSIPrep write BIDS derivatives, in which a corrected scan is `desc-preproc`:

    sub-X/[ses-Y/]anat/sub-X[_ses-Y][_space-ACPC]_desc-preproc_T1w.nii.gz, and _desc-brain_mask.nii.gz
    sub-X/[ses-Y/]dwi/sub-X[_ses-Y]_space-ACPC_desc-preproc_dwi.nii.gz, and .bval, .bvec and .b

QSIPrep wrote `space-T1w` before its release 1.0. FreeSurfer has a folder for each scan, with mri/orig.mgz
and, on the same grid, mri/aseg.mgz.
"""

import os
from pathlib import Path

from frugal_cli.io.study.bids_files import entities
from frugal_cli.mri.anat.nomenclature import NAMES
from frugal_cli.runtime.errors import listing
from frugal_cli.runtime.files import read_own_json
from frugal_cli.runtime.messages import warn

QSIPREP = "QSIPrep"
ORIG, ASEG = "orig.mgz", "aseg.mgz"
_SPELLINGS = {name.casefold(): name for name in ("fMRIPrep", "sMRIPrep", QSIPREP)}
_OWN_SPACES = (None, "T1w", "ACPC")
ASEG_NAMES = {number: name for number, name in NAMES.items() if number < 1000} | {
    **{30: "Left-vessel", 62: "Right-vessel", 31: "Left-choroid-plexus", 63: "Right-choroid-plexus"},
    **{72: "5th-Ventricle", 77: "WM-hypointensities", 80: "non-WM-hypointensities", 85: "Optic-Chiasm"},
    **{251: "CC_Posterior", 252: "CC_Mid_Posterior", 253: "CC_Central", 254: "CC_Mid_Anterior"},
    255: "CC_Anterior",
}


def pipeline_of(image: Path | None) -> str | None:
    """The pipeline that made an image, by its name and the dataset it lies in. None for a raw scan."""
    if image and image.name == ORIG:
        return "FreeSurfer"
    if image is None or entities(image).get("desc") != "preproc":
        return None
    for folder in image.parents[:4]:
        description = read_own_json(folder / "dataset_description.json")
        # The second is the field of BIDS before 1.4.
        makers = description.get("GeneratedBy") or [description.get("PipelineDescription")]
        if isinstance(makers, list) and isinstance(makers[0], dict) and (name := makers[0].get("Name")):
            return _SPELLINGS.get(str(name).casefold(), str(name))
    return "another pipeline"


def in_own_space(images: list[Path]) -> list[Path]:
    """Without the copies that were warped to a template, unless there is nothing else."""
    return [path for path in images if entities(path).get("space") in _OWN_SPACES] or images


def brain_mask_of(t1w: Path | None) -> Path | None:
    if t1w is None or "_desc-preproc_T1w." not in t1w.name:
        return None
    mask = t1w.with_name(t1w.name.replace("_desc-preproc_T1w.", "_desc-brain_mask."))
    return mask if os.path.lexists(mask) else None


def participants_table(root: Path) -> Path:
    """These pipelines do not copy it, so it is that of the study in whose derivatives/ they wrote."""
    studies = [folder.parent for folder in root.parents[:3] if folder.name == "derivatives"]
    tables = [folder / "participants.tsv" for folder in (root, *studies)]
    return next(filter(os.path.lexists, tables), tables[0])


def freesurfer_folders(root: Path) -> list[Path]:
    """Each scan's folder, in a SUBJECTS_DIR or as `root` itself."""
    folders = [path.parent for place in ("mri", "*/mri") for path in sorted(root.glob(place))]
    folders = [folder for folder in folders if not folder.name.startswith(("fsaverage", "cvs_avg35"))]
    if not any(os.path.lexists(folder / "mri" / ORIG) for folder in folders):
        return []
    # The longitudinal stream adds a template of each person, and each scan again, resampled onto that.
    if again := [one for one in folders if ".long." in one.name or (one / "base-tps").exists()]:
        if len(again) == len(folders):
            return folders
        names = listing(folder.name for folder in again)
        warn("subjects-left-out", f"Left out, as FreeSurfer's longitudinal copies of other scans: {names}.")
    return [folder for folder in folders if folder not in again]
