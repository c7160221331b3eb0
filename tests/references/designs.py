"""Antennas that others have measured or solved, and two small tanks that openEMS can solve.

The tanks are made of boxes along the axes, but for the waveguides' probes. Lengths are in mm.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from napari_microwave import (
    METAL,
    Box,
    Cylinder,
    Design,
    Material,
    Placement,
    Scanner,
    Solid,
    Surface,
)
from napari_microwave.model.materials import AIR, loss_scale

ASKEW = Rotation.from_euler("zyx", [31, 17, 23], degrees=True).as_matrix()
X, Y, Z = np.eye(3)


def turned(scanner, axes=ASKEW):
    """The whole scanner, with its points p moved to p @ axes."""
    solids = [
        solid if solid.shape == Box.EVERYWHERE else solid.placed(axes, np.zeros(3))
        for solid in scanner.solids
    ]
    return Scanner(scanner.liquid, solids, [a.placed(axes, np.zeros(3)) for a in scanner.antennas])


def in_air(design):
    """A scanner that holds nothing but one antenna."""
    return Scanner(AIR, [Solid(AIR, Box.EVERYWHERE)], [Placement(1, design, [0, 0, 0], X, Y)])


def _sheet(outline, z):
    return Solid(METAL, Surface.polygon(np.insert(np.array(outline, float), 2, z, axis=1)))


def patch():
    """The probe-fed patch for 9.8 GHz that Wojoxiw/Scatt3D solved with FEKO.

    Its port lies across the open end of 1 mm of coax, and so adds some inductance.
    """
    top, x = 1.55, 2.252
    board = Material("board", 4.4, 0.11 * loss_scale(9.8))

    def rod(lower, upper, radius):
        return Cylinder([[x, 0, lower], [x, 0, upper]], radius)

    solids = [
        Solid(board, Box([[-6.84, -12.025, 0], [6.84, 12.025, top]])),
        Solid(METAL, Box([[-2.95, -5.02, top], [2.95, 5.02, top]])),
        Solid(METAL, Box([[-6.84, -12.025, 0], [6.84, 12.025, 0]]), [rod(-1, 1, 2.1)]),
        Solid(METAL, rod(-1, 0, 2.6), [rod(-2, 1, 2.1)]),
        Solid(Material("ptfe", 2.1), rod(-1, 0, 2.1)),
        Solid(METAL, rod(-1, top, 0.65)),
    ]
    return Design(solids, [[x, 2.1, -1], [x, 0.65, -1]], name="patch")


def vivaldi():
    """The Vivaldi of Pandey et al. (2015), as MathWorks built and measured it.

    Its board's loss is not published. This one has FR-4's usual loss tangent of 0.02 at 4.25 GHz.
    """
    thickness, along = 0.8, np.linspace(0, 1, 25)
    taper = np.transpose([-6 + 28.5 * along, 0.2 * (39.96 / 0.4) ** along])
    mouth = np.arcsin(0.2 / 2.5)
    cavity = np.linspace(np.pi, mouth, 16)[1:]
    half = [*np.transpose([2.5 * np.cos(cavity) - 13.5, 2.5 * np.sin(cavity)]), *taper]
    half = np.array([*half, [22.5, 20], [-22.5, 20]])
    ground = [[-16, 0], *half, *(half * [1, -1])[::-1]]

    # The fan's apex lies within the strip, so that its sides leave the strip's last corners.
    angles = np.radians(np.linspace(45, 135, 13))
    fan = [-10.025, 0.175] + 4.27 * np.transpose([np.cos(angles), np.sin(angles)])
    lower = [[-22.5, -8.8], [-14.5, -8.8], [-14.5, -8.55], [-9.65, -8.55], [-9.65, 0.55]]
    upper = [[-10.4, 0.55], [-10.4, -7.55], [-14.5, -7.55], [-14.5, -7.3], [-22.5, -7.3]]

    fr4 = Material("fr4", 4.4, 0.02 * 4.4 * loss_scale(4.25))
    board = Solid(fr4, Box([[-22.5, -20, 0], [22.5, 20, thickness]]))
    solids = [board, _sheet(ground, 0), _sheet([*lower, *fan, *upper], thickness)]
    return Design(solids, [[-22.5, -8.05, 0], [-22.5, -8.05, thickness]], name="vivaldi")


def waveguides_in_walls():
    """Two waveguides full of ceramic face each other through a closed metal tank of liquid.

    Each is 34 × 14 mm, and has one mode from 0.8 to 1.6 GHz. A probe stands 2 mm above its floor.
    """
    solids = [
        Solid(METAL, Box([[-44, -23, -13], [0, 23, 13]])),
        Solid(Material("ceramic", 30), Box([[-38, -17, -7], [0, 17, 7]])),
        Solid(METAL, Cylinder([[-24, 0, -5], [-24, 0, 4]], 0.6)),
    ]
    guide = Design(solids, [[-24, 0, -7], [-24, 0, -5]], name="waveguide")
    liquid = Material("liquid", 20, 0.35)
    tank = [Solid(METAL, Box.EVERYWHERE), Solid(liquid, Box([[-28, -32, -22], [28, 32, 22]]))]
    antennas = [Placement(1, guide, [-28, -5, 0], X, Y), Placement(2, guide, [28, 5, 0], -X, -Y)]
    return Scanner(liquid, tank, antennas)


def boards_outside():
    """Two printed dipoles lie against opposite walls of an open acrylic tank, in air.

    The board is between the metal and the wall, which is 4 mm thick.
    """
    arms = [[1, -1, 1.6], [4, 1, 1.6]], [[4, -8, 1.6], [21, 8, 1.6]]
    solids = [
        Solid(Material("fr4", 4.3, 0.007), Box([[-24, -11, 0], [24, 11, 1.6]])),
        *(Solid(METAL, Box(np.multiply(part, [x, 1, 1]))) for part in arms for x in (-1, 1)),
    ]
    dipole = Design(solids, [[-1, 0, 1.6], [1, 0, 1.6]], name="dipole")
    liquid = Material("liquid", 16, 0.3)
    tank = [
        Solid(Material("acrylic", 2.6), Box([[-29, -27, -33], [29, 27, 33]])),
        Solid(liquid, Box([[-25, -23, -29], [25, 23, 33]])),
    ]
    antennas = [Placement(1, dipole, [-29, 0, 0], Z, Y), Placement(2, dipole, [29, 0, 0], Z, -Y)]
    return Scanner(liquid, tank, antennas)
