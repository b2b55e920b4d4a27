"""Files for the tests of shrink-fm, ifme, ipga and embed, written without frugal's own writers."""

import nibabel as nib
import numpy as np
import pandas as pd

from tests.workflows.group_studies import AFFINE, save_image, save_table

ORDERS = {"fsl": "xx xy xz yy yz zz", "mrtrix": "xx yy zz xy xz yz", "dipy": "xx xy yy xz yz zz"}


def six(matrices, order):
    return np.stack([matrices[..., "xyz".index(a), "xyz".index(b)] for a, b in ORDERS[order].split()], -1)


def ids(count):
    return [f"sub-{number:02}" for number in range(count)]


def save_cohort(folder, images, column="tensor", **columns):
    """`images` are arrays, nibabel images, or the names of files already there."""
    names = [image if isinstance(image, str) else f"{column}{row}.nii" for row, image in enumerate(images)]
    for name, image in zip(names, images, strict=True):
        if not isinstance(image, str):
            nib.save(
                nib.Nifti1Image(image, AFFINE) if isinstance(image, np.ndarray) else image, folder / name
            )
    return save_table(
        folder / "cohort.tsv", pd.DataFrame({"participant_id": ids(len(names)), column: names, **columns})
    )


def save_mask(folder, values):
    return save_image(folder / "mask.nii", values.astype(np.float32))


def save_array(folder, values, name="stack.npy"):
    np.save(folder / name, values)
    return folder / name


def save_groups(folder, groups, **columns):
    return save_table(
        folder / "people.tsv",
        pd.DataFrame({"participant_id": ids(len(groups)), "group": list(groups), **columns}),
    )


def load(result, name):
    path = result.out / name
    if path.suffix == ".tsv":
        return pd.read_csv(path, sep="\t")
    return np.load(path) if path.suffix == ".npy" else nib.load(path).get_fdata()


def same_files(first, second):
    """Whether two runs wrote the same bytes, reports apart."""
    page = ("report.html", "citations.bib")
    ours, theirs = (
        {name: (run.out / name).read_bytes() for name in run.report["outputs"] if name not in page}
        for run in (first, second)
    )
    return ours == theirs
