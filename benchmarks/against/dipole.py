"""One transmitter of the preset `scanner` beside the synthetic breast, and our solve of it.

Our time is that of the call that an inversion makes: it sets the medium, takes the steps, records E
throughout the imaged region, and sums its spectra. The transmitter is turned to the nearest axis,
because a Yee grid has no other dipoles.
"""

from dataclasses import replace

import numpy as np
from napari_microwave.forward.scans.probes import ProbeSolve
from scanning import held_model

import napari_microwave as mw
from against import machine
from against.timing import THREADS
from napari_microwave.model.medium import Medium
from napari_microwave.runs.blanks import blank_measurements
from napari_microwave.settings.scenes import planned
from napari_microwave.survey.fields import dipole_field, scaled_antennas

TRANSMITTER = 20  # half way up the bowl
BALL_RADIUS_MM = 38


def difference(found, expected):
    """Of spectra (frequency, receiver): the root mean square of each frequency's relative error."""
    errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    return float(np.sqrt(np.mean(np.square(errors))))


def smooth_ball(breast):
    """In the place of the breast: a Debye ball that rises gently to ε = 25 and 0.6 S/m."""
    scene, middle = breast.scene, np.argwhere(breast.occupied).mean(axis=0)
    offsets = np.moveaxis(np.indices(scene.voxels.shape), 0, -1) - middle
    radii = np.linalg.norm(offsets * scene.voxels.spacing_mm, axis=-1) / BALL_RADIUS_MM
    bump = np.cos(np.pi / 2 * np.minimum(radii, 1), dtype=np.float32) ** 2
    return Medium(scene, scene.background + 15 * bump, scene.background_conductivity + 0.45 * bump)


class Dipole:
    def __init__(self, smooth=False, **changes):
        self.settings = settings = mw.Settings.from_preset("scanner", threads=THREADS, **changes)
        self.medium = mw.place(mw.load_phantom("sample:breast"), settings)
        scan = blank_measurements(self.medium, settings).scan
        if smooth:
            self.medium = smooth_ball(self.medium)
        directions = scan.antennas.directions.copy()
        directions[TRANSMITTER] = np.eye(3)[np.abs(directions[TRANSMITTER]).argmax()]
        scan = replace(scan, antennas=replace(scan.antennas, directions=directions))
        measurements = planned(scan, settings, self.medium.scene.voxels)
        self.scene = measurements.scene
        simulation = mw.Simulation(measurements, settings)
        self._engine, self.band = simulation.engine, simulation.stage
        self._model = held_model(simulation, self.medium)
        self._tissue = ~np.isclose(self._model, self.band.materials.empty(1)).all(axis=0)
        # Scaled places and directions: (axis,) of the transmitter, (receiver, axis) of the others.
        scaled = scaled_antennas(scan.antennas, self.scene)
        self.transmitter = [rows[TRANSMITTER] for rows in scaled]
        self.receivers = [np.delete(rows, TRANSMITTER, axis=0) for rows in scaled]

    def solve(self):
        return self._fields(self._engine.shots[TRANSMITTER : TRANSMITTER + 1])[0]

    def solve_all(self):
        """Every antenna, as many side by side as a run takes."""
        return self._fields(self._engine.shots)

    def _fields(self, shots):
        return self._engine.executor.map(
            ProbeSolve.fields, shots, self.band, lambda n: (self._model,)
        )

    def scattered(self):
        """(frequency, receiver), scaled, for a dipole of strength 1."""
        band, mesh, tissue = self.band, self.band.discretisation.mesh, self._tissue
        fields = np.reshape(self.solve(), (len(band.omega), 3, -1))[..., tissue[band.free]]
        materials = band.materials
        contrast = materials.spectrum(band.omega) @ materials.medium(self._model[:, tissue])
        contrast -= materials.liquid.at(band.omega)[:, None]
        dipoles = fields.swapaxes(1, 2) * (mesh.mass[tissue] * contrast)[..., None]
        return self.heard(mesh.points[tissue], dipoles)

    def heard(self, points, dipoles):
        """(frequency, receiver), of `dipoles` (frequency, point, axis) at scaled `points`.

        By reciprocity, as the inversion predicts a scan.
        """
        omega, heard = self.band.omega, []
        liquid = self.band.materials.liquid.at(omega)
        dipoles = dipoles.reshape(len(omega), 1, -1).astype(np.complex64)
        for place, direction in zip(*self.receivers, strict=True):
            own = dipole_field(
                omega, liquid, np.float32(points - place), np.float32(direction), False
            )
            heard.append((dipoles @ own.reshape(len(omega), -1, 1)).ravel())
        return np.transpose(heard)

    def needed_flops(self):
        """Padding, and a pole or W stepped in the liquid, count for nothing.

        Nodes ahead of the wave front count although they are skipped, which adds under a tenth.
        """
        discretisation = self.band.discretisation
        grid = discretisation.mesh.grid
        nodes, tissue = np.prod(grid.shape), self._tissue.sum()
        stretched = sum(2 * grid.layers * nodes / length for length in grid.shape)
        return discretisation.steps * float(
            machine.DIFFERENCE_FLOPS * (nodes - tissue)
            + (machine.ELEMENT_FLOPS + machine.POLE_FLOPS) * tissue
            + machine.LAYER_FLOPS * stretched
        )
