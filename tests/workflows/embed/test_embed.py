import itertools
import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from frugal_cli.geometry import spd, sphere
from frugal_cli.mri.dwi.odf_harmonics import hemisphere
from tests.io.saving import DAMAGE, IMAGE_FORMS, TABLE_FORMS
from tests.phantoms.spheres import bent_nucleus
from tests.phantoms.tensors import diffusion_signal, fibre_logs
from tests.workflows.group_studies import save_image, save_table
from tests.workflows.mean_studies import load, same_files

FIBRE = sphere.normalize(np.array([2.0, 1, 1.5]))
BVALS, BVECS = np.r_[0, np.full(50, 1000.0)], np.r_[[[0, 0, 0]], hemisphere(50)]
TURN = Rotation.from_euler("xyz", [25, -15, 30], degrees=True).as_matrix()


def grid(size, mm, turn=None):
    """An affine centred on the origin, and its voxels' positions."""
    linear = mm * (np.eye(3) if turn is None else turn)
    affine = nib.affines.from_matvec(linear, -linear @ np.full(3, (size - 1) / 2))
    return affine, nib.affines.apply_affine(affine, np.moveaxis(np.indices((size,) * 3), 0, -1))


def save_subject(folder, name, *, head=None, axes=None, bvals=BVALS, bvecs=BVECS):
    """One brain in the files of `preprocess`, with the head and the voxel axes turned."""
    head, axes = (np.eye(3) if turn is None else turn for turn in (head, axes))
    tensor = spd.exp(fibre_logs((head @ FIBRE)[None], 1.0))
    signal = 1000 * diffusion_signal(tensor, bvals, bvecs)[0]
    affine = grid(12, 4, axes)[0]
    save_image(folder / f"{name}_dwi.nii", np.tile(signal.astype(np.float32), (12, 12, 12, 1)), affine)
    np.savetxt(folder / f"{name}.bval", bvals[None])
    np.savetxt(folder / f"{name}.bvec", (bvecs @ axes * [-np.linalg.det(axes), 1, 1]).T)
    image = nib.Nifti1Image(np.tile(tensor, (12, 12, 12, 1, 1)), affine)
    image.header.set_intent(1005, (3,))
    nib.save(image, folder / f"{name}_tensor.nii")
    affine, positions = grid(30, 1, axes)
    nucleus = bent_nucleus(np.random.default_rng(0), positions @ head)
    save_image(folder / f"{name}_labels.nii", 2.99995 * nucleus, affine)
    affine, positions = grid(16, 2)
    save_image(folder / f"{name}_map.nii", positions @ head.T, affine)
    files = {column: f"{name}_{column}.nii" for column in ("dwi", "tensor", "labels")}
    return {
        "participant_id": name,
        **files,
        "bval": f"{name}.bval",
        "bvec": f"{name}.bvec",
        "from_template": f"{name}_map.nii",
    }


def save_study(folder, *subjects, without=()):
    (folder / "labels.tsv").write_text("index\tname\n3\tSNr_L\n4\tSNr_R\n5\tRN_L\n")
    return save_table(folder / "cohort.tsv", pd.DataFrame(subjects).drop(columns=list(without)))


@pytest.fixture
def run(frugal, tmp_path):
    return lambda *arguments, out="out", **options: frugal(
        "embed", *arguments, "-o", tmp_path / out, **options
    )


def values(result, name, image):
    return load(result, f"{name}/{name}_{image}.nii.gz")[load(result, "mask.nii.gz") > 0]


def degrees(first, second, **options):
    return np.degrees(sphere.angle(first, second, **options))


@pytest.fixture(scope="module")
def posed(tmp_path_factory):
    """The same brain three times: plain, with the head turned, and on oblique left-handed voxel axes."""
    folder = tmp_path_factory.mktemp("posed")
    poses = {"plain": {}, "turned": {"head": TURN}, "oblique": {"axes": TURN.T * [1, -1, 1]}}
    return save_study(folder, *(save_subject(folder, name, **pose) for name, pose in poses.items()))


@pytest.mark.parametrize("representation", ["odf", "eap"])
def test_directions_come_out_in_one_frame(run, posed, representation):
    result = run(representation, posed, "--region", "snr", html=representation == "odf")
    assert result.metrics["alignment"] == "transforms" and result.metrics["voxels"] == pytest.approx(
        85, rel=0.2
    )
    for name in ("plain", "turned", "oblique"):
        assert degrees(values(result, name, "peak"), FIBRE, axial=True).max() < 6
        assert (
            degrees(values(result, name, representation), values(result, "plain", representation)).max() < 0.5
        )
    strongest = load(result, "directions.tsv").iloc[values(result, "turned", representation)[0].argmax(), :3]
    assert degrees(strongest.to_numpy(), FIBRE, axial=True) < 15
    unaligned = run(representation, posed, "--region", "SNr_L", "--align", "none", out="none")
    assert degrees(values(unaligned, "turned", "peak"), TURN @ FIBRE, axial=True).max() < 6


def test_tensors_come_out_in_one_frame_for_shrink_fm(run, frugal, posed, tmp_path):
    result = run("tensor", posed, "--region", "3", html=True)
    mean = frugal("shrink-fm", result.out, "--estimator", "affine", "-o", tmp_path / "mean")
    tensors = load(mean, "mean.nii.gz")[load(result, "mask.nii.gz") > 0, 0]
    assert np.abs(tensors - spd.exp(fibre_logs(FIBRE[None], 1.0))).max() < 1e-8


def test_shapes_come_out_in_one_pose(run, posed):
    result = run("shape", posed, "--region", "SNr", html=True)
    unaligned = run("shape", posed, "--region", "SNr", "--align", "none", out="none")
    gaps = [
        degrees(values(one, "turned", "shape"), values(one, "plain", "shape")) for one in (result, unaligned)
    ]
    assert gaps[0] < 1.5 and gaps[1] > 10
    assert degrees(values(result, "oblique", "shape"), values(result, "plain", "shape")) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("representation", ["odf", "shape"])
def test_later_subjects_join_an_earlier_grid_and_mean(run, frugal, sample_data, tmp_path, representation):
    folder = shutil.copytree(sample_data / "midbrain", tmp_path / "data")
    whole = run(representation, folder, "--region", "SNr", "-j", 1, out="whole")
    assert same_files(whole, run(representation, folder, "--region", "SNr", "-j", 2, out="two"))
    table, update = pd.read_csv(folder / "cohort.tsv", sep="\t"), []
    for part in (table[:7], table[7:]):
        options = ["--region", "SNr"] * (representation == "shape")
        embedded = run(
            representation,
            save_table(folder / "part.tsv", part),
            "--mask",
            whole.out / "mask.nii.gz",
            *options,
        )
        mean = frugal("ifme", embedded.out, *update, "-o", tmp_path / "mean")
        update = ["--update", mean.out]
    roots = load(mean, "mean.nii.gz")
    assert np.array_equal(roots, load(frugal("ifme", whole.out, "-o", tmp_path / "once"), "mean.nii.gz"))
    density = frugal("ifme", whole.out, "--kind", "density", "-o", tmp_path / "density")
    assert load(density, "mean.nii.gz") == pytest.approx(roots**2, abs=1e-7)
    modes = frugal(
        "ipga", whole.out, "--groups", "control,patient", "--repeats", 20, "-o", tmp_path / "modes", html=True
    )
    assert modes.metrics["accuracy"] > 0.7


def test_finished_subjects_are_kept_and_a_bad_one_stops_nobody(run, tmp_path):
    cohort = save_study(tmp_path, *(save_subject(tmp_path, name) for name in "abc"))
    arguments = "odf", cohort, "--region", "SNr"
    assert [run(*arguments, *more).metrics["kept"] for more in ([], [], ["--force"], ["--order", 4])] == [
        0,
        3,
        0,
        0,
    ]
    (tmp_path / "a_dwi.nii").write_bytes((tmp_path / "a_dwi.nii").read_bytes()[:999])
    np.savetxt(tmp_path / "b.bval", BVALS[None, 1:])
    result = run(*arguments, code=1)
    assert "truncated" in result.metrics["failed"]["a"] and "50 b-values" in result.metrics["failed"]["b"]
    assert load(result, "cohort.tsv").participant_id.tolist() == ["c"]
    assert "would be overwritten" in run("odf", cohort, "--region", "SNr", out=".", code=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("image_form", "table_form"), list(zip(IMAGE_FORMS, itertools.cycle(TABLE_FORMS))))
def test_images_and_tables_as_people_save_them(run, tmp_path, image_form, table_form):
    subjects = [save_subject(tmp_path, name, head=TURN) for name in ("0506", "odd")]
    # A bvec file describes one axis order, so the DWI keeps its own.
    for column in ["labels", "from_template"] + ["dwi"] * ("axis order" not in image_form):
        image = nib.load(tmp_path / subjects[1][column])
        subjects[1][column] = IMAGE_FORMS[image_form](image.get_fdata(), image.affine, tmp_path / column).name
    cohort = TABLE_FORMS[table_form](pd.DataFrame(subjects).rename(columns=str.upper), tmp_path / "typed")
    for representation in ("odf", "shape"):
        result = run(representation, cohort, "--region", 3)
        assert values(result, "odd", representation) == pytest.approx(
            values(result, "0506", representation), abs=1e-5
        )


@pytest.mark.parametrize("fault", DAMAGE)
def test_a_damaged_image_is_named_and_the_others_go_on(run, tmp_path, fault):
    spoil, message = DAMAGE[fault]
    good = save_subject(tmp_path, "good")
    spoil(save_image(tmp_path / "bad.nii.gz", np.random.default_rng(0).uniform(0, 5, (9, 9, 9))))
    cohort = save_study(tmp_path, good | {"participant_id": "bad", "labels": "bad.nii.gz"}, good)
    result = run("shape", cohort, "--region", "SNr", code=1)
    assert message in result.metrics["failed"]["bad"] and result.metrics["subjects"] == 1


@pytest.mark.slow
def test_gradients_as_scanners_write_them(run, tmp_path):
    bvals, bvecs = np.r_[BVALS, 1000, np.full(10, 3000)], np.r_[BVECS, [[0, 0, 0]], BVECS[1:11]]
    odd = save_subject(tmp_path, "odd", bvals=bvals, bvecs=bvecs) | {"participant_id": "../=odd<"}
    stored = np.loadtxt(tmp_path / "odd.bvec").T
    stored[0] = np.nan
    np.savetxt(tmp_path / "odd.bvec", stored, "%.3f", ",")
    np.savetxt(tmp_path / "odd.bval", np.r_[5, bvals[1:]])
    cohort = save_study(tmp_path, save_subject(tmp_path, "plain"), odd, without=["from_template"])
    result = run("odf", cohort, "--region", "SNr", html=True)
    images = [nib.load(result.out / name).get_fdata() for name in load(result, "cohort.tsv").odf]
    assert (
        images[1] == pytest.approx(images[0], abs=1e-3)
        and load(result, "subjects.tsv").b_values.tolist() == [1000] * 2
    )
    assert "trace image" in result.stderr and "aligned already" in result.stderr
    assert all(".." not in name for name in result.report["outputs"])
    assert "b-values differ" in run("eap", cohort, "--region", "SNr").stderr


def test_a_bids_folder_with_two_runs_and_inherited_gradients(run, tmp_path):
    root = tmp_path / "bids"
    (scans := root / "sub-01" / "dwi").mkdir(parents=True)
    for direction, axes in (("AP", None), ("PA", TURN)):
        save_subject(tmp_path, "a", axes=axes)
        shutil.copy(tmp_path / "a_dwi.nii", scans / f"sub-01_dir-{direction}_dwi.nii")
        shutil.copy(tmp_path / "a.bvec", scans / f"sub-01_dir-{direction}_dwi.bvec")
    shutil.copy(tmp_path / "a.bval", root / "dwi.bval")
    result = run(
        "odf",
        root,
        "--mask",
        save_image(tmp_path / "m.nii", np.ones((3, 3, 3)), grid(3, 4)[0]),
        "--resolution",
        6,
    )
    assert (
        degrees(values(result, "sub-01", "peak"), FIBRE, axial=True).max() < 6
        and result.metrics["voxels"] == 8
    )
    assert load(result, "subjects.tsv").weighted_volumes[0] == 100 and "inherits" in result.stderr


def test_a_mask_on_a_subjects_own_grid_is_carried_to_the_template(run, tmp_path):
    cohort = save_study(tmp_path, save_subject(tmp_path, "a", head=TURN))
    result = run("odf", cohort, "--mask", tmp_path / "a_labels.nii")
    truth = bent_nucleus(np.random.default_rng(0), grid(16, 2)[1])
    assert (load(result, "mask.nii.gz")[truth] > 0).mean() > 0.85 and "carried" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["odf", "--region", "Putamen"], "SNr_L, SNr_R, RN_L"),
        (["shape", "--region", "RN"], "no voxel labelled 5"),
        (["shape"], "`mask`"),
        (["odf", "--shell", 2000], "one of: 1000"),
        (["odf", "--order", 5], "2, 4, 6, 8"),
        (["odf", "--resolution", 0.01], "past the limit"),
        (["shape", "--region", "SNr", "--resolution", 0.02], "past the limit"),
        (["tensor", "--align", "none"], "shrink-fm"),
    ],
)
def test_unusable_options_are_refused(run, posed, arguments, message):
    result = run(arguments[0], posed, *arguments[1:], code=2)
    assert message in result.stderr and not result.out.exists()


def test_the_first_format_of_embedding_opens_and_a_newer_one_is_refused(frugal, tmp_path):
    """The saved cohort has the square roots of the densities (1, 0) and (0, 1)."""
    from tests.workflows.test_ifme_ipga import SAVED

    folder = shutil.copytree(SAVED / "embed-format-1", tmp_path / "saved")
    result = frugal("ifme", folder, "--kind", "density", "-o", tmp_path / "out")
    assert load(result, "mean.nii.gz").ravel() == pytest.approx([0.5, 0.5])
    record = folder / "embedding.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format": 2}))
    assert "format 2" in frugal("ifme", folder, "-o", tmp_path / "out", code=2).stderr


def real_scan(real_data, name):
    return min((real_data / "bids-dwi" / name / "dwi").glob("*dwi.nii.gz"))


def save_callosum(folder):
    """A box in MNI space through the middle of the corpus callosum."""
    affine = nib.affines.from_matvec(2 * np.eye(3), [-10, -44, 0])
    return save_image(folder / "callosum.nii", np.ones((11, 38, 16)), affine)


@pytest.mark.parametrize("name", ["sub-philips", "sub-xa30"])
def test_real_peaks_follow_dipys_tensor_in_the_corpus_callosum(run, real_data, tmp_path, name):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel
    from scipy import ndimage

    image = nib.load(path := real_scan(real_data, name))
    bvals, bvecs = (np.loadtxt(str(path).replace("nii.gz", ending)) for ending in ("bval", "bvec"))
    data, axes = image.get_fdata(), image.affine[:3, :3] / image.header.get_zooms()[:3]
    world = axes @ (bvecs * [[-np.sign(np.linalg.det(axes))], [1], [1]])
    weighted = data[..., bvals > 0].mean(axis=-1)
    head = weighted > weighted.mean()
    offsets = (np.moveaxis(np.indices(head.shape), 0, -1) - ndimage.center_of_mass(head)) @ image.affine[
        :3, :3
    ].T
    middle = head & (np.abs(offsets) < [10, 50, 45]).all(axis=-1)
    fit = TensorModel(gradient_table(bvals, bvecs=sphere.normalize(world.T))).fit(data, mask=middle)
    # The callosum is the largest body of anisotropic tissue near the midline.
    parts = ndimage.label(fit.fa > 0.55)[0]
    callosum = parts == np.bincount(parts[parts > 0]).argmax()
    cohort = save_table(tmp_path / "one.tsv", pd.DataFrame({"participant_id": [name], "dwi": [path]}))
    result = run("odf", cohort, "--mask", save_image(tmp_path / "cc.nii", 1.0 * callosum, image.affine))
    principal = fit.evecs[callosum][..., 0]
    stored = load(result, "directions.tsv").to_numpy()[values(result, name, "odf").argmax(axis=1)]
    errors = [
        np.median(degrees(found, principal, axial=True)) for found in (values(result, name, "peak"), stored)
    ]
    print(name, callosum.sum(), errors, np.median(np.abs(principal[:, 0])))
    assert (
        callosum.sum() > 100 and np.median(np.abs(principal[:, 0])) > 0.8 and errors[0] < 8 and errors[1] < 10
    )


@pytest.mark.slow
@pytest.mark.parametrize("with_t1w", [True, False])
def test_raw_scans_of_two_people_meet_in_the_template(run, real_data, tmp_path, with_t1w):
    names, source = ["sub-philips", "sub-xa30"], real_data / "bids-dwi"
    if not with_t1w:
        scans = [real_scan(real_data, name) for name in names]
        source = save_table(tmp_path / "raw.tsv", pd.DataFrame({"participant_id": names, "dwi": scans}))
    result = run("odf", source, "--mask", save_callosum(tmp_path), "-j", 1 if with_t1w else 2)
    anisotropy = np.min(
        [values(result, name, "gfa") / values(result, name, "gfa").max() for name in names], axis=0
    )
    first, second = (
        values(result, name, "peak")[anisotropy > np.quantile(anisotropy, 0.9)] for name in names
    )
    print(np.median(degrees(first, second, axial=True)), np.median(np.abs(first[:, 0])))
    assert result.metrics["alignment"] == "registration" and "b-values differ" in result.stderr
    assert np.median(degrees(first, second, axial=True)) < 15 and np.median(np.abs(first[:, 0])) > 0.9


def test_a_b0_that_overflowed_is_repaired(run, tmp_path):
    subjects = [save_subject(tmp_path, name) for name in ("clean", "wrapped")]
    for name in ("clean", "wrapped"):
        image = nib.load(tmp_path / f"{name}_dwi.nii", mmap=False)
        data = np.rint(image.get_fdata() * np.linspace(28, 38, 12)[:, None, None, None]).astype(np.uint16)
        nib.save(
            nib.Nifti1Image(data.view("i2") if name == "wrapped" else data, image.affine),
            image.get_filename(),
        )
    result = run("odf", save_study(tmp_path, *subjects), "--region", "snr")
    assert result.report["warning_codes"].count("overflow") == 1
    assert np.array_equal(values(result, "wrapped", "odf"), values(result, "clean", "odf"))
