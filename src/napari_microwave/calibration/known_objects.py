"""What the antennas of a scan would measure of a known object."""

from dataclasses import replace

import numpy as np

from napari_microwave.model.materials import Material
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import Box
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd.antennas import Dipoles
from napari_microwave.solvers.fdtd.setups import Setup, scanner_setups
from napari_microwave.solvers.fdtd.shots import Discretisation, Request
from napari_microwave.solvers.fdtd.synthetic import grid_for, in_channels
from napari_microwave.survey.scan import Scan


def with_and_without(
    known: tuple[Solid, ...], scan: Scan, scene: Scene, liquid: Material, step_mm: float,
    executor: Executor,
) -> np.ndarray:  # fmt: skip
    """(with the `known` object | without it, frequency, channel), on one grid."""
    if scene.scanner is None:
        material, rows = liquid, np.arange(len(scan.antennas))
        dipoles = Dipoles(scan.antennas.positions_mm, np.asarray(scan.antennas.directions))
        bath = Scanner(material, (Solid(material, Box.EVERYWHERE),), ())
        setups = [Setup(dipoles, rows, material, bath, is_planar=scene.flat)]
    else:
        setups = scanner_setups(scene)
    hertz, found = 1e9 * scan.frequencies_ghz, []
    for setup in setups:
        assert setup.scanner is not None
        solids = tuple(solid for solid in setup.scanner.solids if not solid.is_patient)
        scanners = [replace(setup.scanner, solids=solids + own) for own in (known, ())]
        both = [replace(setup, scanner=scanner) for scanner in scanners]
        grid = grid_for(both[0], np.sort(setup.feeds_mm, axis=0)[[0, -1]], step_mm)
        filled, empty = (Discretisation(each, grid, hertz, 1.0) for each in both)
        lowest = 1.0 if scene.scanner else min(s.material.permittivity for s in scanners[0].solids)
        executor.workers_for(room := filled.footprint, 1)  # refuses what would not fit
        window_s = filled.solver(Request(None, hertz, lowest, None)).decay_time()
        request = Request(None, hertz, lowest, max(window_s, empty.likely_duration_s))
        found.append([each.columns(executor, room, request)[0] for each in (filled, empty)])
    return np.array([in_channels(setups, each, scan.channels) for each in zip(*found, strict=True)])
