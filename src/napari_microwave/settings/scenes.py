"""The scene and the settings that follow from a scan."""

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.mesh.grid import OVERLAP
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import LIGHT_MM_PER_NS, Scene, from_world
from napari_microwave.settings import Settings
from napari_microwave.survey.coverage import Coverage
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Antennas, Scan

ANTENNA_CELLS = 2
"""The mesh steps round an antenna over which it is spread."""

_HAIR_MM = 1e-3  # dipoles need no room between Ω_IN and the absorbing layers
# Horns depart from dipoles in a way that a rough image can mimic, and rods are plain.
_RODS_SMOOTHNESS = 25.0
_BREAST_BAND_GHZ = 2.5  # above it tissue needs a finer mesh than it repays
_NODES_A_WAVELENGTH = {False: 9.48, True: 12.0}  # in the liquid, by `Scan.flat`


def scan_settings(scan: Scan) -> Settings:
    """What a scan is reconstructed with, unless the user says otherwise."""
    settings = Settings.from_preset("ring" if scan.flat else "scanner")
    lowest, highest = scan.frequencies_ghz[[0, -1]]
    if scan.calibration == "opposite":
        # Horns stand in air, and what they look at is no tissue.
        settings = settings.changed(
            background_permittivity=1,
            background_conductivity=0,
            dispersion="none",
            bounds="relative",
            smoothness=_RODS_SMOOTHNESS,
        )
    else:
        highest = min(highest, max(_BREAST_BAND_GHZ, 2 * lowest))
    wavelength = LIGHT_MM_PER_NS / (highest * np.sqrt(settings.background_permittivity))
    step = min(wavelength / _NODES_A_WAVELENGTH[scan.flat], settings.sampling_mm)
    return settings.changed(sampling_mm=max(round(float(step), 1), 0.1))


def planned(scan: Scan, settings: Settings, voxels: VoxelGrid | None = None) -> Measurements:
    """The scan in a scene that follows from its antennas and from the liquid of `settings`."""
    return Measurements(scene_of(scan.antennas, scan.flat, settings, voxels), (), scan=scan)


def scene_of(
    antennas: Antennas, flat: bool, settings: Settings, voxels: VoxelGrid | None = None
) -> Scene:
    """Images are given on `voxels`, or else at half the mesh step over the imaged region."""
    if settings.scaling != "physical" or settings.walls == "reflecting":
        raise InputError(
            "Antennas need open space and physical units. Use the preset `scanner` or `ring`, and "
            "leave `scaling` and `walls` as they are there."
        )
    step, positions = settings.sampling_mm, antennas.positions_mm
    if voxels is not None:
        positions = from_world(voxels, positions)
    coverage = Coverage.of(positions, flat, settings)
    lower, upper = coverage.box_mm
    if not coverage.distant:
        reach = positions[:, : len(lower)] + ANTENNA_CELLS * step * np.array([[[-1]], [[1]]])
        lower, upper = (
            np.minimum(lower, reach[0].min(axis=0)),
            np.maximum(upper, reach[1].max(axis=0)),
        )
    cells = np.ceil((upper - lower) / step - 1e-6)
    region = (lower + upper) / 2 + np.outer([-0.5, 0.5], cells * step)
    if flat:
        region = np.column_stack([region, positions[0, 2] + np.array([-step, step]) / 2])
    if voxels is None:
        affine = np.diag([step / 2] * 3 + [1])
        affine[:3, 3] = *region[0, :2], positions[0, 2] if flat else region[0, 2]
        counts = (2 * cells + 1).astype(int).tolist()
        voxels = VoxelGrid((counts[0], counts[1], 1 if flat else counts[2]), affine)
        region = region - affine[:3, 3]
    margin = step * OVERLAP if coverage.distant else _HAIR_MM
    return Scene.filled(voxels, region + [[-margin], [margin]], region, settings)
