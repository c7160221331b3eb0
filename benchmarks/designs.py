"""Antennas that are designs, against other solvers and a measurement.

    python benchmarks/designs.py [PART ...] [--step MM]

- `three`: three tilted boards in a liquid without end, against stored results of openEMS.
- `patch`: a probe-fed patch in air, against FEKO.
- `vivaldi`: a Vivaldi in air, against its measurement.
- `waveguide`: two waveguides in the walls of a metal tank, against openEMS.
- `outside`: two boards on the outside of a plastic tank, against openEMS.

The first three read the folder of real data. The last two need Debian's python3-openems, and run
against/openems_boxes.py under the system's Python. Its results are kept in the system's temporary
folder, and reused.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import skrf
from against.openems_designs import first_column
from reporting import REAL_DATA, print_header, print_row
from scipy.interpolate import CubicSpline

from napari_microwave.errors import InputError
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.solvers.fdtd.antennas import Setup, Wires
from napari_microwave.solvers.fdtd.solver import YeeSolver

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references import designs  # noqa: E402

MARGIN_CELLS = 3
ERRORS = (
    "transmissions (%)",
    "after a gain for each frequency (%)",
    "at the worst frequency (%)",
    "S11, at most",
)


def ours(scanner, hertz, step_mm):
    """The first column of S (frequency, port)."""
    is_closed = scanner.solids[0].material.is_metal
    box = scanner.bounds_mm + np.array([[-1], [1]]) * (0 if is_closed else MARGIN_CELLS * step_mm)
    ports = Wires.of(scanner)
    grid = Setup(ports, scanner, np.arange(len(scanner.antennas))).grid(step_mm, box)
    return YeeSolver(ports, scanner, grid, hertz).shot(0)[0]


def print_solved(name, scanner, hertz, step_mm, figures, may_turn=True):
    """A row of `figures(column)` for the scanner as drawn, and one with it askew to the grid."""
    poses = {"as drawn": scanner, "askew": designs.turned(scanner)}
    for lying, posed in list(poses.items())[: 1 + may_turn]:
        try:
            print_row(name, lying, step_mm, *figures(ours(posed, hertz, step_mm)))
        except InputError as error:
            print_row(name, lying, step_mm, f"refused: {error}")


def errors_against(reference):
    """The function that gives the `ERRORS` of a column."""

    def errors(found):
        own, theirs, norm = found[:, 1:], reference[:, 1:], np.linalg.norm
        gains = np.sum(own.conj() * theirs, axis=1) / norm(own, axis=1) ** 2
        left = gains[:, None] * own - theirs
        shares = norm(own - theirs) / norm(theirs), norm(left) / norm(theirs)
        worst = max(norm(left, axis=1) / norm(theirs, axis=1))
        reflection = abs(found - reference)[:, 0].max()
        return *(100 * float(share) for share in (*shares, worst)), float(reflection)

    return errors


def minimum(hertz, s11, lowest_ghz=0.0, highest_ghz=np.inf):
    """Where in GHz |S11| is least within a band, and its level there in dB."""
    ghz = np.linspace(max(lowest_ghz, hertz[0] / 1e9), min(highest_ghz, hertz[-1] / 1e9), 2001)
    levels = 20 * np.log10(abs(CubicSpline(hertz / 1e9, s11)(ghz)))
    return float(ghz[levels.argmin()]), float(levels.min())


def three(step_mm=4.0):
    print_header("against openEMS", "lying", "step (mm)", *ERRORS)
    for name in ("three-vivaldi", "three-monopole"):
        folder = REAL_DATA / "printed" / name
        table = np.loadtxt(folder / "openems.csv", delimiter=",", skiprows=1)
        errors = errors_against(table[:, 1::2] + 1j * table[:, 2::2])
        scanner = read_scanner(folder / "scanner.toml")
        print_solved(name, scanner, 1e9 * table[:, 0], step_mm, errors, may_turn=False)


def patch(step_mm=2.0):
    hertz, real, imaginary = np.loadtxt(REAL_DATA / "antennas/feko-patch/s11.dat", skiprows=2).T
    print_header("patch", "lying", "step (mm)", "minimum (GHz)", "its depth (dB)")
    print_row("FEKO", None, None, *minimum(hertz, real + 1j * imaginary))
    scanner = designs.in_air(designs.patch())
    print_solved("ours", scanner, hertz, step_mm, lambda found: minimum(hertz, found[:, 0]))


def vivaldi(step_mm=4.0):
    measured = skrf.Network(REAL_DATA / "antennas/vivaldi-measured/UWB2.s1p")
    hertz = measured.f

    def figures(column):
        s11 = column[:, 0]
        level = minimum(hertz, s11, 4.25, 4.25)[1]
        return level, minimum(hertz, s11, 3, 4.25)[0], minimum(hertz, s11, 4.25)[0]

    titles = "S11 at 4.25 GHz (dB)", "minimum below it (GHz)", "minimum above it (GHz)"
    print_header("Vivaldi", "lying", "step (mm)", *titles)
    print_row("measured", None, None, *figures(measured.s[:, 0]))
    print_solved("ours", designs.in_air(designs.vivaldi()), hertz, step_mm, figures)


def print_tank(name, scanner, hertz, reference, step_mm):
    """Two ports have one transmission, which a gain would match exactly. So none is fitted."""

    def errors(found):
        apart = abs(found - reference)
        whole = np.linalg.norm(apart[:, 1]) / np.linalg.norm(reference[:, 1])
        worst = max(apart[:, 1] / abs(reference[:, 1]))
        return 100 * float(whole), 100 * float(worst), float(apart[:, 0].max())

    titles = "S21 (%)", "at the worst frequency (%)", "S11, at most"
    print_header("against openEMS", "lying", "step (mm)", *titles)
    print_solved(name, scanner, hertz, step_mm, errors)


def waveguide(step_mm=4.0):
    scanner, hertz = designs.waveguides_in_walls(), np.linspace(0.9e9, 1.6e9, 15)
    reference = first_column(scanner, hertz, fine_mm=0.5, coarse_mm=1.8, steps=7_000)
    print_tank("waveguides in metal walls", scanner, hertz, reference, step_mm)


def outside(step_mm=4.0):
    scanner, hertz = designs.boards_outside(), np.linspace(1e9, 2.5e9, 16)
    reference = first_column(scanner, hertz, fine_mm=0.6, coarse_mm=2.0, steps=7_000)
    print_tank("boards outside a tank", scanner, hertz, reference, step_mm)


PARTS = {part.__name__: part for part in (three, patch, vivaldi, waveguide, outside)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--step", type=float, metavar="MM", help="of our grid")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    for name in given.parts or PARTS:
        PARTS[name](*[given.step] if given.step else [])


if __name__ == "__main__":
    main()
