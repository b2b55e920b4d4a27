"""Files for the tests of permtest and online-stats."""

import nibabel as nib
import numpy as np
import pandas as pd

AFFINE = np.diag([2.0, 2.0, 3.0, 1.0])


def people(first, second, **columns):
    count = first + second
    ids = [f"sub-{number:02}" for number in range(count)]
    age = np.random.default_rng(9).normal(60, 8, count).round(1)
    return pd.DataFrame(
        {"participant_id": ids, "group": ["a"] * first + ["b"] * second, "age": age, **columns}
    )


def save_table(path, frame):
    frame.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def save_image(path, data, affine=AFFINE):
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


def save_stack(folder, kind, values, table):
    """A command's input arguments for `values` (subjects, 4, 3, 2), stored as one kind of stack."""
    folder.mkdir(exist_ok=True)
    flat, ids = values.reshape(len(values), -1), list(table.participant_id)
    listed = ["--participants", save_table(folder / "people.tsv", table)]
    if kind == "npy":
        np.save(folder / "stack.npy", values)
        return [folder / "stack.npy", *listed]
    if kind == "4d":
        return [save_image(folder / "stack.nii.gz", np.moveaxis(values, 0, -1)), *listed]
    if kind == "wide":
        measures = pd.DataFrame(flat, index=table.index).add_prefix("region ")
        return [
            save_table(folder / "wide.tsv", pd.concat([table[["participant_id"]], measures], axis=1)),
            *listed,
        ]
    if kind == "long":
        subject, tract, node = np.indices((len(values), 4, 6)).reshape(3, -1)
        long = {"subjectID": np.array(ids)[subject], "tractID": tract, "nodeID": node, "fa": flat.ravel()}
        return [save_table(folder / "long.tsv", pd.DataFrame(long)), *listed]
    names = [f"{name}.gii" if kind == "surface" else f"{name}.nii" for name in ids]
    for name, volume in zip(names, values, strict=True):
        if kind == "surface":
            nib.save(
                nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.float32(volume.ravel()))]), folder / name
            )
        else:
            save_image(folder / name, volume)
    return [save_table(folder / "cohort.tsv", table.assign(fa=names)), "--feature", "fa"]


KINDS = ("npy", "4d", "cohort", "wide", "long", "surface")


def read_map(out, name):
    """A result of any kind, flat."""
    (path,) = (one for one in out.glob(f"{name}.*") if ".func" not in one.suffixes)
    if path.suffix == ".tsv":
        return pd.read_csv(path, sep="\t")[name].to_numpy()
    if path.suffix == ".gii":
        return nib.load(path).agg_data()
    return (np.load(path) if path.suffix == ".npy" else nib.load(path).get_fdata()).ravel()


def volumes(count, seed=0):
    """Values that float32 and a table both hold exactly."""
    return np.round(np.random.default_rng(seed).normal(size=(count, 4, 3, 2)) * 4096) / 4096
