"""One antenna of the preset `scanner` beside the synthetic breast, and our solve of it.

The antenna is turned to the nearest axis, because gprMax has no other dipoles. Our time includes
the spectra of the field throughout the breast, which an inversion needs.
"""

from dataclasses import replace

import numpy as np

import napari_microwave as mw
from against.timing import processor_seconds
from napari_microwave.model.maps import MaterialMap
from napari_microwave.runs.placing import blank_measurements
from napari_microwave.settings import objects
from napari_microwave.solvers.fdtd.antennas import Dipoles
from napari_microwave.solvers.fdtd.sampling import phantom_filling
from napari_microwave.solvers.fdtd.setups import setups_of
from napari_microwave.solvers.fdtd.shots import Discretisation
from napari_microwave.solvers.fdtd.synthetic import grid_for
from napari_microwave.survey.coverage import Coverage

TRANSMITTER = 20  # half way up the bowl
FREQUENCIES_HZ = np.linspace(0.5e9, 2.5e9, 7)


class Breast:
    """What both solvers are given. Lengths are in mm."""

    def __init__(self):
        settings = mw.Settings.from_preset("scanner")
        self.step_mm = settings.sampling_mm
        self._medium = medium = mw.place(mw.load_phantom("sample:breast"), settings)
        scan, scene = blank_measurements(medium, settings).scan, medium.scene
        self._materials = MaterialMap.of(scene, objects.materials(settings), most_poles=2)
        coverage = Coverage.of_scene(scene, scan.antennas, objects.field_of_view(settings))
        (setup,) = setups_of(scan, scene, self._materials.debye, coverage, FREQUENCIES_HZ[-1])
        directions = setup.antennas.directions.copy()
        self.axis = int(np.abs(directions[TRANSMITTER]).argmax())
        directions[TRANSMITTER] = np.eye(3)[self.axis]
        self.setup = replace(setup, antennas=Dipoles(setup.feeds_mm, directions))
        tissue = np.argwhere(medium.occupied) * scene.voxels.spacing_mm
        held = np.vstack([setup.feeds_mm, tissue])
        self.box_mm = np.array([held.min(axis=0), held.max(axis=0)])

    def on(self, grid):
        """Its `Filling` of a grid, and the lowest ε∞ there."""
        filling = phantom_filling(self._medium, self._materials, self.setup, grid)
        permittivity = filling.values[0] + (1 - filling.shares) * self.setup.liquid.permittivity
        return filling, min(float(permittivity.min()), self.setup.liquid.permittivity)


class Ours:
    def __init__(self, breast, step_mm):
        grid = grid_for(breast.setup, breast.box_mm, step_mm)
        filling, lowest = breast.on(grid)
        self._solved = Discretisation(breast.setup, grid, FREQUENCIES_HZ, lowest)
        self._request = self._solved.request(filling, with_fields=True)
        self.duration_s = self._request.duration_s

    def seconds(self):
        solver = self._solved.solver(self._request)
        return processor_seconds(lambda: solver.solve(TRANSMITTER, self._request.edges))

    def scattered(self):
        """(frequency, other antenna), in V/m for 1 A·m."""
        requests = replace(self._request, filling=None, key="empty"), self._request
        empty, filled = (self._solved.solver(each).solve(TRANSMITTER)[0] for each in requests)
        return np.delete(filled - empty, TRANSMITTER, axis=1)
