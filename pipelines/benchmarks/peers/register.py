"""Register a scan to a template with ANTsPy or greedy, on one thread: `register.py PEER FOLDER`.

It imports nothing of frugal, so that another interpreter can run it. FOLDER holds template.nii, mask.nii
and scan.nii, whose headers already put the brains' centres together. Each value_N.nii there, an image on
the template's grid, is carried to the scan's as moved_N.nii. The CPU seconds of registering are printed.
"""

import os
import sys
import time
from pathlib import Path

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"


def ants_syn(values, **settings):
    import ants

    template, mask, scan = (ants.image_read(f"{name}.nii") for name in ("template", "mask", "scan"))
    started = time.process_time()
    found = ants.registration(
        template, scan, "SyN", "Identity", "ants_", mask=mask, mask_all_stages=True, **settings
    )
    seconds = time.process_time() - started
    for value, moved in values.items():
        image = ants.apply_transforms(
            scan, ants.image_read(value), found["invtransforms"], whichtoinvert=[True, False]
        )
        ants.image_write(image, moved)
    return seconds


def ants_cross_correlation(values):
    """The metric that ANTs recommends within one contrast, with our window and number of steps."""
    return ants_syn(values, syn_metric="CC", syn_sampling=2, reg_iterations=(30, 30, 30))


def greedy(values):
    """An affine and a deformable stage, with the metric and iterations of greedy's quick start."""
    from picsl_greedy import Greedy3D

    shared = "-threads 1 -V 0 -i template.nii scan.nii -gm mask.nii -m NCC 2x2x2 -n 100x50x10"
    started = time.process_time()
    Greedy3D().execute(f"{shared} -a -ia-identity -o affine.mat")
    Greedy3D().execute(f"{shared} -it affine.mat -o warp.nii -oinv inverse.nii")
    seconds = time.process_time() - started
    pairs = " ".join(f"-rm {value} {moved}" for value, moved in values.items())
    Greedy3D().execute(f"-threads 1 -V 0 -rf scan.nii {pairs} -r affine.mat,-1 inverse.nii")
    return seconds


PEERS = {"greedy": greedy, "ants": ants_syn, "ants-cc": ants_cross_correlation}

if __name__ == "__main__":
    os.chdir(sys.argv[2])
    names = {path.name: path.name.replace("value", "moved") for path in Path().glob("value_*.nii")}
    print(f"\n{PEERS[sys.argv[1]](names)}")
