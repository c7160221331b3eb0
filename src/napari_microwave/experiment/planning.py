"""The scene and the settings that follow from a scan."""

import numpy as np

from napari_microwave.experiment.measurements import Measurements
from napari_microwave.experiment.scan import Scan
from napari_microwave.experiment.scene import Scene
from napari_microwave.phantoms.voxels import VoxelGrid
from napari_microwave.settings import Settings


def scan_settings(scan: Scan) -> Settings:
    """What a scan is reconstructed with, unless the user says otherwise."""
    return Settings.from_preset("ring" if scan.flat else "scanner")


def planned(scan: Scan, settings: Settings) -> Measurements:
    """The scan in a scene that follows from its antennas and from the liquid of `settings`."""
    positions, step = scan.antennas.positions_mm, settings.sampling_mm
    region = np.array([positions.min(axis=0) - 3 * step, positions.max(axis=0) + 3 * step])
    affine = np.diag([step / 2] * 3 + [1])
    affine[:3, 3] = region[0]
    voxels = VoxelGrid(tuple((2 * (region[1] - region[0]) / step + 1).astype(int)), affine)
    region = region - region[0]
    scene = Scene(
        voxels,
        region + [[-step], [step]],
        region,
        settings.background_permittivity,
        background_conductivity=settings.background_conductivity,
        background_relaxation=settings.background_relaxation,
        walls="absorbing",
    )
    return Measurements(scene, (), scan=scan)
