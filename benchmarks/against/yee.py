"""The transmitter of `dipole`, solved by gprMax.

It gets our Ω, pulse and length of recording. Its grid is shifted so that an edge lies on the
transmitter, and each edge has the mean of the tissue round it, by the rule that our nodes follow.

Only its time loop is timed. Its field is read out as ours is, with the clock stopped: the same
Fourier sum and the same reciprocity. Its own receivers would need a longer recording.
"""

import logging
import os
import tempfile
import time
from dataclasses import replace
from math import ceil, log, sqrt
from unittest.mock import patch

import gprMax
import numpy as np
from gprMax.model import Model
from napari_microwave.forward.fefd.sweep import Sweep
from scanning import breast_model
from scipy.constants import epsilon_0

from against.timing import THREADS
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.model.materials import Debye
from napari_microwave.model.mesh.grid import MIN_MARGIN, Grid
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.scene import UNIT_MM, VACUUM_OHMS, time_unit_ns

UNIT_M = UNIT_MM / 1000
CLASS_WIDTHS = np.array([[0.04], [0.15]])  # of log ε and log σ: such edges share one material
ROUND_TRIP = 1e-3  # of the PML


class Yee:
    """`layers` cells of PML lie outside Ω.

    gprMax always takes the time step of a vacuum. With `rescaled`, every ε is divided by the lowest
    and time by its root, which changes only the units but gives it the longest stable step.
    """

    def __init__(self, dipole, cell_mm, layers, rescaled=False):
        self._dipole, self._step, self._layers = dipole, cell_mm / UNIT_MM, layers
        place, direction = dipole.transmitter
        self._axis = int(np.abs(direction).argmax())
        corner = place - self._step / 2 * np.eye(3)[self._axis]
        self._source = np.rint(corner / self._step).astype(int) + layers
        self._origin = corner - self._step * self._source
        self._cells = np.rint((dipole.scene.size - self._origin) / self._step).astype(int) + layers
        self._mesh = Mesh(Grid.around(tuple(self._cells + 1), (self._step,) * 3, MIN_MARGIN))
        self._classes, self._media = self._classified()

        self._background = 1.001 / self._media[0].min() if rescaled else dipole.scene.background
        self._second = time_unit_ns(self._background) / 1e9  # one scaled time
        self._siemens = sqrt(self._background) / (VACUUM_OHMS * UNIT_M)  # one scaled σ
        time_step, band = self._step / sqrt(3 * self._background), dipole.band
        self.steps = ceil(band.discretisation.duration / time_step)
        stepped = Discretisation(self._mesh, self.steps * time_step, self.steps)
        self._sweep = Sweep(stepped, band.materials.liquid, band.omega)

        self._solver = built([*self._set_up(), self._stretch(), *self._materials()])
        self._grid = grid = self._solver.updates.grid
        if not np.isclose(grid.dt / self._second, time_step):
            raise SystemExit("gprMax chose another time step than its pulse was sampled at.")
        numbers = {material.ID: material.numID for material in grid.materials}
        table = np.array([numbers[f"class{n}"] for n in range(self._media.shape[1])])
        grid.ID[:3] = table[self._classes]

    def seconds(self):
        return self._run(lambda step: None)

    def scattered(self):
        """(frequency, receiver), scaled, for a dipole of strength 1."""
        grid, sweep, samples = self._grid, self._sweep, []
        edges = [np.nonzero(classes) for classes in self._classes]

        def record(step):
            if step % sweep.every == 0:
                fields = zip((grid.Ex, grid.Ey, grid.Ez), edges, strict=True)
                samples.append([field[at] for field, at in fields])

        self._run(record)
        tau = sweep.liquid.tau
        eps = np.array([Debye(*values, tau).at(sweep.omega) for values in self._media.T]).T
        contrast, heard = eps - eps[:, :1], 0
        for axis, at in enumerate(edges):
            fields = sweep.spectra(np.array([sample[axis] for sample in samples]))
            dipoles = fields * contrast[:, self._classes[axis][at]] * self._step**3
            points = self._first_edge(axis) + self._step * np.transpose(at)
            heard = heard + self._dipole.heard(points, dipoles[..., None] * np.eye(3)[axis])
        return heard

    def _run(self, after_step):
        laps = []

        def steps():
            for step in range(self.steps):
                start = time.perf_counter()
                yield step
                laps.append(time.perf_counter() - start)
                after_step(step + 1)

        self._grid.reset_fields()
        self._solver.solve(steps())
        return sum(laps)

    def _first_edge(self, axis):
        return self._origin + self._step / 2 * np.eye(3)[axis]

    def _classified(self):
        """Each edge's class (axis, x, y, z), and scaled (ε∞ | σ | Δε, class). Class 0 is liquid."""
        dipole, materials, models = self._dipole, self._dipole.band.materials, []
        for axis in range(3):
            box = self._first_edge(axis) + np.outer([0, self._step], self._cells)
            wider = box + MIN_MARGIN * self._step * np.array([[-1], [1]])
            region, domain = dipole.scene.to_mm(box), dipole.scene.to_mm(wider)
            scene = replace(dipole.scene, region_mm=region, domain_mm=domain)
            models.append(breast_model(dipole.medium, materials, scene, self._mesh))
        model, liquid = np.hstack(models), materials.empty(1)
        levels = np.floor(np.log((model + 0.1) / (liquid + 0.1)) / CLASS_WIDTHS)
        keys = np.where(np.isclose(model, liquid).all(axis=0), -np.inf, [1, 1000] @ levels)
        _, classes, counts = np.unique(keys, return_inverse=True, return_counts=True)
        media = [np.bincount(classes, values) / counts for values in materials.medium(model)]
        return classes.reshape(3, *self._mesh.grid.inner_shape), np.array(media)

    def _set_up(self):
        cell, stepped = self._step * UNIT_M, self._sweep.discretisation
        size, seconds = tuple(self._cells * cell), stepped.time_step * self._second
        moment = self._sweep.waveform * epsilon_0 * self._background * UNIT_M**3
        return [
            gprMax.Discretisation(p1=(cell,) * 3),
            gprMax.Domain(p1=size),
            gprMax.Box(p1=(0, 0, 0), p2=size, material_id="class0"),
            gprMax.TimeWindow(iterations=self.steps),
            gprMax.OMPThreads(n=THREADS),
            gprMax.PMLThickness(thickness=self._layers),
            gprMax.Waveform(
                wave_type="user",
                id="pulse",
                user_values=np.diff(moment, prepend=0) / (seconds * cell),
                user_time=(np.arange(self.steps) + 0.5) * seconds,
                fill_value=0,
            ),
            gprMax.HertzianDipole(
                p1=tuple(self._source * cell), polarisation="xyz"[self._axis], waveform_id="pulse"
            ),
        ]

    def _stretch(self):
        """gprMax's own grading is meant for ten cells. This one serves it with far fewer."""
        strength = 3 * log(1 / ROUND_TRIP) / (2 * self._layers * self._step)
        ranges = {
            "alpha": ("constant", 0, 0),
            "kappa": ("constant", 1, 1),
            "sigma": ("quadratic", 0, strength * self._siemens / self._background),
        }
        options = {}
        for name, (profile, lowest, highest) in ranges.items():
            options |= {f"{name}scalingprofile": profile, f"{name}scalingdirection": "forward"}
            options |= {f"{name}min": lowest, f"{name}max": highest}
        return gprMax.PMLCFS(**options)

    def _materials(self):
        values = self._media.T * (self._background, self._siemens, self._background)
        tau = self._sweep.liquid.tau * self._second
        for number, (eps, sigma, pole) in enumerate(values.tolist()):
            name = f"class{number}"
            yield gprMax.Material(er=eps, se=sigma, mr=1, sm=0, id=name)
            if pole > 0:
                yield gprMax.AddDebyeDispersion(
                    poles=1, er_delta=[pole], tau=[tau], material_ids=[name]
                )


def built(parts):
    """gprMax's solver for a scene of these parts, taken just before it would run."""
    scene = gprMax.Scene()
    for part in parts:
        scene.add(part)
    # gprMax asks OpenMP to pin threads. A library loaded later would obey, and pin ours too.
    with (
        patch.dict(os.environ),
        patch.object(Model, "solve") as solve,
        tempfile.TemporaryDirectory() as folder,
    ):
        gprMax.run(
            scenes=[scene],
            outputfile=f"{folder}/unused",
            cpu_precision="single",
            allow_underresolved=True,
            log_level=logging.ERROR,
            hide_progress_bars=True,
        )
    return solve.call_args.args[0]
