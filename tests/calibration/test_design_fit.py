"""A ring of boards that were built otherwise than drawn, corrected by their empty scan."""

from dataclasses import replace

import numpy as np

from napari_microwave import METAL, Box, Design, Material, Placement, Scanner, Solid, Sphere
from napari_microwave.calibration.design_fit import DesignFit
from napari_microwave.calibration.gains import amplitude_share, channel_gains
from napari_microwave.model.shapes import circle
from napari_microwave.solvers.fdtd.antennas import Setup, Wires
from napari_microwave.solvers.fdtd.solver import YeeSolver
from napari_microwave.survey.scan import Antennas, Scan

PORTS, HERTZ = 12, np.array([1.1e9, 1.5e9])
LIQUID = Material("liquid", 12, 0.2)
BALL = Solid(Material("ball", 30, 0.5), Sphere([6, -3, 4], 12))
CHANNELS = np.transpose(np.triu_indices(PORTS, 1))


def solved(arm_mm, *solids):
    arms = [Solid(METAL, Box([[x, -2, 0], [arm_mm * x, 2, 0]])) for x in (-1, 1)]
    design = Design(arms, [[-1, 0, 0], [1, 0, 0]])
    antennas = [
        Placement(n + 1, design, [36 * x, 36 * y, 0], [-0.3 * y, 0.3 * x, 1], [x, y, 0])
        for n, (x, y) in enumerate(circle(PORTS))
    ]
    scanner = Scanner(LIQUID, [Solid(LIQUID, Box.EVERYWHERE), *solids], antennas)
    setup = Setup(Wires.of(scanner), scanner, np.arange(PORTS)).probing_designs()
    solver = YeeSolver(setup.antennas, scanner, setup.grid(6), HERTZ, duration_s=5e-9)
    return setup, solver, np.stack([solver.shot(port)[0] for port in range(PORTS)], axis=1)


def test_the_empty_scan_corrects_an_objects_field_too():
    (setup, solver, empty), (_, _, filled) = solved(14), solved(14, BALL)
    cables = np.exp(2j * np.pi * np.random.default_rng(0).random(PORTS))[CHANNELS].prod(axis=1)
    built = [cables * solved(16, *ball)[2][:, *CHANNELS.T] for ball in ([], [BALL])]
    scan = Scan(Antennas.feeds_of(setup.scanner), HERTZ / 1e9, CHANNELS, built[1], built[0])
    bodies = solver.drawn[1].bodies

    def errors(change):
        without, whole = ((m[..., :PORTS] + change(m))[:, *CHANNELS.T] for m in (empty, filled))
        gains = channel_gains(scan, scan.empty, without).values
        scattered = (scan.values - scan.empty) / gains
        return np.array(
            [
                amplitude_share(scan.empty / gains - without, without),
                amplitude_share(scattered - whole + without, scattered),
            ]
        )

    before, after = errors(lambda _: 0), errors(DesignFit(scan, setup, empty, bodies).change)
    assert before.min() > 0.02
    assert (after < 0.5 * before).all()

    as_drawn = replace(scan, empty=cables * empty[:, *CHANNELS.T])
    change = DesignFit(as_drawn, setup, empty, bodies).change(filled)
    assert abs(change).max() < 1e-4 * abs(filled[..., :PORTS]).max()
