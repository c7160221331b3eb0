"""One port of the empty `sample:chamber` against openEMS, on the same cells for as many steps.

It needs Debian's python3-openems, and runs openems_chamber.py under the system's Python. Times are
the processor's, with one thread each, and leave out the set-up. openEMS has the easier liquid,
without the Debye pole. Its wires are staircases, so the two are not equally accurate.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.constants import epsilon_0
from threadpoolctl import threadpool_limits

from against.timing import checked, medians_of, processor_seconds
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.solvers.fdtd.antennas import Wires
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver

STEP_MM = 4.0
FREQUENCIES_HZ = np.linspace(0.5e9, 2.5e9, 7)
LEVEL_DB = 6.0  # by which the two solvers' transmissions may differ in the mean


def described(scanner, grid, steps):
    """For openems_chamber.py. The chamber's solids are boxes, and their holes cylinders."""
    ends = grid.origin_mm + np.outer([0, 1], grid.step_mm * grid.shape)
    liquid, hertz = scanner.liquid, FREQUENCIES_HZ.mean()
    lines = zip(*ends, np.add(grid.shape, 1), strict=True)
    lines = [np.linspace(*line).tolist() for line in lines]
    lines[0] = lines[0][: len(lines[0]) - grid.padding]  # which only fills our vectors
    solids = [
        {
            "is_metal": solid.material.is_metal,
            "box": solid.shape.bounds_mm.clip(*ends).tolist(),
            "holes": [(hole.ends_mm.tolist(), hole.radius_mm) for hole in solid.holes],
        }
        for solid in scanner.solids
        if not solid.is_patient
    ]
    return {
        "lines": lines,
        "layers": np.ravel(grid.layers).tolist(),
        "steps": steps,
        "hertz": hertz,
        "liquid": liquid.permittivity_at(hertz).real,
        "conductivity": -2 * np.pi * hertz * epsilon_0 * liquid.permittivity_at(hertz).imag,
        "solids": solids,
        "wires": [(w.points_mm.tolist(), w.feed_mm.tolist()) for w in scanner.antennas],
    }


def compare(repeats):
    scanner = read_scanner("sample:chamber")
    grid = YeeGrid.covering(scanner.bounds_mm, STEP_MM, scanner=scanner)
    solver = YeeSolver(Wires.of(scanner), scanner.without_patient(), grid, FREQUENCIES_HZ)
    solver = solver.retuned(duration_s=solver.decay_time())
    steps, levels = round(solver.window_s / solver.scheme.time_step_s), []
    chamber = described(scanner, grid, steps)

    def theirs():
        script = Path(__file__).with_name("openems_chamber.py")
        with tempfile.TemporaryDirectory() as folder:
            command = ["/usr/bin/python3", "-I", script, json.dumps(chamber), folder]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds, level = json.loads(Path(folder, "found.json").read_bytes())
        levels.append(level)
        return seconds

    with threadpool_limits(1, "blas"):
        clocks = [lambda: processor_seconds(lambda: solver.shot(0)), theirs]
        our_time, their_time = medians_of(clocks, repeats)
    level = np.linalg.norm(solver.shot(0)[0][len(FREQUENCIES_HZ) // 2, 1:])
    cells = int(np.prod([len(line) - 1 for line in chamber["lines"]]))
    apart_db = abs(20 * np.log10(levels[0] / level))
    return {
        "port_vs_openems": their_time / our_time,
        "port_of_chamber_seconds": our_time,
        "openems_seconds": their_time,
        "chamber_cells": cells,
        "chamber_cells_not_skipped": solver.scheme.slots[:, 0].size,  # we skip those inside metal
        "chamber_steps": steps,
        "openems_level_difference_db": checked(apart_db, LEVEL_DB, "openEMS, in dB"),
    }
