"""Small scanners that differ from their description, and what an analyser reads of them."""

from dataclasses import replace

import numpy as np

from napari_microwave.model.materials import METAL, Material
from napari_microwave.model.scanner import Scanner, Solid, Wire
from napari_microwave.model.shapes import Box, Cylinder, Sphere
from napari_microwave.simulation.scenes import in_scanner, planned, scan_settings
from napari_microwave.solvers.fdtd.antennas import Wires
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver
from napari_microwave.survey.scan import Antennas, Scan

GHZ = np.linspace(0.8, 1.6, 5)
LIQUID = Material("liquid", 10, 0.3)
ROD = Solid(Material("plastic", 3), Cylinder(np.array([[0.0, 0, -24], [0, 0, 24]]), 18))
METAL_ROD = Solid(METAL, Cylinder(np.array([[0.0, 0, -24], [0, 0, 24]]), 12))


def ball(centre_mm=(10, -6, 4), permittivity=25):
    return Solid(Material("ball", permittivity, 0.6), Sphere(np.array(centre_mm, float), 14))


def chamber(ports=10):
    """Upright dipoles at two heights, in a metal box."""
    angles, along = 2 * np.pi * np.arange(ports) / ports, np.array([[0, 0, -14], [0, 0, 14]])
    feeds = np.column_stack(
        [45 * np.cos(angles), 45 * np.sin(angles), 10 * (-1.0) ** np.arange(ports)]
    )
    wires = tuple(Wire(n, feed + along, 0.5, feed, 4) for n, feed in enumerate(feeds, 1))
    everywhere, inside = np.outer([-np.inf, np.inf], [1, 1, 1]), np.outer([-1.0, 1], [60, 60, 36])
    return Scanner(LIQUID, (Solid(METAL, Box(everywhere)), Solid(LIQUID, Box(inside))), wires)


def with_other_antennas(scanner, seed=0):
    """Each is longer, leans, and has a strip of metal behind it that no file mentions."""
    rng, wires, strips = np.random.default_rng(seed), [], []
    for wire in scanner.antennas:
        half = np.append(rng.normal(0, 1.5, 2), 18)
        wires.append(replace(wire, points_mm=wire.feed_mm + np.array([-half, half])))
        behind = wire.feed_mm * [1.2, 1.2, 1]
        strips.append(Solid(METAL, Cylinder(behind + np.array([[0, 0, -20], [0, 0, 20]]), 3)))
    return replace(scanner, solids=(*scanner.solids, *strips), antennas=tuple(wires))


def solved(scanner, *solids, step_mm=4.0):
    """S (frequency, port, port), with some more solids in the scanner."""
    scanner = replace(scanner, solids=(*scanner.solids, *solids))
    grid = YeeGrid.covering(scanner.bounds_mm, step_mm, scanner)
    solver = YeeSolver(Wires.of(scanner), scanner, grid, 1e9 * GHZ, 2.9, duration_s=7e-9)
    return np.stack([solver.shot(port)[0] for port in solver.shots], axis=1)


def analysed(scanner, *matrices, seed=0, drift=0.005):
    """A scan of the first, with the second as its empty scan and any third as a known object's."""
    rng, ports = np.random.default_rng(seed), len(scanner.antennas)
    channels, read = np.argwhere(~np.eye(ports, dtype=bool)), []
    cables = np.exp(-2j * np.pi * np.outer(GHZ, rng.uniform(1, 3, ports)))
    for matrix in matrices:
        gains = cables * (1 + drift * rng.standard_normal((ports, 2)) @ [1, 1j])
        values = matrix[:, *channels.T] * gains[:, channels].prod(axis=2)
        noise = rng.standard_normal((*values.shape, 2)) @ [1, 1j]
        read.append(values + 0.003 * np.median(np.abs(values)) * noise)
    known = read[2] if len(read) > 2 else None
    return Scan(Antennas.feeds_of(scanner), GHZ, channels, *read[:2], known=known)


def opened(scan, scanner, **changes):
    settings = scan_settings(scan).changed(**{"sampling_mm": 6, "refinements": 0} | changes)
    return planned(scan, settings, scanner=scanner), in_scanner(settings, scanner)
