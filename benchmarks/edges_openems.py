"""The edge engine against openEMS, in a small tank: python benchmarks/edges_openems.py

It needs Debian's python3-openems, and runs against/openems_tank.py under the system's Python.

A metal box is partly filled with a lossy liquid, and holds a dielectric ball or a metal foil. A
post and two loops carry the ports. In openEMS they are lines of its 1 mm grid, which act as wires
of a known radius. None has a free tip, since such a line would be too long there.

We also solve the whole tank askew to our grid, so that its walls and the foil are slanted.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from edges_nec import differences
from reporting import print_header, print_row
from scipy.spatial.transform import Rotation

from napari_microwave import METAL, Box, Material, Scanner, Solid, Sphere, Surface, Wire
from napari_microwave.model.materials import AIR
from napari_microwave.solvers.fdtd.antennas import Wires
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver

RADIUS_MM = np.exp(-np.euler_gamma) / 8**0.5  # of a line of a square lattice of 1 mm
RIM_MM = 0.35  # by so much a sheet in that lattice acts wider than it is
ASKEW = Rotation.from_euler("zyx", [31, 17, 23], degrees=True).as_matrix()
TANK = {
    "size": [72, 60, 48],
    "level": 39,
    "liquid": [10.0, 0.2],
    "ball": [30.0, 0.6],
    "centre": [37, 31, 20],
    "radius": 12,
    "foil": [[36, 14, 8], [36, 40, 30]],
    "gap": 4,
    "wires": [
        {"points": [[13, 19, 0], [13, 19, 48]], "feed": [13, 19, 17], "axis": 2},
        {
            "points": [[72, 23, 11], [59, 23, 11], [59, 23, 29], [72, 23, 29]],
            "feed": [59, 23, 20],
            "axis": 2,
        },
        {
            "points": [[17, 49, 0], [17, 49, 15], [41, 49, 15], [41, 49, 0]],
            "feed": [27, 49, 15],
            "axis": 0,
        },
    ],
    "frequencies": np.linspace(0.5e9, 2.5e9, 21).tolist(),
}


def ours(step_mm, turn):
    """S (empty | with the ball | with the foil, frequency, port, port)."""

    def box(corners):
        vertices, faces = Box(corners).triangles(Box.EVERYWHERE.bounds_mm)
        return Surface(vertices[faces] @ turn.T)

    liquid, size = Material("liquid", *TANK["liquid"]), TANK["size"]
    solids = (
        Solid(METAL, Box.EVERYWHERE),
        Solid(AIR, box([[0, 0, 0], size])),
        Solid(liquid, box([[0, 0, 0], [*size[:2], TANK["level"]]])),
    )
    ball = Solid(Material("ball", *TANK["ball"]), Sphere(turn @ TANK["centre"], TANK["radius"]))
    foil = Solid(METAL, box(TANK["foil"] + np.outer([-1, 1], [0.0175, RIM_MM, RIM_MM])))
    wires = tuple(
        Wire(port, wire["points"] @ turn.T, RADIUS_MM, turn @ wire["feed"], TANK["gap"])
        for port, wire in enumerate(TANK["wires"], 1)
    )
    empty, found = Scanner(liquid, solids, wires), []
    grid = YeeGrid.covering(empty.bounds_mm, step_mm, scanner=empty)
    for content in ((), (ball,), (foil,)):
        scanner = Scanner(liquid, solids + content, wires)
        solver = YeeSolver(Wires.of(scanner), scanner, grid, np.array(TANK["frequencies"]))
        solver = solver.retuned(duration_s=solver.decay_time())
        found.append(np.stack([solver.shot(port)[0] for port in solver.shots], axis=2))
    return np.array(found)


def openems():
    script = Path(__file__).with_name("against") / "openems_tank.py"
    with tempfile.TemporaryDirectory() as folder:
        command = ["/usr/bin/python3", "-I", script, json.dumps(TANK), folder]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return np.load(Path(folder, "s.npy"))


def main():
    reference = openems()
    titles = "reflections (%)", "transmissions (%)", "its effect on transmissions (%)"
    print_header("holding", "lying", "step (mm)", *titles)
    for lying, turn in (("along the grid", np.eye(3)), ("askew", ASKEW)):
        for step_mm in (6, 4, 3, 2):
            found = ours(step_mm, turn)
            for row, content in enumerate(("a ball", "a foil"), 1):
                effect = differences(found[row] - found[0], reference[row] - reference[0])[1]
                print_row(content, lying, step_mm, *differences(found[row], reference[row]), effect)


if __name__ == "__main__":
    main()
