"""CIFTI, GIFTI and MATLAB stacks, and masks on surfaces, against SciPy's t."""

import h5py
import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray, GiftiMetaData
from scipy import sparse, stats
from scipy.io import savemat

from frugal_cli.io.formats.matlab import read_matlab
from frugal_cli.io.stacks.stack import open_stack
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import collect_warnings
from tests.io.stacks.loading import load

DATA = np.random.default_rng(0).normal(size=(8, 12)).astype(np.float32)
IDS = [f"sub-{number}" for number in range(8)]
T = stats.ttest_ind(DATA[:4], DATA[4:], equal_var=False).statistic
SHUFFLED = [5, 0, 7, 2, 1, 6, 3, 4]
INSIDE = np.arange(12) >= 3
DENSE = cifti2.BrainModelAxis.from_surface(
    np.arange(1, 9), 10, "cortex_left"
) + cifti2.BrainModelAxis.from_mask(np.ones((2, 2, 1), bool), "thalamus_left", np.diag([2, 2, 2, 1]))
PARCELS = cifti2.ParcelsAxis.from_brain_models([(f"p{i}", DENSE[i : i + 1]) for i in range(12)])
LEFT = {"AnatomicalStructurePrimary": "CortexLeft"}


def listing(folder, files=None):
    rows = [f"{name},{'ab'[i // 4]},{files[i] if files else ''}" for i, name in enumerate(IDS)]
    (folder / "table.csv").write_text("\n".join(["participant_id,group,fc", *rows]))
    return folder / "table.csv"


def save_cifti(path, values, axis, names=("map",)):
    cifti2.Cifti2Image(np.atleast_2d(values).astype("f4"), (cifti2.ScalarAxis(names), axis)).to_filename(path)
    return path


def save_gifti(path, maps, names=None, structure=LEFT):
    arrays = [
        GiftiDataArray(np.float32(row), meta={"Name": names[i]} if names else None)
        for i, row in enumerate(maps)
    ]
    nib.GiftiImage(darrays=arrays, meta=GiftiMetaData(structure)).to_filename(path)
    return path


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            is_text = values.dtype.kind == "U"
            stored = values.view("u4").reshape(len(values), -1).astype("u2") if is_text else values
            file.create_dataset(name, data=stored.T).attrs["MATLAB_class"] = np.bytes_(
                "char" if is_text else "double"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize(("axis", "suffix"), [(DENSE, ".dscalar.nii"), (PARCELS, ".pscalar.nii")])
def test_cifti_maps_are_matched_by_name_masked_and_written_as_cifti(frugal, tmp_path, axis, suffix):
    stack = save_cifti(
        tmp_path / f"all{suffix}", DATA[SHUFFLED], axis, [f"{IDS[i]}_myelin" for i in SHUFFLED]
    )
    mask = save_cifti(tmp_path / f"mask{suffix}", INSIDE, axis)
    result = frugal(
        "permtest",
        stack,
        "--participants",
        listing(tmp_path),
        "--mask",
        mask,
        "-o",
        tmp_path / "out",
        html=True,
    )
    stat = nib.load(result.out / f"stat{suffix}")
    assert stat.header.get_axis(1) == axis and stat.nifti_header["intent_code"] == (
        3006 if axis is DENSE else 3008
    )
    np.testing.assert_allclose(stat.get_fdata()[0], T * INSIDE, atol=1e-5)
    assert (nib.load(result.out / f"p{suffix}").get_fdata()[0, :3] == 1).all()
    assert ("THALAMUS_LEFT" if axis is DENSE else "p11") in (result.out / "peaks.tsv").read_text()


@pytest.mark.parametrize(("axis", "suffix"), [(DENSE, ".dscalar.nii"), (PARCELS, ".pscalar.nii")])
def test_a_cifti_cohort_in_two_orders_is_updated(frugal, tmp_path, axis, suffix):
    orders = [np.roll(np.arange(12), 4 * (i % 2)) for i in range(8)]
    files = [
        save_cifti(tmp_path / f"{i}{suffix}", DATA[i, order], axis[order]).name
        for i, order in enumerate(orders)
    ]
    header, *rows = listing(tmp_path, files).read_text().split()
    for name, part, more in (("a", rows[:3], []), ("b", rows[3:], ["--update", tmp_path / "a"])):
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *part]))
        frugal("online-stats", tmp_path / f"{name}.csv", "--feature", "fc", *more, "-o", tmp_path / name)
    np.testing.assert_allclose(
        nib.load(tmp_path / f"b/mean{suffix}").get_fdata()[0], DATA.mean(axis=0), atol=1e-6
    )


def test_cifti_connectivity_is_matched_by_parcel(frugal, tmp_path):
    matrices = DATA[:, :, None] * DATA[:, None]
    for i, matrix in enumerate(matrices):
        order = np.roll(np.arange(12), i)
        cifti2.Cifti2Image(matrix[np.ix_(order, order)], (PARCELS[order],) * 2).to_filename(
            tmp_path / f"{i}.pconn.nii"
        )
    table = listing(tmp_path, [f"{i}.pconn.nii" for i in range(8)])
    result = frugal("online-stats", table, "--feature", "fc", "-o", tmp_path / "out")
    np.testing.assert_allclose(
        nib.load(result.out / "mean.pconn.nii").get_fdata(), matrices.mean(axis=0), atol=1e-6
    )


@pytest.mark.parametrize("name", ["mask.shape.gii", "lh.cortex.label", "mask.mgh", "mask.npy"])
def test_gifti_with_an_array_per_subject_and_a_mask(frugal, tmp_path, name):
    stack = save_gifti(tmp_path / "all.func.gii", DATA[SHUFFLED], [f"/data/{IDS[i]}.gii" for i in SHUFFLED])
    save_gifti(tmp_path / "mask.shape.gii", [0.98 * INSIDE + 0.01])
    (tmp_path / "lh.cortex.label").write_text(
        "#!ascii label\n9\n" + "".join(f"{i} 0 0 0 0\n" for i in range(3, 12))
    )
    nib.MGHImage(np.float32(INSIDE)[:, None, None], np.eye(4)).to_filename(tmp_path / "mask.mgh")
    np.save(tmp_path / "mask.npy", INSIDE)
    result = frugal(
        "permtest",
        stack,
        "--participants",
        listing(tmp_path),
        "--mask",
        tmp_path / name,
        "-o",
        tmp_path / "out",
    )
    stat = nib.load(result.out / "stat.gii")
    np.testing.assert_allclose(stat.agg_data(), T * INSIDE, atol=1e-5)
    assert dict(stat.meta) == LEFT and result.metrics["sites"] == 9
    peak = (result.out / "peaks.tsv").read_text().split("\n")[1].split("\t")[0]
    assert int(peak) == np.abs(T * INSIDE).argmax()


def test_the_other_hemisphere_is_refused(tmp_path):
    right = save_gifti(tmp_path / "r.gii", [INSIDE], structure={"AnatomicalStructurePrimary": "CortexRight"})
    with pytest.raises(InputError, match="one hemisphere"):
        open_stack(save_gifti(tmp_path / "all.gii", DATA), mask=right)
    files = [save_gifti(tmp_path / f"{i}.gii", DATA[i : i + 1]).name for i in range(7)] + ["r.gii"]
    with pytest.raises(InputError, match="one hemisphere"):
        load(open_stack(listing(tmp_path, files), features=["fc"]))


def test_a_fitted_mesh_keeps_its_structure_and_frame(frugal, tmp_path, sample_data):
    mesh = nib.load(sample_data / "surfaces/sphere.surf.gii")
    metadata = LEFT | {"GeometricType": "Spherical", "VolGeomC_R": "1.5"}
    mesh.darrays[0].meta, mesh.darrays[0].coordsys = (
        GiftiMetaData(metadata),
        GiftiCoordSystem(1, 3, np.diag([2.0, 2, 2, 1])),
    )
    mesh.to_filename(tmp_path / "in.surf.gii")
    result = frugal("spharm", tmp_path / "in.surf.gii", "--degree", 2, "-o", tmp_path / "out")
    points = nib.load(result.out / "fitted.gii").darrays[0]
    assert dict(points.meta) == metadata and (points.coordsys.xformspace, points.coordsys.xform[0, 0]) == (
        3,
        2,
    )


@pytest.mark.parametrize("save", [savemat, save_73])
@pytest.mark.parametrize("shape", [(12,), (3, 4), (2, 2, 3)])
@pytest.mark.parametrize("last", [False, True])
def test_a_matlab_stack_with_subjects_first_or_last(tmp_path, save, shape, last):
    truth = DATA.reshape(8, *shape)
    save(tmp_path / "a.mat", {"TR": np.ones((1, 1)), "fc": np.moveaxis(truth, 0, -1) if last else truth})
    np.testing.assert_array_equal(load(open_stack(tmp_path / "a.mat", participants=listing(tmp_path))), truth)


@pytest.mark.parametrize("save", [savemat, save_73])
@pytest.mark.parametrize("kind", [str, float])
def test_matlab_ids_in_a_char_matrix_or_as_numbers(tmp_path, save, kind):
    ids, notes = np.arange(96, 104), np.array(list("stuvwxyz"))
    (table := tmp_path / "p.csv").write_text("\n".join(["participant_id", *map(str, ids)]))
    stored = np.char.ljust(ids.astype("U3"), 3) if kind is str else 1.0 * ids
    save(tmp_path / "a.mat", {"fc": DATA[SHUFFLED], "subjectIDs": stored[SHUFFLED], "notes": notes})
    assert open_stack(tmp_path / "a.mat", participants=table).ids == list(map(str, ids[SHUFFLED]))
    save(tmp_path / "a.mat", {"fc": DATA, "one": notes, "other": notes})
    with collect_warnings() as warnings:
        open_stack(tmp_path / "a.mat", participants=table)
    assert [one.code for one in warnings] == ["matched-by-order"]


def test_matlab_variables_cells_and_names(tmp_path):
    cells = np.empty(8, object)
    cells[:] = list(DATA.reshape(8, 3, 4)[SHUFFLED])
    savemat(tmp_path / "a.mat", {"study": {"fc": cells, "sc": cells, "who": np.array(IDS, object)[SHUFFLED]}})
    with pytest.raises(InputError, match=r"study.fc \(3×4×8\).*--feature"):
        open_stack(tmp_path / "a.mat")
    stack = open_stack(tmp_path / "a.mat", features=["fc"], participants=listing(tmp_path))
    np.testing.assert_array_equal(load(stack)[np.argsort(stack.ids)].reshape(8, 12), DATA)


def test_cells_text_and_sparse_matrices_in_matlab_73(tmp_path):
    save_73(tmp_path / "a.mat", {})
    matrix = sparse.csc_array(np.triu(DATA[:3, :4]))
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        for name in ("left", "right"):
            text = file.create_dataset(f"#refs#/{name}", data=np.uint16([[ord(letter)] for letter in name]))
            text.attrs["MATLAB_class"] = np.bytes_("char")
        file["rois"] = np.array([[text.ref for text in file["#refs#"].values()]], h5py.ref_dtype)
        group = file.create_group("s/W")
        group.attrs["MATLAB_sparse"] = 3
        group.update({"data": matrix.data, "ir": np.uint64(matrix.indices), "jc": np.uint64(matrix.indptr)})
    found = read_matlab(tmp_path / "a.mat")
    np.testing.assert_array_equal(found.array("W"), matrix.toarray())
    assert found.names(2) == ["left", "right"]


def test_a_matlab_file_per_subject_is_matched_by_its_labels(tmp_path):
    matrices, names = np.float64(DATA[:, :, None] * DATA[:, None]), np.array(list("abcdefghijkl"), object)
    for i, matrix in enumerate(matrices):
        order = np.roll(np.arange(12), i)
        savemat(
            tmp_path / f"{i}.mat", {"W": sparse.csc_array(matrix[np.ix_(order, order)]), "rois": names[order]}
        )
    stack = open_stack(listing(tmp_path, [f"{i}.mat" for i in range(8)]), features=["fc"])
    np.testing.assert_array_equal(load(stack), matrices)


@pytest.mark.parametrize("name", ["a.mat", "b.mat", "c.dscalar.nii"])
def test_a_truncated_file_is_named(tmp_path, name):
    savemat(tmp_path / "a.mat", {"fc": DATA})
    save_73(tmp_path / "b.mat", {"fc": DATA})
    save_cifti(tmp_path / "c.dscalar.nii", DATA, DENSE, IDS)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(InputError, match=rf"{name} is.* truncated"):
        load(open_stack(tmp_path / name))
