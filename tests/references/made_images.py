"""Results that no solver made: a lopsided body, perhaps with a spot, at known places in mm."""

import numpy as np

from napari_microwave import Iterate, Result, Settings
from napari_microwave.inversion.iterates import Verdict
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.simulation.scenes import scene_around

SETTINGS = Settings.from_preset("tissue", sampling_mm=2, walls="absorbing")
SPOT_MM, SPOT_WIDTH_MM = (118.0, -14.0, 6.0), 5.0
_BODY = (((100, -20, 6), 8, 20), ((88, -2, 12), 5, 25))  # centre and width in mm, and height in ε


def grid(shape=(31, 29, 21), axes=((2, 0, 0), (0, 2, 0), (0, 0, 2)), first_mm=(70, -44, -14)):
    affine = np.eye(4)
    affine[:3] = np.column_stack([axes, first_mm])
    return VoxelGrid(shape, affine)


def image(spot=0.0, voxels=None, moved=lambda points: points, verdict=None, **changes):
    """`spot` is its height in ε. σ is a twentieth of the contrast, in S/m."""
    settings = SETTINGS.changed(**changes)
    scene = scene_around(voxels or grid(), settings)
    mesh = Mesh(scene.grid(settings.sampling_mm))
    points = moved(scene.to_world(scene.nodes_mm(mesh)))
    contrast = sum(
        height * np.exp(-np.square(points - centre).sum(axis=1) / (2 * width**2))
        for centre, width, height in (*_BODY, (SPOT_MM, SPOT_WIDTH_MM, spot))
    ).astype(np.float32)
    loss = contrast / 20 / scene.conductivity_unit if settings.conductivity == "unknown" else None
    iterate = Iterate(
        scene, mesh, 1 + contrast / scene.background, loss, level=0, stage=0, iteration=1,
        smoothing_ns=0, misfit=1, noise_floor=1, gradient_norm=0, seconds=0, progress=1,
        stopped="made up", verdict=verdict or Verdict(True),
    )  # fmt: skip
    return Result(settings, (iterate,))
