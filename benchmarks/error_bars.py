"""Whether error bars hold: python benchmarks/error_bars.py RUN TRUTH [RUN TRUTH ...]

RUN is the folder of a finished `reconstruct`, and TRUTH one with true_permittivity.nii.gz and
true_conductivity.nii.gz. It prints the table of error bars in docs/results.md.
"""

import sys
from pathlib import Path

import nibabel
import numpy as np
from reporting import print_header, print_row
from scipy import ndimage

import napari_microwave as mw
from napari_microwave.diagnostics.scores import blurred, patient_voxels
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.resampling import resampled

NAMES = "permittivity", "conductivity"


def figures(last, truth):
    """For ε and then σ, within the breast: the per cent within 2 sd, and the rms error of the
    least sure third over that of the surest."""
    scene, found = last.scene, []
    liquids, outside = (scene.background, scene.background_conductivity), ~patient_voxels(scene)
    files = [nibabel.load(truth / f"true_{name}.nii.gz") for name in NAMES]
    true = [
        resampled(file.get_fdata(), VoxelGrid(file.shape, file.affine), scene.voxels, liquid)
        for file, liquid in zip(files, liquids, strict=True)
    ]
    tissue = (np.abs(true[0] - liquids[0]) > 0.3) | (np.abs(true[1] - liquids[1]) > 0.02)
    breast = ndimage.binary_fill_holes(tissue) & outside
    for name, values in zip(NAMES, true, strict=True):
        errors = np.abs(blurred(outside * (getattr(last, name)() - values), scene.voxels))[breast]
        sd = getattr(last, f"{name}_sd")()[breast]
        surest, _, least = np.array_split(np.square(errors[np.argsort(sd)]), 3)
        found += [100 * np.mean(errors <= 2 * sd), np.sqrt(least.mean() / surest.mean())]
    return [float(value) for value in found]


if __name__ == "__main__":
    if len(sys.argv) < 3 or len(sys.argv) % 2 == 0:
        sys.exit(__doc__)
    print_header("scan", "ε within 2 sd (%)", "thirds", "σ within 2 sd (%)", "thirds")
    for run, truth in zip(map(Path, sys.argv[1::2]), map(Path, sys.argv[2::2]), strict=True):
        print_row(truth.name, *figures(mw.load_result(run / "result.h5").final, truth))
