import threading

import numpy as np
import pytest

from frugal_cli.mri.anat.denoising import non_local_means
from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.registration.trilinear import interpolate
from frugal_cli.runtime.messages import collect_warnings, warn
from frugal_cli.runtime.spare_cores import each, soon, spare_cores


@pytest.mark.parametrize("count", [0, 1, 3])
def test_results_keep_their_order_and_warnings_arrive(count):
    def task(number):
        warn("test", f"piece {number}")
        return sum(each(abs, [-number, number]))

    with spare_cores(count), collect_warnings() as notices:
        later = soon(lambda: task(100))
        assert each(task, range(20)) == list(range(0, 40, 2))
        assert later() == 200
    assert len(notices) == 21


def test_two_pieces_run_at_once_and_the_error_of_either_is_raised():
    both, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def task(_):
        both.wait()
        if threading.get_ident() != caller:
            raise KeyError("elsewhere")

    with spare_cores(1), pytest.raises(KeyError, match="elsewhere"):
        each(task, range(2))


def test_kernels_give_the_same_bits_on_more_cores():
    rng = np.random.default_rng(0)
    image, points = rng.random((90, 70, 60), np.float32), 60 * rng.random((3, 200_001), np.float32)

    def results():
        return gaussian(image, 1.5), interpolate(image[None], np.eye(4), points), non_local_means(image, 0.3)

    with spare_cores(3):
        shared = results()
    for one, alone in zip(shared, results(), strict=True):
        np.testing.assert_array_equal(one, alone)
