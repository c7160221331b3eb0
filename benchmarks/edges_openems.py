"""The edge engine against openEMS, in a small tank: python benchmarks/edges_openems.py

It needs Debian's python3-openems, and runs against/openems_tank.py under the system's Python.

A metal box is partly filled with a lossy liquid, and holds a dielectric ball. A post and two loops
carry the ports. In openEMS they are lines of its 1 mm grid, which act as wires of a known radius.
None has a free tip, since such a line would be too long there.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from edges_nec import differences
from reporting import print_header, print_row

from napari_microwave.forward.yee.antennas import Wires
from napari_microwave.forward.yee.grid import YeeGrid
from napari_microwave.forward.yee.medium import EdgeMedium
from napari_microwave.forward.yee.solver import YeeSolver
from napari_microwave.model.scanner import AIR, METAL, Material, Scanner, Solid, Wire
from napari_microwave.model.shapes import Box, Sphere

RADIUS_MM = np.exp(-np.euler_gamma) / 8**0.5  # of a line of a square lattice of 1 mm
TANK = {
    "size": [72, 60, 48],
    "level": 39,
    "liquid": [10.0, 0.2],
    "ball": [30.0, 0.6],
    "centre": [37, 31, 20],
    "radius": 12,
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


def ours(step_mm):
    """S (empty | with the ball, frequency, port, port)."""
    liquid, size = Material("liquid", *TANK["liquid"]), TANK["size"]
    solids = (
        Solid(METAL, Box([[-np.inf] * 3, [np.inf] * 3])),
        Solid(AIR, Box([[0, 0, 0], size])),
        Solid(liquid, Box([[0, 0, 0], [*size[:2], TANK["level"]]])),
        Solid(Material("ball", *TANK["ball"]), Sphere(TANK["centre"], TANK["radius"]), (), True),
    )
    wires = [
        Wire(port, wire["points"], RADIUS_MM, wire["feed"], TANK["gap"])
        for port, wire in enumerate(TANK["wires"], 1)
    ]
    scanner = Scanner(liquid, solids, tuple(wires))
    grid, found = YeeGrid.covering(scanner.bounds_mm, step_mm, scanner=scanner), []
    for has_ball in (False, True):
        medium = EdgeMedium.drawn(grid, scanner, has_ball)
        solver = YeeSolver(grid, medium, Wires(wires), TANK["frequencies"])
        found.append(np.stack([solver.solve(port)[0] for port in range(len(wires))], axis=2))
    return np.array(found)


def openems():
    script = Path(__file__).with_name("against") / "openems_tank.py"
    with tempfile.TemporaryDirectory() as folder:
        command = ["/usr/bin/python3", "-I", script, json.dumps(TANK), folder]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return np.load(Path(folder, "s.npy"))


def main():
    reference = openems()
    titles = "reflections (%)", "transmissions (%)", "the ball's effect on transmissions (%)"
    print_header("step (mm)", *titles)
    for step_mm in (6, 4, 3, 2):
        found = ours(step_mm)
        effect = differences(found[1] - found[0], reference[1] - reference[0])[1]
        print_row(step_mm, *differences(found[1], reference[1]), effect)


if __name__ == "__main__":
    main()
