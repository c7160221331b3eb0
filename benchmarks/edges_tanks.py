"""The edge engine against two empty scans made elsewhere: python benchmarks/edges_tanks.py

The cables are unknown, so each port gets a fitted gain at each frequency. Reflections are left out.
Times are those of the processor, for one port on one core.
"""

import time
from dataclasses import replace

import numpy as np
import skrf
from reporting import REAL_DATA, print_header, print_row

from napari_microwave.io.toml_files import read_scanner
from napari_microwave.solvers.fdtd.antennas import Wires
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver

FREQUENCIES = np.linspace(0.5e9, 2.5e9, 6)
# A scanner, the step in mm, and by how many cells the grid is moved along x and y.
CASES = [(name, step, (0, 0)) for name in ("chamber-13", "bath-08") for step in (6, 4, 3)]
CASES += [("bath-08", 4, (0.5, 0.5)), ("bath-08", 4, (0.3, 0.15))]


def unexplained(modelled, measured, ports):
    """The share of `measured` (port, driven port) that no gain for each port explains."""
    is_transmission = np.arange(len(modelled))[:, None] != ports
    modelled, measured = modelled * is_transmission, measured * is_transmission
    # The start comes from port 0, the first driven, which fixes all other gains up to one factor.
    gains = np.ones(len(modelled), complex)
    np.divide(measured[:, 0], modelled[:, 0], out=gains, where=is_transmission[:, 0])
    others = (gains[:, None] * modelled * gains[ports])[1:, 1:]
    factor = np.vdot(others, measured[1:, 1:]) / np.vdot(others, others)
    gains *= np.sqrt(factor)
    gains[0] = 1 / np.sqrt(factor)
    for _ in range(300):
        # A port's gain counts where it receives, and where it drives.
        receiving, driving = modelled * gains[ports], modelled * gains[:, None]
        overlap, energy = (receiving.conj() * measured).sum(1), (abs(receiving) ** 2).sum(1)
        overlap[ports] += (driving.conj() * measured).sum(0)
        energy[ports] += (abs(driving) ** 2).sum(0)
        gains = (gains + overlap / energy) / 2
    residual = gains[:, None] * modelled * gains[ports] - measured
    return float(np.linalg.norm(residual) / np.linalg.norm(measured))


def main():
    bands = [f"{frequency / 1e9:g} GHz" for frequency in FREQUENCIES]
    print_header("scanner", "step (mm)", "moved", *bands, "window (ns)", "s/port", "M cells/s")
    for name, step_mm, shift in CASES:
        folder = REAL_DATA / "tank" / name
        scanner = read_scanner(folder / "scanner.toml")
        empty = skrf.Network(next(folder.glob("empty.s*p")))
        measured = empty.s[np.abs(empty.f - FREQUENCIES[:, None]).argmin(axis=1)]
        grid = YeeGrid.covering(scanner.bounds_mm, step_mm, scanner=scanner)
        grid = replace(grid, corner=tuple(grid.origin_mm + grid.step_mm * [*shift, 0]))
        solver = YeeSolver(Wires.of(scanner), scanner.without_patient(), grid, FREQUENCIES)
        solver = solver.retuned(duration_s=solver.decay_time())
        ports, scheme = np.arange(0, len(scanner.antennas), 5), solver.scheme
        updates = scheme.slots[:, 0].size * solver.window_s / scheme.time_step_s
        start = time.process_time()
        modelled = np.stack([solver.shot(port)[0] for port in ports], axis=2)
        seconds = (time.process_time() - start) / len(ports)
        shares = [
            unexplained(m, s[:, ports], ports) for m, s in zip(modelled, measured, strict=True)
        ]
        moved = "{:g}, {:g}".format(*shift) if any(shift) else None
        figures = solver.window_s * 1e9, seconds, updates / seconds / 1e6
        print_row(name, step_mm, moved, *(f"{share:.3f}" for share in shares), *figures)


if __name__ == "__main__":
    main()
