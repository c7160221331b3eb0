"""One antenna beside a Debye breast against gprMax, on the largest cells that give it our error.

The error is that of the scattered field at the other antennas. The reference is our own solve on
fine cells, which shares a little of our error.

gprMax gets our means of the tissue on its edges, our length of recording, an edge right on the
antenna, and the fewest cells of PML that serve. It always takes the time step of a vacuum. So every
ε is divided by the lowest and time by its root, which changes only the units but gives it the
longest stable step. Only its time loop is timed. Times are the processor's, with one thread each.
"""

import logging
import os
import tempfile
import time
from functools import cache
from math import ceil, log, sqrt
from unittest.mock import patch

import gprMax
import numpy as np
from gprMax.model import Model
from scipy.constants import epsilon_0, speed_of_light
from threadpoolctl import threadpool_limits

from against.dipole import FREQUENCIES_HZ, TRANSMITTER, Breast, Ours
from against.timing import medians_of
from napari_microwave.solvers.fdtd.grid import YeeGrid

REFERENCE_MM = 1.5
CELLS_OVER_OURS = 1.03 ** np.arange(8, -20, -1)  # in small steps, since the error falls unevenly
LAYERS = 4
LAYER_ERROR = 0.03  # what thinner layers may change of the scattered field
ROUND_TRIP = 1e-3  # of the PML
CLASS_WIDTHS = np.array([[0.04], [0.15], [0.15]])  # of log ε∞, σ and Δε, within one material
CLASS_FLOORS = np.array([[0.0], [0.02], [3.0]])  # added before the logarithm


class Theirs:
    def __init__(self, breast, step_mm, duration_s, layers=LAYERS):
        self._breast, self._layers, self._cell_m = breast, layers, step_mm / 1e3
        node = breast.setup.antennas.feeds_mm[TRANSMITTER] - step_mm / 2 * np.eye(3)[breast.axis]
        below, above = np.ceil(np.abs(breast.box_mm - node) / step_mm).astype(int) + 1 + layers
        shape, corner = tuple((below + above).tolist()), tuple(node - step_mm * below)
        self._source = below
        self._edges = YeeGrid(shape, corner, (step_mm,) * 3, ((layers, layers),) * 3)
        filling, lowest = breast.on(self._edges)
        self._classes, media = classified(filling, breast.liquid, self._edges)
        self._speed = sqrt(lowest / 1.001)  # of its waves, over the true ones'
        self._time_step = self._cell_m / (sqrt(3) * speed_of_light)
        self._steps = ceil(duration_s / self._speed / self._time_step)
        phase = self._time_step * (np.arange(self._steps) + 0.5) * self._omega[-1] / 2.5 - 5
        self._current = -phase * np.exp(-np.square(phase) / 2)

        materials = self._materials(media, 1e-12 * filling.taus_ps[0])
        self._solver = built([*self._set_up(), self._stretch(), *materials])
        self._grid = self._solver.updates.grid
        if not np.isclose(self._grid.dt, self._time_step, rtol=1e-6, atol=0):
            raise SystemExit("gprMax chose another time step than its pulse was sampled at.")
        numbers = {material.ID: material.numID for material in self._grid.materials}
        self._numbers = np.array([numbers[f"class{n}"] for n in range(media.shape[1])])

    def seconds(self):
        return self._run(self._classes, lambda: None)

    def scattered(self):
        """(frequency, other antenna), in V/m for 1 A·m."""
        traces = self._traces(self._classes) - self._traces(0 * self._classes)
        steps = np.arange(1, self._steps + 1)
        fading = np.sin(np.pi / 2 * np.minimum(10 * (1 - steps / self._steps), 1)) ** 2
        fields = fading * np.exp(-1j * np.outer(self._omega, steps * self._time_step)) @ traces
        waves = np.exp(-1j * np.outer(self._omega, (steps - 0.5) * self._time_step))
        moments = self._speed * self._cell_m * waves @ self._current
        return np.delete(fields / moments[:, None], TRANSMITTER, axis=1)

    @property
    def _omega(self):
        return 2 * np.pi * FREQUENCIES_HZ * self._speed

    def _traces(self, classes):
        """(step, antenna), by cubic interpolation, as ours are read."""
        dipoles, grid, traces = self._breast.setup.antennas, self._grid, []
        places = self._edges.in_cells(dipoles.feeds_mm) - np.eye(3)[:, None] / 2
        first = np.floor(places).astype(int) - 1
        offsets = np.indices((4, 4, 4)).reshape(3, -1).T
        cubic = np.vander((places - first).ravel(), 4) @ np.linalg.inv(np.vander(np.arange(4)))
        weights = cubic.reshape(*places.shape, 4)[:, :, np.arange(3), offsets].prod(axis=-1)
        weights *= dipoles.directions.T[..., None]
        read = np.moveaxis(first[:, :, None] + offsets, -1, 1)

        def record():
            fields = [
                field[*at] for field, at in zip((grid.Ex, grid.Ey, grid.Ez), read, strict=True)
            ]
            traces.append(np.sum(weights * fields, axis=(0, 2)))

        self._run(classes, record)
        return np.array(traces)

    def _run(self, classes, after_step):
        laps = []

        def steps():
            for step in range(self._steps):
                start = time.process_time()
                yield step
                laps.append(time.process_time() - start)
                after_step()

        self._grid.ID[:3, :-1, :-1, :-1] = self._numbers[classes]
        self._grid.reset_fields()
        self._solver.solve(steps())
        return sum(laps)

    def _set_up(self):
        cell, axis = self._cell_m, "xyz"[self._breast.axis]
        size = tuple(np.multiply(self._edges.shape, cell))
        return [
            gprMax.Discretisation(p1=(cell,) * 3),
            gprMax.Domain(p1=size),
            gprMax.Box(p1=(0, 0, 0), p2=size, material_id="class0"),
            gprMax.TimeWindow(iterations=self._steps),
            gprMax.OMPThreads(n=1),
            gprMax.PMLThickness(thickness=self._layers),
            gprMax.Waveform(
                wave_type="user",
                id="pulse",
                user_values=self._current,
                user_time=(np.arange(self._steps) + 0.5) * self._time_step,
                fill_value=0,
            ),
            gprMax.HertzianDipole(
                p1=tuple(self._source * cell), polarisation=axis, waveform_id="pulse"
            ),
        ]

    def _stretch(self):
        """gprMax's own grading is meant for ten cells. This one serves it with far fewer."""
        speed = speed_of_light * self._speed / sqrt(self._breast.liquid.permittivity)
        rate = 3 * log(1 / ROUND_TRIP) * speed / (2 * self._layers * self._cell_m)
        ranges = {
            "alpha": ("constant", 0, 0),
            "kappa": ("constant", 1, 1),
            "sigma": ("quadratic", 0, epsilon_0 * rate),
        }
        options = {}
        for name, (profile, lowest, highest) in ranges.items():
            options |= {f"{name}scalingprofile": profile, f"{name}scalingdirection": "forward"}
            options |= {f"{name}min": lowest, f"{name}max": highest}
        return gprMax.PMLCFS(**options)

    def _materials(self, media, tau_s):
        values = media.T / np.power(self._speed, [2, 1, 2])
        for number, (eps, sigma, pole) in enumerate(values.tolist()):
            name = f"class{number}"
            yield gprMax.Material(er=eps, se=sigma, mr=1, sm=0, id=name)
            if pole > 0:
                yield gprMax.AddDebyeDispersion(
                    poles=1, er_delta=[pole], tau=[tau_s / self._speed], material_ids=[name]
                )


def classified(filling, liquid, grid):
    """Each edge's class (axis, x, y, z), and (ε∞ | σ | Δε, class). Class 0 is the liquid."""
    outside = np.array([[liquid.permittivity], [liquid.conductivity], [0]])
    values = filling.values + (1 - filling.shares) * outside
    levels = np.floor(np.log(values + CLASS_FLOORS) / CLASS_WIDTHS)
    _, found, counts = np.unique([1, 1e3, 1e6] @ levels, return_inverse=True, return_counts=True)
    classes = np.zeros(grid.edge_count, int)
    classes[filling.edges] = 1 + found
    media = np.hstack([outside, [np.bincount(found, row) / counts for row in values]])
    return classes.reshape(3, *grid.shape[::-1]).transpose(0, 3, 2, 1), media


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


def difference(found, expected):
    """Of spectra (frequency, antenna): the root mean square of each frequency's relative error."""
    errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    return float(np.sqrt(np.mean(np.square(errors))))


def compare(repeats):
    breast = Breast()
    with threadpool_limits(1, "blas"):
        ours, reference = Ours(breast, breast.step_mm), Ours(breast, REFERENCE_MM).scattered()

        @cache
        def scattered(cell_mm, layers):
            return Theirs(breast, cell_mm, ours.duration_s, layers).scattered()

        def their_error(cell_mm, layers=LAYERS):
            return difference(scattered(cell_mm, layers), reference)

        def serves(layers):
            return difference(scattered(cell_mm, layers), scattered(cell_mm, LAYERS)) < LAYER_ERROR

        our_error = difference(ours.scattered(), reference)
        cells_mm = (breast.step_mm * CELLS_OVER_OURS).tolist()
        cell_mm = next((mm for mm in cells_mm if their_error(mm) <= our_error), cells_mm[0])
        if cell_mm == cells_mm[0]:
            raise SystemExit(f"gprMax meets our error of {our_error:.2g} outside the cells tried.")
        layers = next(filter(serves, range(2, LAYERS + 1)))
        theirs = Theirs(breast, cell_mm, ours.duration_s, layers)
        our_time, their_time = medians_of([ours.seconds, theirs.seconds], repeats)
    return {
        "port_vs_gprmax_equal_error": their_time / our_time,
        "port_beside_breast_seconds": our_time,
        "port_cell_mm": breast.step_mm,
        "port_error": our_error,
        "gprmax_seconds": their_time,
        "gprmax_cell_mm": cell_mm,
        "gprmax_error": their_error(cell_mm, layers),
        "gprmax_error_on_our_cells": their_error(breast.step_mm),
        "gprmax_pml_cells": layers,
    }
