"""What a run starts from, as a thread may see it: a phantom's layer, or a measurement file."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_microwave.analysis.findings import findings
from napari_microwave.io.scans.assembly import Companions
from napari_microwave.io.scans.loading import MeasurementFile, NeedsEmpty, RadarOnly
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.regions import select_region
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Placement, Scene
from napari_microwave.runs.effects import Effects
from napari_microwave.runs.forecast import Forecast, forecast
from napari_microwave.runs.placing import place
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Measurements

_BLANK_VOXELS = 64  # along the longest side of the box round a scan that has no scene


@dataclass(frozen=True, eq=False)
class PlacedPhantom:
    medium: Medium
    placement: Placement
    body: np.ndarray | None  # marks all tissue, on the medium's voxels
    part_origin_mm: np.ndarray  # (axis,): the first voxel of the crop, before a slice is taken
    part_shape: tuple[int, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Specimen:
    read: Callable[[Settings], Phantom]  # a copy of what the layer holds now, uncropped
    placement: Placement  # of that copy

    def placed(self, settings: Settings, effects: Effects | None = None) -> PlacedPhantom:
        """The part that the settings choose, and where it lies in the viewer."""
        whole = self.read(settings)
        if effects is None:
            part = select_region(whole, settings.breast, settings.crop)
            medium = place(part, settings)
            part = part.noting(*medium.notes)
        else:
            part, medium = effects.placed(lambda s: select_region(self.read(s), s.breast, s.crop))
            # The layer's scale and the viewer's slider have applied these.
            effects.used |= {"voxel_mm", "slice_axis", "slice_index"}
        # In a scanner the affine may be new. The layer stays, and the scanner is drawn round it.
        voxels, body = medium.scene.voxels if medium.scene.scanner is None else part.grid, None
        if part.tissues is not None:
            within = np.rint(np.linalg.solve(part.grid.affine, voxels.affine)).astype(int)
            axes = np.abs(within[:3, :3]).argmax(axis=0)
            kept = [slice(at, at + n) for at, n in zip(within[axes, 3], voxels.shape, strict=True)]
            body = part.tissues.transpose(axes)[*kept] > 0
        origin = self._within(whole.grid, part.grid).origin_mm
        placement = self._within(whole.grid, voxels)
        return PlacedPhantom(medium, placement, body, origin, part.grid.shape, part.notes)

    def _within(self, whole: VoxelGrid, part: VoxelGrid) -> Placement:
        indices = np.linalg.solve(whole.affine, part.affine)
        axes = np.take(self.placement.axes, np.abs(indices[:3, :3]).argmax(axis=0))
        origin = self.placement.points(indices[:3, 3] * whole.spacing_mm)
        return Placement(origin, tuple(axes.tolist()))


@dataclass(frozen=True, eq=False)
class Measured:
    """A measurement file, with the files and the settings that it was opened with."""

    source: str  # a path, or `sample:NAME`
    file: MeasurementFile
    companions: Companions
    settings: Settings

    def __deepcopy__(self, memo: object) -> "Measured":
        return self  # napari copies a layer's metadata with the layer

    def prepared(
        self, settings: Settings, effects: Effects | None = None
    ) -> tuple[Measurements, Settings, Forecast, tuple[str, ...]]:
        """The measurements, the settings as the file decides them, a forecast, and the findings.

        The forecast refuses what would not fit, before the checks solve anything.
        """
        if effects is None:
            measurements = self.file.measurements(settings)
        else:
            measurements = effects.input(self.file.measurements)
            effects.used.add("polarisation")  # by reading the file
        settings = self.file.decided(measurements, settings)
        return (
            measurements,
            settings,
            forecast(measurements, settings),
            findings(measurements, settings),
        )

    def scene(self, settings: Settings) -> Scene:
        """For a scan that gives no permittivity, a box round its antennas."""
        try:
            return self.file.measurements(settings).scene
        except (NeedsEmpty, RadarOnly):
            positions = self.file.spectra().antennas.positions_mm
        step = max(np.ptp(positions, axis=0).max() / _BLANK_VOXELS, 1)
        affine = np.diag([step, step, step, 1])
        affine[:3, 3] = positions.min(axis=0) - 4 * step
        shape = np.ceil(np.ptp(positions, axis=0) / step).astype(int) + 9
        return scene_on(VoxelGrid(tuple(shape), affine), settings.background_permittivity)


def scene_on(voxels: VoxelGrid, background: float) -> Scene:
    """For what is drawn but never solved."""
    box = np.multiply([np.zeros(3), np.subtract(voxels.shape, 1)], voxels.spacing_mm)
    return Scene(voxels, box, box, background)
