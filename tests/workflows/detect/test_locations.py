import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import datasets
from sklearn.utils import Bunch

from frugal_cli.anomaly.locations import Locator
from frugal_cli.io.formats.transforms import write_coordinate_map
from frugal_cli.io.study.template_tissues import read_template_tissues
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.grid import Grid
from tests.anomaly.spatial.building import scan_of
from tests.cohorts import read, save, write

# The left centrum semiovale and the right putamen.
WHITE, GREY = (-26, -10, 36), (26, 6, -4)
MNI = ["mni_x", "mni_y", "mni_z"]


@pytest.fixture(scope="module")
def study(frugal, tmp_path_factory):
    folder, brain = tmp_path_factory.mktemp("mni"), datasets.load_mni152_brain_mask().slicer[::4, ::4, ::4]
    mask = brain.get_fdata() > 0
    world = nib.affines.apply_affine(brain.affine, np.moveaxis(np.indices(mask.shape), 0, -1))
    rng = np.random.default_rng(0)
    control, patient = (rng.normal(100, spread, mask.shape) * mask for spread in (3, 0.5))
    for centre, radius in ((WHITE, 8), (GREY, 5)):
        distance = np.linalg.norm(world - centre, axis=-1)
        patient = np.where(distance <= radius, 300 - 10 * distance, patient)
    write(folder / "c.tsv", {"participant_id": ["c"], "t1w": save(folder / "c.nii", control, brain.affine)})
    frugal("fit-reference", folder / "c.tsv", "--model", "gmm", "--components", 1, "-o", folder / "model")
    halves = nib.Nifti1Image((mask * (1 + (world[..., 2] > 20))).astype(np.int16), brain.affine)
    return Bunch(folder=folder, patient=patient, affine=brain.affine, world=world, halves=halves)


@pytest.fixture
def detect(frugal, study, tmp_path):
    def run(*options, affine=None, code=0, **columns):
        t1w = save(tmp_path / "p.nii", study.patient, study.affine if affine is None else affine)
        table = write(tmp_path / "p.tsv", {"participant_id": ["p"], "t1w": t1w, **columns})
        result = frugal("detect", study.folder / "model", table, *options, "-o", tmp_path / "maps", code=code)
        return result.stderr if code else read(result.out / "clusters.tsv")[:2]

    return run


def test_a_scan_in_mni_space_has_sides_tissues_and_coordinates(detect):
    clusters = detect()
    assert list(clusters.side + " " + clusters.tissue) == ["left white matter", "right grey matter"]
    np.testing.assert_allclose(clusters[MNI], [WHITE, GREY], atol=2)
    assert list(clusters.place) == ["left frontal white matter", "right putamen"]


@pytest.mark.parametrize(("scale", "shift"), [(1, 15), (0.9, 0)])
def test_a_scan_in_its_own_space_has_them_only_through_a_warp(detect, study, tmp_path, scale, shift):
    affine = nib.affines.from_matvec(scale * np.eye(3), [shift, 0, 0]) @ study.affine
    assert detect(affine=affine)[["side", "tissue", "place", *MNI]].isna().all(axis=None)
    for offset, name in ((0, "warp.nii.gz"), (60, "failed.nii.gz")):
        warp = CoordinateMap(Grid(study.patient.shape, affine), (study.world + offset).astype(np.float32))
        write_coordinate_map(tmp_path / name, warp)
    np.testing.assert_allclose(detect(affine=affine, to_template="warp.nii.gz")[MNI], [WHITE, GREY], atol=2)
    for useless in ("failed.nii.gz", "missing.nii.gz"):
        assert detect(affine=affine, to_template=useless)[MNI].isna().all(axis=None)


def test_names_come_from_files_and_from_nilearn(detect, study, tmp_path, monkeypatch):
    nib.save(study.halves, tmp_path / "halves.nii.gz")
    write(tmp_path / "halves.tsv", {"index": [1, 2], "name": ["lower", "upper"]})
    lut = pd.DataFrame({"index": [0, 2], "name": ["Background", "Top"]})
    monkeypatch.setattr(
        datasets,
        "fetch_atlas_aal",
        lambda version, verbose: {"3v2": Bunch(maps=study.halves, lut=lut)}[version],
    )
    assert detect().atlas_region.isna().all()
    assert list(detect("--atlas", f"{tmp_path / 'halves.nii.gz'},aal").atlas_region) == [
        "upper; Top",
        "lower",
    ]


def test_an_atlas_that_cannot_be_had_is_refused(detect, monkeypatch):
    def offline(verbose):
        raise ConnectionError

    monkeypatch.setattr(datasets, "fetch_atlas_aal", offline)
    assert "nilearn_data" in detect("--atlas", "aal", code=2)
    assert "harvard-oxford" in detect("--atlas", "harvard", code=2)


def test_a_finding_in_pieces_goes_by_the_piece_at_its_peak(study):
    grid, pieces = Grid(study.patient.shape, study.affine), (study.patient > 200).ravel(order="F")
    indices = np.flatnonzero(study.patient.ravel(order="F"))
    values = study.patient.ravel(order="F")[indices]
    locator = Locator.of(scan_of(grid, indices, values[None]), None, read_template_tissues)
    peak = np.flatnonzero(pieces[indices])[-1:]
    columns = locator.columns(pieces[indices], peak, [])
    assert (columns["side"], columns["tissue"]) == (["left"], ["white matter"])
