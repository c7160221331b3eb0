"""The set-up of a simulation before anything is solved."""

import numpy as np

from napari_microwave.errors import InputError, SettingError
from napari_microwave.io.scans.antenna_tables import read_antennas
from napari_microwave.model.medium import Medium
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings, objects
from napari_microwave.settings.model import MOST_ANTENNAS
from napari_microwave.settings.objects import planned
from napari_microwave.solvers.fefd.discretisation import step_count
from napari_microwave.survey.measurements import Measurements, View
from napari_microwave.survey.plane_waves import pulse
from napari_microwave.survey.positioning import ArrayLayout, antennas_round
from napari_microwave.survey.scan import Antennas, Scan

FREQUENCIES = 21


def simulated_antennas(medium: Medium, settings: Settings) -> Antennas:
    """Those of the scanner or of the user's table, or else an array that fits the phantom."""
    if medium.scene.scanner is not None:
        return Antennas.feeds_of(medium.scene.scanner)
    layout = objects.array_layout(settings)
    if (table := layout.antenna_table) is None:
        return antennas_round(medium, layout)
    antennas = read_antennas(table)
    if len(antennas) > MOST_ANTENNAS:
        raise InputError(
            f"{table}: it lists {len(antennas):,} antennas, but at most {MOST_ANTENNAS} are "
            "simulated. Keep fewer rows."
        )
    return antennas


def blank_measurements(subject: Medium | Scene, settings: Settings) -> Measurements:
    """What `simulate` would give, with every value zero."""
    scene, layout = (
        subject if isinstance(subject, Scene) else subject.scene,
        objects.layout(settings),
    )
    if settings.scanner is not None and scene.scanner is None:
        raise SettingError("scanner", "the phantom was placed without it. Give it to `place` too.")
    if isinstance(layout, ArrayLayout):
        if not isinstance(subject, Medium):
            liquid = scene.background, scene.background_conductivity
            permittivity, conductivity = (np.broadcast_to(v, scene.voxels.shape) for v in liquid)
            subject = Medium(scene, permittivity, conductivity)
        return planned(_blank_scan(subject, settings), settings, scene.voxels, scene.scanner)
    duration = layout.recording_time(scene)
    steps = step_count(scene.grid(settings.sampling_mm), duration, settings.permittivity_min)
    steps *= 2 if settings.finer_simulation else 1
    times_ns = np.linspace(0, duration * scene.time_unit_ns, steps + 1)[1:]
    views = []
    for name in layout.views:
        source = pulse(name, layout.omega, scene)
        positions = layout.positions_mm(source, scene)
        zeros = np.broadcast_to(np.float32(0), (steps, len(positions), 3))
        empty = zeros if settings.finer_simulation else None
        views.append(View(source, positions, times_ns, zeros, empty_field=empty, noise=0.0))
    return Measurements(scene, tuple(views))


def _blank_scan(medium: Medium, settings: Settings) -> Scan:
    """Every channel from one antenna to another, and in a scanner the reflections too."""
    antennas = simulated_antennas(medium, settings)
    if antennas.directions is None:
        raise SettingError("antenna_table", "it gives no directions. Add the columns dx, dy, dz.")
    frequencies = np.unique(np.linspace(*settings.simulated_band_ghz, FREQUENCIES).round(9))
    channels = np.argwhere(~np.eye(len(antennas), dtype=bool) | (medium.scene.scanner is not None))
    if (scanner := medium.scene.scanner) is not None:  # no position hears another
        channels = channels[np.ptp(channels // len(scanner.antennas), axis=1) == 0]
    zeros = np.broadcast_to(0j, (len(frequencies), len(channels)))
    return Scan(antennas, frequencies, channels, zeros, zeros, medium.scene.flat)
