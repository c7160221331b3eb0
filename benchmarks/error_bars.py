"""Whether error bars hold: python benchmarks/error_bars.py (SEED | RUN TRUTH [RUN TRUTH ...])

RUN is the folder of a finished `reconstruct`, and TRUTH one with true_permittivity.nii.gz and
true_conductivity.nii.gz. A SEED draws breasts and other objects, and simulates them. It prints the
tables of error bars in docs/results.md.
"""

import sys
from pathlib import Path

import nibabel
import numpy as np
from reporting import print_header, print_row
from scipy import ndimage

import napari_microwave as mw
from napari_microwave.analysis.readings import tissue_classes
from napari_microwave.analysis.scores import blurred
from napari_microwave.analysis.uncertainty import mean_sd, voxel_sd
from napari_microwave.model.medium import resampled
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.survey.coverage import patient_voxels

NAMES = "permittivity", "conductivity"
COLUMNS = "blurred (%)", "thirds", "voxels (%)", "worst tissue (sd)"


def figures(last, true):
    """For ε and then σ, within the object: the per cent of the blurred image within 2 sd; the rms
    error of its least sure third over that of the surest; the per cent of voxels within 2 sd; and
    the largest error of the mean of fat, gland or skin, over its bar."""
    scene, found, outside = last.scene, [], ~patient_voxels(last.scene)
    liquids, spacing = (scene.background, scene.background_conductivity), scene.voxels.spacing_mm
    tissue = (np.abs(true[0] - liquids[0]) > 0.3) | (np.abs(true[1] - liquids[1]) > 0.02)
    breast = ndimage.binary_fill_holes(tissue) & outside
    labels = tissue_classes(last.permittivity(), spacing, scene.background, breast)
    for name, values in zip(NAMES, true, strict=True):
        image, sd = getattr(last, name)(), getattr(last, f"{name}_sd")()
        if image is None:
            return found + [None] * len(COLUMNS)
        error = outside * (image - values)
        smooth = np.abs(blurred(error, scene.voxels))[breast]
        surest, _, least = np.array_split(np.square(smooth[np.argsort(sd[breast])]), 3)
        masks = [labels == label for label in np.unique(labels[breast])]
        sds = voxel_sd(image, sd, spacing), sd
        own = (
            100 * np.mean(smooth <= 2 * sd[breast]),
            np.sqrt(least.mean() / surest.mean()),
            100 * np.mean((np.abs(error) <= 2 * sds[0])[breast]),
            max(abs(error[mask].mean()) / mean_sd(image, sds, spacing, mask) for mask in masks),
        )
        found += map(float, own)
    return found


def stored_truth(folder, scene):
    files = [nibabel.load(folder / f"true_{name}.nii.gz") for name in NAMES]
    return [
        resampled(file.get_fdata(), VoxelGrid(file.shape, file.affine), scene.voxels, liquid)
        for file, liquid in zip(
            files, (scene.background, scene.background_conductivity), strict=True
        )
    ]


def pipe(rng):
    """A filled pipe with a thin wall, in the liquid of the preset `ring`."""
    radii = np.hypot(*(np.indices((81, 81, 1))[:2] - 40.0))
    outer, (wall, core) = (
        rng.uniform(18, 32),
        rng.permutation([rng.uniform(3, 7), rng.uniform(15, 45)]),
    )
    values = np.select([radii < outer - rng.uniform(2, 5), radii < outer], [core, wall], 10.0)
    return mw.load_phantom(values, voxel_mm=1, labels="permittivity", conductivity=0.015 * values)


def drawn_cases(rng):
    """A name, a phantom, a preset and its changes."""

    def breast(least=0.1):
        share = rng.uniform(least, 0.7)
        return f"{share:.0%} gland", mw.synthetic_breast(
            int(rng.integers(10**6)), gland_share=share
        )

    for least in (0.1,) * 6 + (0.5,) * 6:
        liquid, count = rng.uniform(6, 25), int(rng.integers(12, 29))
        stated = {"background_permittivity": liquid, "background_conductivity": 0.018 * liquid}
        yield *breast(least), "ring", stated | {"antenna_count": count}
    for _ in range(12):
        yield "pipe", pipe(rng), "ring", {}
    for preset in ("paper",) * 4 + ("tissue", "scanner") * 2:
        yield *breast(), preset, {}
    for views in ("+z/y", "+z/y -y/z"):
        yield *breast(), "tissue", {"views": views}


if __name__ == "__main__":
    is_seed = len(sys.argv) == 2 and sys.argv[1].isdigit()
    if not is_seed and (len(sys.argv) < 3 or len(sys.argv) % 2 == 0):
        sys.exit(__doc__)
    print_header(
        "case", "explained", *(f"{symbol}: {words}" for symbol in "εσ" for words in COLUMNS)
    )
    if is_seed:
        rng = np.random.default_rng(int(sys.argv[1]))
        for seed, (name, phantom, preset, changes) in enumerate(drawn_cases(rng)):
            settings = mw.Settings.from_preset(preset, seed=seed, threads=1, **changes)
            truth = mw.place(phantom, settings)
            *_, last = mw.reconstruct(mw.simulate(truth, settings), settings)
            found = figures(last, (truth.permittivity, truth.conductivity))
            print_row(
                f"{preset} {changes.get('views', '')}, {name}", str(last.verdict.explained), *found
            )
    for run, truth in zip(map(Path, sys.argv[1::2]), map(Path, sys.argv[2::2]), strict=False):
        last = mw.load_result(run / "result.h5").final
        found = figures(last, stored_truth(truth, last.scene))
        print_row(truth.name, str(last.verdict.explained), *found)
