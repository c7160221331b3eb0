"""The smallest tumour that the difference of two scans shows, and its false alarms.

    python benchmarks/tumours.py ring       2D: our own simulations of `sample:fatty`
    python benchmarks/tumours.py bowl       3D: the same breast among the dipoles of `scanner`
    python benchmarks/tumours.py chamber    3D: the outside scans of `tank/chamber-13`

It prints the tables of "Tumours" in docs/results.md. The earlier image stays in --out.

A tumour is found if a significant change lies within 4 mm of its ball. Each pair of scans has new
noise and new drift, in both scans; the earlier image, and so the linearisation, is the same.
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from reporting import REAL_DATA, print_header, print_row, span
from scipy import ndimage
from scipy.spatial.transform import Rotation

import napari_microwave as mw
from napari_microwave.analysis.changes import change_between
from napari_microwave.analysis.scores import blurred
from napari_microwave.calibration.gains import port_gains
from napari_microwave.model.medium import resampled, to_nodes
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.runs.analyses import linearised
from napari_microwave.runs.computing import engine_of

CHAMBER, GROWN_MM = REAL_DATA / "tank/chamber-13", (3, 5, -49)
TUMOUR = 56.0, 1.5  # ε and S/m at 1.5 GHz
FAT, GLAND = 5.0, 35.0  # the ε of the surroundings that are looked for
NOISE, NEAR_MM, DEPTH_MM = 0.01, 4.0, 12.0
MOTIONS = (1, 1), (3, 3), (6, 0)  # mm and degrees
OBLIQUE = 2 / 7, 3 / 7, 6 / 7


def measured(scan, seed):
    """With noise of 1 % of the median channel, and 1 % of drift in each port."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return NOISE * rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)

    drift = (1 + normal(len(scan.antennas)))[scan.channels].prod(axis=1)
    level = np.median(np.abs(scan.empty), axis=1, keepdims=True)
    return replace(scan, values=scan.values * drift + level * normal(*scan.values.shape))


def imaged(data, settings, folder):
    if not (folder / "summary.json").is_file():
        with mw.Run(folder, data, settings) as run:
            for _ in run.iterates():
                pass
    return mw.load_result(folder / "result.h5")


def sites(permittivity, scene):
    """Voxels well inside the breast whose surroundings are most like fat, and like gland."""
    body = np.abs(permittivity - scene.background) > 0.3
    body = ndimage.binary_fill_holes(body.squeeze()).reshape(body.shape)
    deep = ndimage.distance_transform_edt(body, scene.voxels.spacing_mm) >= DEPTH_MM
    mean = blurred(permittivity, scene.voxels)
    return {
        name: np.argwhere(deep)[np.abs(mean - wanted)[deep].argmin()]
        for name, wanted in (("fat", FAT), ("gland", GLAND))
    }


def with_ball(volumes, values, voxels, site, diameter_mm):
    """Voxels at the rim are filled in part, so that the ball has its true volume."""
    offsets = (np.moveaxis(np.indices(voxels.shape), 0, -1) - site) * voxels.spacing_mm
    inside = (diameter_mm / 2 - np.linalg.norm(offsets, axis=-1)) / voxels.spacing_mm[0]
    share = (inside + 0.5).clip(0, 1).astype(np.float32)
    across = diameter_mm / voxels.spacing_mm[0]
    share *= (np.pi * across**2 / 4 if voxels.is_2d else np.pi * across**3 / 6) / share.sum()
    return [old + share * (new - old) for old, new in zip(volumes, values, strict=True)]


def pairs(finder, later, earlier, count, first=0):
    seeds = range(first, first + count)
    return [finder(measured(later, 2 * n), measured(earlier, 2 * n + 1)) for n in seeds]


def print_tumours(finder, healthy, scan_with, permittivity, scene, diameters, count):
    print_header("tumour", "ε round it", "found", "score", "distance (mm)", "other alarms")
    for name, site in sites(permittivity, scene).items():
        centre, around = scene.voxels.affine[:3] @ [*site, 1], blurred(permittivity, scene.voxels)
        for size in diameters[name]:
            hits, others, differences = [], 0, pairs(finder, scan_with(site, size), healthy, count)
            for difference in differences:
                alarms = [f.place_mm for f in difference.findings if f.significant]
                away = [float(np.linalg.norm(place - centre)) for place in alarms]
                near = [mm for mm in away if mm <= size / 2 + NEAR_MM]
                hits, others = hits + near[:1], others + len(away) - len(near)
            scores = [float(d.significance[*site]) for d in differences]
            print_row(
                f"{size:g} mm in {name}", float(around[*site]), f"{len(hits)} of {count}",
                span(scores), span(hits), others,
            )  # fmt: skip


def print_unchanged(finder, scans, healthy, count):
    print_header("unchanged breast", "pairs with an alarm", "said to have moved", "mm", "degrees")
    for name, scan in scans.items():
        found = pairs(finder, scan, healthy, count if scan is healthy else min(count, 3), first=100)
        motions = [difference.motion for difference in found if difference.motion]
        print_row(
            name, f"{sum(d.alarm for d in found)} of {len(found)}", len(motions),
            span([m.mm for m in motions]), span([m.degrees for m in motions]),
        )  # fmt: skip


def simulated(arguments, preset, diameters, motions, count):
    settings = mw.Settings.from_preset(preset, threads=arguments.threads)
    medium = mw.place(mw.load_phantom("sample:fatty"), settings)
    data, scene = mw.simulate(medium, settings), medium.scene
    result = imaged(data, settings, arguments.out / arguments.part)
    names = "permittivity", "conductivity", "relaxation"
    volumes, clean = [getattr(medium, n) for n in names], settings.changed(noise=0.0)
    voxels = scene.voxels

    def scan_of(changed):
        other = replace(medium, **dict(zip(names, changed, strict=True)))
        return engine_of(data, clean).synthetic(other, lambda _: None).scan

    def moved(volume, mm, degrees):
        """About the array's middle. In 3D the turn and the shift are along no axis."""
        axis, way = ((0, 0, 1), (0.6, 0.8, 0)) if scene.flat else (OBLIQUE, OBLIQUE[::-1])
        back = Rotation.from_rotvec(np.multiply(axis, -degrees), degrees=True).as_matrix()
        middle, shift = np.subtract(volume.shape, 1) / 2, np.multiply(way, mm) / voxels.spacing_mm
        offset = middle - back @ (middle + shift)
        return ndimage.affine_transform(volume, back, offset, order=1, mode="nearest")

    def scan_with(site, size, motion=(0, 0)):
        grown = with_ball(volumes, (*TUMOUR, 37.0), voxels, site, size)
        return scan_of([moved(volume, *motion) for volume in grown])

    with linearised(data, result) as image:
        finder, healthy = partial(change_between, image=image, result=result), scan_of(volumes)
        for motion, sizes in diameters.items():
            print(f"\nMoved by {motion[0]} mm and {motion[1]}°:")
            later = partial(scan_with, motion=motion)
            print_tumours(finder, healthy, later, medium.permittivity, scene, sizes, count)
        scans = {"still": healthy}
        for mm, degrees in motions:
            scans[f"{mm} mm, {degrees}°"] = scan_of([moved(v, mm, degrees) for v in volumes])
        print_unchanged(finder, scans, healthy, arguments.pairs or 8 * count)


def ring(arguments):
    simulated(arguments, "ring", {(0, 0): {"fat": (2, 4), "gland": (2, 3, 4)}}, MOTIONS, 5)


def bowl(arguments):
    diameters = {(3, 3): {"fat": (14,), "gland": ()}}
    simulated(arguments, "scanner", diameters, MOTIONS[:2], arguments.seeds)


def chamber(arguments):
    """Smaller tumours are put into the true breast, and solved on the image's own 4 mm grid."""
    given = {"empty": CHAMBER / "empty.s40p", "scanner": CHAMBER / "scanner.toml"}
    data, settings = mw.open_measurements(CHAMBER / "scan.s40p", **given, threads=arguments.threads)
    result, scene = imaged(data, settings, arguments.out / "chamber"), data.scene
    later, liquid = mw.load_measurements(CHAMBER / "later.s40p", **given), scene.background
    liquids, volumes = (liquid, scene.background_conductivity), []
    for name, outside in zip(("permittivity", "conductivity"), liquids, strict=True):
        file = nibabel.load(CHAMBER / f"true_{name}.nii.gz")
        own = VoxelGrid(file.shape, file.affine)
        volumes.append(resampled(file.get_fdata(dtype=np.float32), own, scene.voxels, outside))

    def scan_of(changed):
        """The outside scan, with the change that the model gives; only its fitted frequencies."""
        rises = [
            to_nodes(scene, v - own, simulation.mesh)
            for v, own in zip(changed, liquids, strict=True)
        ]
        drawn = simulation.materials.as_reported(simulation.background)
        reported = drawn + np.array(rises) / [[liquid], [scene.conductivity_unit]]
        reported[0] = reported[0].clip(simulation.materials.bounds[0])
        spectra = simulation.stage.fit(
            simulation.constrained(simulation.materials.model_of(*reported))
        ).spectra
        rows = np.searchsorted(data.scan.frequencies_ghz, spectra.frequencies_ghz)
        numbers = {frozenset(ends): n for n, ends in enumerate(spectra.ports.tolist())}
        scan = data.scan.with_channels(np.diff(data.scan.channels)[:, 0] != 0)
        pair = [numbers[frozenset(ends)] for ends in scan.antennas.ports[scan.channels].tolist()]
        scattered = (scan.values - scan.empty)[rows]
        gains = port_gains(scattered, spectra.measured[:, pair], scan.channels, True).values
        values = scan.values.copy()
        values[rows] += gains * (spectra.predicted - spectra.measured)[:, pair]
        return replace(scan, values=values)

    def scan_with(site, size):
        return scan_of(with_ball(volumes, TUMOUR, scene.voxels, site, size))

    began = time.process_time()
    with linearised(data, result) as image:
        simulation, finder = image.simulation, partial(change_between, image=image, result=result)
        found = finder(later.scan, data.scan)
        away = np.linalg.norm(np.subtract(found.permittivity.place_mm, GROWN_MM))
        print(f"{found.outcome()} It lies {away:.1f} mm from the tumour.", *found.findings)
        print(f"That took {time.process_time() - began:.0f} s of one core.", flush=True)
        healthy, diameters = scan_of(volumes), {"fat": (4,), "gland": (6,)}
        print_tumours(finder, healthy, scan_with, volumes[0], scene, diameters, arguments.seeds)
        print_unchanged(finder, {"still": healthy}, healthy, arguments.pairs or 20)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=("ring", "bowl", "chamber"))
    parser.add_argument("--out", type=Path, default=Path("out/tumours"))
    parser.add_argument("--pairs", type=int, help="of the unchanged breast")
    parser.add_argument("--seeds", type=int, default=2, help="pairs for each tumour in 3D")
    parser.add_argument("--threads", type=int)
    chosen = parser.parse_args()
    {"ring": ring, "bowl": bowl, "chamber": chamber}[chosen.part](chosen)
