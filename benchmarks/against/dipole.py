"""One antenna of the preset `scanner` beside the synthetic breast, and our solve of it.

The antenna is turned to the nearest axis, because gprMax has no other dipoles. Our time includes
the spectra of the field throughout the breast, which an inversion needs.
"""

from dataclasses import replace

import numpy as np

import napari_microwave as mw
from against.timing import processor_seconds
from napari_microwave.runs.placing import blank_measurements
from napari_microwave.simulation.scenes import material_map
from napari_microwave.solvers.fdtd.antennas import Dipoles, setups_of
from napari_microwave.solvers.fdtd.solver import YeeSolver
from napari_microwave.solvers.fdtd.synthetic import on_edges

TRANSMITTER = 20  # half way up the bowl
FREQUENCIES_HZ = np.linspace(0.5e9, 2.5e9, 7)


class Breast:
    """What both solvers are given. Lengths are in mm."""

    def __init__(self):
        settings = mw.Settings.from_preset("scanner")
        self.step_mm = settings.sampling_mm
        self._medium = medium = mw.place(mw.load_phantom("sample:breast"), settings)
        scan, scene = blank_measurements(medium, settings).scan, medium.scene
        self._materials = material_map(scene, settings, most_poles=2)
        (setup,) = setups_of(scan, scene, self._materials.liquid)
        self.liquid, feeds_mm = setup.scanner.liquid, setup.antennas.feeds_mm
        directions = setup.antennas.directions.copy()
        self.axis = int(np.abs(directions[TRANSMITTER]).argmax())
        directions[TRANSMITTER] = np.eye(3)[self.axis]
        self.setup = replace(setup, antennas=Dipoles(feeds_mm, directions))
        tissue = np.argwhere(medium.occupied) * scene.voxels.spacing_mm
        held = np.vstack([feeds_mm, tissue])
        self.box_mm = np.array([held.min(axis=0), held.max(axis=0)])

    def on(self, grid):
        """Its medium on the edges of a grid, and the lowest ε∞ there."""
        filling = on_edges(self._medium, self._materials, self.setup, grid)
        permittivity = filling.values[0] + (1 - filling.shares) * self.liquid.permittivity
        return filling, min(float(permittivity.min()), self.liquid.permittivity)


class Ours:
    def __init__(self, breast, step_mm):
        setup = breast.setup
        grid = setup.grid(step_mm, breast.box_mm)
        self._medium, lowest = breast.on(grid)
        self._solver = YeeSolver(setup.antennas, setup.scanner, grid, FREQUENCIES_HZ, lowest)
        self.duration_s = self._solver.window_s

    def seconds(self):
        self._solver.shot(TRANSMITTER, self._medium)  # the tables are made once for all antennas
        shot = TRANSMITTER, self._medium, self._medium.edges
        return processor_seconds(lambda: self._solver.shot(*shot))

    def scattered(self):
        """(frequency, other antenna), in V/m for 1 A·m."""
        empty, filled = (self._solver.shot(TRANSMITTER, *each)[0] for each in ([], [self._medium]))
        return np.delete(filled - empty, TRANSMITTER, axis=1)
