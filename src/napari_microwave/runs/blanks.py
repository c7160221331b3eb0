"""The set-up of a simulation before anything is solved."""

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.forward.fefd.discretisation import step_count
from napari_microwave.forward.fefd.synthetic import recording_time
from napari_microwave.forward.scans.synthetic import blank_scan
from napari_microwave.io.scans.antenna_tables import read_antennas
from napari_microwave.model.medium import Medium
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings
from napari_microwave.settings.data import MOST_ANTENNAS
from napari_microwave.settings.scenes import planned
from napari_microwave.survey.arrays_for import antennas_round
from napari_microwave.survey.measurements import Measurements, View
from napari_microwave.survey.plane_waves import face_positions, pulse
from napari_microwave.survey.scan import Antennas


def simulated_antennas(medium: Medium, settings: Settings) -> Antennas:
    """Those of the user's table, or else an array that fits the phantom."""
    if settings.antenna_table is None:
        return antennas_round(medium, settings)
    antennas = read_antennas(settings.antenna_table)
    if len(antennas) > MOST_ANTENNAS:
        raise InputError(
            f"{settings.antenna_table}: it lists {len(antennas):,} antennas, but at most "
            f"{MOST_ANTENNAS} are simulated. Keep fewer rows."
        )
    return antennas


def blank_measurements(subject: Medium | Scene, settings: Settings) -> Measurements:
    """What `simulate` would give, with every value zero."""
    scene = subject.scene if isinstance(subject, Medium) else subject
    if settings.sources != "plane_waves":
        if not isinstance(subject, Medium):
            liquid = scene.background, scene.background_conductivity
            subject = Medium(scene, *(np.broadcast_to(v, scene.voxels.shape) for v in liquid))
        scan = blank_scan(simulated_antennas(subject, settings), scene.flat, settings)
        return planned(scan, settings, scene.voxels)
    duration = recording_time(scene, settings)
    steps = step_count(scene.grid(settings.sampling_mm), duration, settings.permittivity_min)
    steps *= 2 if settings.finer_simulation else 1
    times_ns = np.linspace(0, duration * scene.time_unit_ns, steps + 1)[1:]
    views = []
    for name in settings.views:
        source = pulse(name, settings.omega, scene)
        positions = face_positions(source, scene, settings).reshape(-1, 3)
        zeros = np.broadcast_to(np.float32(0), (steps, len(positions), 3))
        empty = zeros if settings.finer_simulation else None
        views.append(View(source, positions, times_ns, zeros, empty_field=empty, noise=0.0))
    return Measurements(scene, tuple(views))
