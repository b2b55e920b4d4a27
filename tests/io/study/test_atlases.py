import sys
from types import SimpleNamespace

import numpy as np
import pytest

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.transforms import read_coordinate_map, write_coordinate_map
from frugal_cli.io.study.atlases import read_atlas
from frugal_cli.io.study.template_tissues import template_file
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from tests.mri.perturbations import rigid

GRID = Grid((21, 5, 5), rigid((0, 0, 0), (-20, -4, -4)) @ np.diag([2.0, 2, 2, 1]))
POINTS = np.array([[-16.0, 0, 0], [16, 0, 0], [-4, 0, 0], [4, 0, 0], [-10, 0, 0], [0, 90, 0]])


def probabilities():
    maps = np.zeros((*GRID.shape, 2), np.float32)
    maps[[2, 18], ..., 0], maps[[8, 12], ..., 1] = 0.9, 0.6
    maps[5] = 0.25, 0.2
    return maps


@pytest.fixture
def fetch(monkeypatch, tmp_path):
    """Empty caches, and a stand-in for nilearn's download."""
    for name in ("NILEARN_DATA", "NILEARN_SHARED_DATA", "HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "empty"))
    datasets = SimpleNamespace()
    monkeypatch.setitem(sys.modules, "nilearn", SimpleNamespace(datasets=datasets))
    return datasets


def test_with_no_network_the_error_says_how_to_fill_the_cache(fetch):
    def offline(**_):
        raise ConnectionError

    fetch.fetch_atlas_pauli_2017 = offline
    with pytest.raises(InputError, match=r"fetch_atlas_pauli_2017.*NILEARN_DATA.*--no-atlas"):
        read_atlas(None)


def test_a_downloaded_atlas_is_split_by_side_and_then_found_in_the_cache(fetch, tmp_path):
    def download(**_):
        path = tmp_path / "empty/pauli_2017/pauli_2017_prob.nii.gz"
        write_image(path, probabilities(), GRID)
        path.with_name("labels.txt").write_text("0  Pu\n1  Ca\n")
        del fetch.fetch_atlas_pauli_2017
        return SimpleNamespace(maps=str(path))

    fetch.fetch_atlas_pauli_2017 = download
    for _ in range(2):
        atlas, _ = read_atlas(None)
        assert [atlas.names.get(label) for label in atlas.at(POINTS[:4])] == ["Pu_L", "Pu_R", "Ca_L", "Ca_R"]


@pytest.mark.parametrize("scale", [1, 100])
def test_probabilities_count_together_and_the_likeliest_wins(tmp_path, scale):
    write_image(tmp_path / "a.nii", probabilities() * scale, GRID)
    (tmp_path / "a.tsv").write_text("index\tname\n1\tone\n2\ttwo\n")
    atlas, _ = read_atlas(tmp_path / "a.nii")
    assert atlas.at(POINTS).tolist() == [1, 2, 3, 4, 1, 0]
    assert atlas.names[3] == "two_L"


def test_labels_are_rounded_and_kept_but_must_be_in_mni_space(tmp_path):
    labels = np.where(probabilities()[..., 0] > 0.5, 2.99995, np.nan)
    write_image(tmp_path / "a.nii", labels, GRID)
    atlas, _ = read_atlas(tmp_path / "a.nii")
    assert atlas.at(POINTS).tolist() == [3, 3, 0, 0, 0, 0] and atlas.names == {3: "structure_3"}
    write_image(tmp_path / "a.nii", labels, Grid(GRID.shape, rigid((0, 0, 0), (90, 120, 90)) @ GRID.affine))
    with pytest.raises(InputError, match="MNI152"):
        read_atlas(tmp_path / "a.nii")


@pytest.mark.slow
@pytest.mark.parametrize("moved", [False, True])
def test_the_template_is_where_nilearn_says(monkeypatch, moved):
    from nilearn import datasets

    if moved:
        monkeypatch.setattr("pathlib.Path.is_file", lambda path: False)
    assert template_file("t1").samefile(datasets.MNI152_FILE_PATH)
    assert template_file("gm").samefile(datasets.GM_MNI152_FILE_PATH)
    assert template_file("wm").samefile(datasets.WM_MNI152_FILE_PATH)


def test_coordinate_maps_survive_a_round_trip_and_other_images_are_refused(tmp_path):
    coordinates = (GRID.to_world(np.moveaxis(np.indices(GRID.shape), 0, -1)) + 3.3).astype(np.float32)
    write_coordinate_map(tmp_path / "m.nii.gz", CoordinateMap(GRID, coordinates))
    assert np.array_equal(read_coordinate_map(tmp_path / "m.nii.gz").coordinates, coordinates)
    write_image(tmp_path / "warp.nii", coordinates[..., None, :], GRID, intent=1007)
    with pytest.raises(InputError, match="not displacements"):
        read_coordinate_map(tmp_path / "warp.nii")
