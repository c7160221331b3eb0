"""The set-up of a simulation: a phantom placed in its scene, and the blank data round it.

Nothing here solves anything, so importing it loads no solver.
"""

from typing import Any

import numpy as np

from napari_microwave.errors import SettingError
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.loading import load_phantom
from napari_microwave.io.scans.antenna_tables import read_antennas
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.runs.choices import READING
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.settings.model import MOST_ANTENNAS, held
from napari_microwave.simulation.scenes import medium_of, planned
from napari_microwave.survey.plane_waves import pulse, receivers_mm, recording_time
from napari_microwave.survey.positioning import antennas_round
from napari_microwave.survey.scan import Antennas, Measurements, Scan, View

FREQUENCIES = 21  # of a simulated scan, evenly over its band


def read_phantom(source: Any, settings: Settings, **more: Any) -> Phantom:
    """`load_phantom`, with the keywords that are settings. A phantom is taken as it is."""
    if isinstance(source, Phantom):
        return source
    return load_phantom(source, **settings.model_dump(include=READING), **more)


def place(phantom: Any, settings: Settings) -> Medium:
    """Inserts the tumour that the settings ask for, and gives every tissue its values.

    For a ring it takes one slice. In a scanner, the medium's `notes` say if it was moved or cut.
    In the place of a phantom it takes a path or an array, and loads that with the settings
    `labels`, `voxel_mm` and the like.
    """
    require(isinstance(settings, Settings), "`settings` must be made by `Settings.from_preset`.")
    if settings.scanner and settings.sources in ("plane_waves", "ring"):
        raise SettingError("scanner", "its antennas light the phantom. Use the preset `scanner`.")
    scanner = read_scanner(settings.scanner) if settings.scanner else None
    return medium_of(read_phantom(phantom, settings), settings, scanner)


def blank_measurements(medium: Medium, settings: Settings) -> Measurements:
    """What `simulate` would give for a medium, with every value zero."""
    from napari_microwave.solvers.fefd.discretisation import step_count

    scene = medium.scene
    if settings.scanner is not None and scene.scanner is None:
        raise SettingError("scanner", "the phantom was placed without it. Give it to `place` too.")
    if settings.sources != "plane_waves":
        return planned(_blank_scan(medium, settings), settings, scene.voxels, scene.scanner)
    duration, views = recording_time(scene, settings), []
    steps = step_count(scene.grid(settings.sampling_mm), duration, settings.permittivity_min)
    steps *= 2 if settings.finer_simulation else 1
    times_ns = np.linspace(0, duration * scene.time_unit_ns, steps + 1)[1:]
    for name in settings.views:
        source = pulse(name, settings.omega, scene)
        positions = receivers_mm(source, scene, settings)
        zeros = np.broadcast_to(np.float32(0), (steps, len(positions), 3))
        empty = zeros if settings.finer_simulation else None
        views.append(View(source, positions, times_ns, zeros, empty_field=empty, noise=0.0))
    return Measurements(scene, tuple(views))


def _blank_scan(medium: Medium, settings: Settings) -> Scan:
    """Every channel from one antenna to another, and in a scanner the reflections too.

    The antennas are those of the scanner or of the user's table, or else fit the phantom.
    """
    if scanner := medium.scene.scanner:
        antennas = Antennas.feeds_of(scanner)
        positions = np.arange(len(antennas)) // len(scanner.antennas)
        is_heard = positions[:, None] == positions  # no position of the array hears another
    else:
        if table := settings.antenna_table:
            with naming(table):
                antennas = read_antennas(held(table))
                problem = f"it lists {len(antennas):,} antennas, but at most {MOST_ANTENNAS} are"
                require(len(antennas) <= MOST_ANTENNAS, f"{problem} simulated. Keep fewer rows.")
        else:
            antennas = antennas_round(medium, settings)
        is_heard = ~np.eye(len(antennas), dtype=bool)
    if antennas.directions is None:
        raise SettingError("antenna_table", "it gives no directions. Add the columns dx, dy, dz.")
    frequencies = np.unique(np.linspace(*settings.simulated_band_ghz, FREQUENCIES).round(9))
    zeros = np.broadcast_to(0j, (len(frequencies), is_heard.sum()))
    return Scan(antennas, frequencies, np.argwhere(is_heard), zeros, zeros, medium.scene.flat)
