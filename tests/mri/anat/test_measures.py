import numpy as np
import pytest
from scipy import ndimage, optimize

from frugal_cli.mri.anat.measures import HEAD_SIZE, Voxels, measure_brain
from frugal_cli.mri.anat.nomenclature import NAMES, PLACES, split_side

SHAPE = (20, 14, 12)


def blocks(left=1, right=2):
    labels = np.zeros(SHAPE, np.int16)
    labels[1:9, 2:12, 2:10], labels[11:17, 2:12, 2:10] = left, right
    return labels


def measure(images, names=None, **features):
    voxels = Voxels(np.arange(np.prod(SHAPE)), {name: one.ravel() for name, one in features.items()}, 2.0)
    return measure_brain(voxels, images, names or {}, 1.5e6)


def test_volumes_averages_and_asymmetry_have_their_closed_forms():
    labels = blocks()
    found = measure({"labels": labels}, {1: "Pu_L", 2: "Pu_R", 3: "gone"}, fa=np.where(labels == 1, 0.3, 0.2))
    assert found == pytest.approx(
        {
            HEAD_SIZE: 1.5e6,
            **{("Pu_L", "volume_mm3"): 1280, ("Pu_R", "volume_mm3"): 960, ("gone", "volume_mm3"): 0},
            **{("Pu_L", "fa"): 0.3, ("Pu_R", "fa"): 0.2},
            **{("Pu", "asymmetry_volume"): 100 * 320 / 1120, ("Pu", "asymmetry_fa"): 40},
        }
    )


def test_the_average_solves_hubers_equations_with_less_weight_at_the_border():
    labels, rng = blocks(), np.random.default_rng(0)
    values, inside = 5 + rng.standard_t(3, SHAPE) + 9 * (rng.random(SHAPE) < 0.1), labels == 1
    faces = ndimage.convolve(1 - inside, ndimage.generate_binary_structure(3, 1).astype(int))
    weights, own = 0.5 ** faces[inside], values[inside]

    def equations(estimate):
        clipped = np.clip(own - estimate[0], -estimate[1], estimate[1])
        return weights @ clipped, 1.88 * np.average(np.abs(clipped), weights=weights) - estimate[1]

    expected = optimize.fsolve(equations, (5, 2))[0]
    assert measure({"labels": labels}, md=values)["1", "md"] == pytest.approx(expected, abs=0.01)


def test_csf_along_one_face_hardly_moves_a_nucleus():
    labels, md = blocks(), np.random.default_rng(0).normal(0.7e-3, 0.04e-3, SHAPE)
    md[1] = 2.5e-3
    assert md[labels == 1].mean() > 0.9e-3
    assert measure({"labels": labels}, md=md)["1", "md"] == pytest.approx(0.7e-3, rel=0.015)


def test_a_feature_that_misses_most_of_a_structure_has_no_average_there():
    fa = np.where(np.indices(SHAPE)[0] < 7, np.nan, 0.4)
    found = measure({"labels": blocks()}, {1: "a_L", 2: "a_R"}, fa=fa)
    assert ("a_L", "fa") not in found and ("a", "asymmetry_fa") not in found
    assert (found["a_R", "fa"], found["a_L", "volume_mm3"]) == (pytest.approx(0.4), 1280)


def test_gyri_add_up_to_the_cortex_and_a_vanished_structure_has_no_volume():
    labels = blocks(1024, 1022)
    found = measure({"segmentation": np.where(labels, labels, 24)}, t1w=np.where(labels == 1024, 0.7, 0.84))
    assert found["Left-Cerebral-Cortex", "volume_mm3"] == 2240
    assert found["Left-Cerebral-Cortex", "t1w"] == pytest.approx(0.76)
    assert found["Left-Hippocampus", "volume_mm3"] == 0 and ("CSF", "volume_mm3") not in found


def test_structures_of_one_name_stay_apart():
    found = measure({"segmentation": blocks(17, 53), "labels": blocks(9, 0)}, {9: "Left-Hippocampus"})
    assert found["Left-Hippocampus-atlas", "volume_mm3"] == found["Left-Hippocampus", "volume_mm3"] == 1280
    twice = measure({"labels": blocks()}, {1: "Pu", 2: "Pu"})
    assert (twice["Pu", "volume_mm3"], twice["Pu (2)", "volume_mm3"]) == (1280, 960)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Left-Hippocampus", ("Hippocampus", "left")),
        ("ctx-rh-insula", ("ctx-insula", "right")),
        ("SNr_L", ("SNr", "left")),
        ("Right Thalamus", ("Thalamus", "right")),
        ("RN", ("RN", None)),
        ("Lateral-Ventricle", ("Lateral-Ventricle", None)),
    ],
)
def test_a_side_is_read_in_any_spelling(name, expected):
    assert split_side(name) == expected


def test_numbers_are_freesurfers():
    assert [NAMES[label] for label in (17, 53, 2024, 3206)] == [
        *("Left-Hippocampus", "Right-Hippocampus", "ctx-rh-precentral", "wm-lh-parietal-lobe")
    ]
    assert (PLACES[49], PLACES[3206]) == ("right thalamus", "left parietal white matter")
    assert len(set(NAMES.values())) == len(NAMES)
