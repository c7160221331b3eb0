"""The edge engine's wires against NEC-2: python benchmarks/edges_nec.py

It needs the program nec2c. NEC knows only air, so the wires lie in a lossless liquid of ε = 16 and
NEC gets four times the frequency; its impedances are then four times ours.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from reporting import print_header, print_row

from napari_microwave import METAL, Box, Cylinder, Material, Scanner, Solid, Wire
from napari_microwave.solvers.fdtd.antennas import Wires
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver

INDEX = 4.0
LIQUID = Material("liquid", INDEX**2)
FREQUENCIES = np.linspace(0.5e9, 2.5e9, 11)
RADIUS_MM, SEGMENT_MM = 0.2, 2.0  # a port is one of NEC's segments
# For each wire the points of its line, and which segment of its first piece holds the port.
# One with no port is drawn as a solid rod.
CASES = {
    "three oblique dipoles": [
        ([[-31.0, -7.3, -11.0], [-17.4, 6.1, 12.2]], 7),
        ([[24.5, -12.0, -8.0], [31.2, 14.6, 4.1]], 7),
        ([[-9.0, 28.0, -14.0], [6.7, 33.3, 11.0]], 4),
    ],
    "a slanted and a bent monopole on metal": [
        ([[-21.3, 0.7, 0.0], [-14.0, 6.0, 22.0]], 0),
        ([[20.6, -3.1, 0.0], [20.6, -3.1, 16.0], [27.0, 9.0, 21.0]], 3),
    ],
    "two loops on metal": [
        ([[-21.0, 1.0, 0.0], [-21.0, 1.0, 15.0], [3.0, 1.0, 15.0], [3.0, 1.0, 0.0]], 3),
        ([[20.0, -13.0, 0.0], [20.0, -13.0, 13.0], [20.0, 5.0, 13.0], [20.0, 5.0, 0.0]], 3),
    ],
    "two dipoles and a slanted rod between them": [
        ([[-27.0, -3.3, -13.0], [-23.4, 2.1, 14.2]], 6),
        ([[24.5, -2.0, -13.0], [27.2, 4.6, 14.1]], 7),
        ([[-6.0, -5.0, -17.0], [5.3, 8.1, 15.0]], None),
    ],
    "two monopoles and a post with an arm, on metal": [
        ([[-21.3, 0.7, 0.0], [-21.3, 0.7, 22.0]], 0),
        ([[20.6, -3.1, 0.0], [20.6, -3.1, 24.0]], 0),
        ([[0.9, 1.7, 0.0], [0.9, 1.7, 14.0], [0.9, 1.7, 20.0]], None),
        ([[0.9, 1.7, 14.0], [7.0, 9.6, 14.0]], None),
    ],
}


def segment_counts(points):
    return np.round(np.linalg.norm(np.diff(points, axis=0), axis=1) / SEGMENT_MM).astype(int)


def ours(lines, has_floor, step_mm):
    wires, rods = [], []
    for port, (points, segment) in enumerate(lines, 1):
        if segment is None:
            rods.append(Solid(METAL, Cylinder([points[0], points[-1]], RADIUS_MM)))
            continue
        along = np.subtract(points[1], points[0]) / segment_counts(points)[0]
        feed = points[0] + (segment + 0.5) * along
        wires.append(Wire(port, points, RADIUS_MM, feed, np.linalg.norm(along)))
    everywhere = np.array([[-np.inf] * 3, [np.inf] * 3])
    floor = Solid(METAL, Box([everywhere[0], [np.inf, np.inf, 0.0]]))
    solids = (Solid(LIQUID, Box(everywhere)), floor)[: 1 + has_floor]
    scanner = Scanner(LIQUID, (*solids, *rods), tuple(wires))
    grid = YeeGrid.covering(scanner.bounds_mm, step_mm, scanner=scanner)
    solver = YeeSolver(Wires.of(scanner), scanner, grid, FREQUENCIES)
    solver = solver.retuned(duration_s=solver.decay_time())
    return np.stack([solver.shot(port)[0] for port in solver.shots], axis=2)


def nec(lines, has_floor):
    cards, ports, total = ["CE"], [], 0
    for points, segment in lines:
        ports += [] if segment is None else [total + segment]
        for start, end, count in zip(points[:-1], points[1:], segment_counts(points), strict=True):
            numbers = " ".join(f"{value * 1e-3:.6f}" for value in (*start, *end, RADIUS_MM))
            cards.append(f"GW {len(cards)} {count} {numbers}")
            total += count
    cards += ["GE 1", "GN 1"] if has_floor else ["GE 0"]
    cards.append("EK")
    for megahertz in FREQUENCIES * INDEX / 1e6:
        for port in ports:
            cards += [f"FR 0 1 0 0 {megahertz} 0", f"EX 0 0 {port + 1} 0 1 0", "XQ"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join([*cards, "EN", ""]))
        subprocess.run(["nec2c", "-iin", "-oout"], cwd=folder, check=True)
        tables = Path(folder, "out").read_text().split("CURRENTS AND LOCATION")[1:]
    currents = []
    for table in tables:
        rows = [row.split() for row in table.splitlines() if row[:6].strip().isdigit()]
        currents.append([complex(*map(float, rows[port][6:8])) for port in ports])
    admittance = 50 * INDEX * np.reshape(currents, (len(FREQUENCIES), len(ports), len(ports)))
    return np.linalg.solve(np.eye(len(ports)) + admittance, np.eye(len(ports)) - admittance)


def differences(found, reference):
    """In per cent, over the band: of the reflections, and of the transmissions."""
    own = np.eye(found.shape[1], dtype=bool)
    return [
        float(
            100 * np.linalg.norm((found - reference)[:, part]) / np.linalg.norm(reference[:, part])
        )
        for part in (own, ~own)
    ]


def main():
    print_header("wires", "step (mm)", "reflections (%)", "transmissions (%)")
    for name, lines in CASES.items():
        has_floor = lines[0][0][0][2] == 0
        reference = nec(lines, has_floor)
        for step_mm in (6, 4, 3, 2):
            print_row(name, step_mm, *differences(ours(lines, has_floor, step_mm), reference))


if __name__ == "__main__":
    main()
