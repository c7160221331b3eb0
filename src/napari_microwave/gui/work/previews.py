"""What a run would look like and cost, worked out before it starts."""

from dataclasses import dataclass, replace

import numpy as np

from napari_microwave.analysis.findings import passed_checks
from napari_microwave.gui.work.sites import Site
from napari_microwave.gui.work.subjects import Measured, PlacedPhantom, Specimen
from napari_microwave.io.scans.loading import NeedsEmpty, RadarOnly
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Placement, Scene
from napari_microwave.runs.forecast import Forecast, forecast
from napari_microwave.runs.placing import blank_measurements
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Antennas


@dataclass(frozen=True, eq=False)
class Preview:
    site: Site
    settings: Settings
    estimate: str
    warnings: tuple[str, ...]
    antennas: Antennas | None = None  # in the viewer; None for plane waves
    phantom: PlacedPhantom | None = None
    sampled: np.ndarray | None = None  # ε at the nearest coarse node, on the site's voxels
    passed: tuple[str, ...] = ()  # the checks of a scan that found nothing
    obstacle: str = ""  # why it cannot be reconstructed


def preview(subject: Specimen | Measured, settings: Settings) -> Preview:
    """Raises `InputError` for a run that cannot work."""
    if isinstance(subject, Measured):
        return _of_file(subject, settings)
    placed = subject.placed(settings)
    medium = placed.medium
    expected, planned = forecast(medium, settings), blank_measurements(medium, settings)
    site = Site.of(planned.scene, placed.placement)
    antennas = None if planned.scan is None else site.antennas(planned.scan.antennas)
    estimate, warnings = _estimate(expected, planned.scene, settings), expected.warnings
    sampled = site.placement.volume(_sampled(medium, settings, planned.scene, site.scene))
    return Preview(site, settings, estimate, (*placed.notes, *warnings), antennas, placed, sampled)


def _of_file(measured: Measured, settings: Settings) -> Preview:
    scan, scene = measured.file.scan, measured.scene(settings)
    site = Site.of(scene, Placement.in_own_frame(scene.voxels))
    antennas = None if scan is None else site.antennas(scan.antennas)
    return Preview(site, settings, "Checking the data…", (), antennas)


def checked(measured: Measured, first: Preview) -> Preview:
    """Adds what the checks of a file find. They solve the empty scanner, which takes a while."""
    try:
        measurements, settings, expected, found = measured.prepared(first.settings)
    except (NeedsEmpty, RadarOnly):
        assert measured.file.scan is not None
        lacking = "the antennas' directions, transmission between them, and an empty scan"
        words = f"Press Beamform for a radar image. A permittivity would need {lacking}."
        return replace(first, estimate=words, obstacle=words, warnings=measured.file.scan.notes)
    return replace(
        first,
        settings=settings,
        estimate=_estimate(expected, measurements.scene, settings),
        warnings=(*found, *expected.warnings),
        passed=passed_checks(measurements, settings, found),
    )


def _estimate(expected: Forecast, scene: Scene, settings: Settings) -> str:
    """It counts the nodes as the mesh's legend does."""
    nodes = Mesh(scene.grid(settings.sampling_mm)).node_count
    time = duration(expected.seconds)
    return f"Starts from {nodes:,} FE nodes. Takes about {time} and {expected.memory_gb:.1f} GB."


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


def _sampled(medium: Medium, settings: Settings, scene: Scene, drawn: Scene) -> np.ndarray:
    grid = drawn.grid(settings.sampling_mm)
    nodal = medium.on(Mesh(grid), scene)[0].reshape(grid.inner_shape)
    # The padding stands for everything outside Ω_IN, which is background.
    padded = np.pad(nodal, 1, constant_values=1) * np.float32(drawn.background)
    nearest = []
    for axis, nodes in enumerate(drawn.lattice_mm(grid, 0)):
        positions = np.arange(drawn.voxels.shape[axis]) * drawn.voxels.spacing_mm[axis]
        index = np.floor((positions - nodes[0]) / (nodes[1] - nodes[0]) + 1.5)
        nearest.append(index.clip(0, len(nodes) + 1).astype(int))
    return padded[np.ix_(*nearest)]
