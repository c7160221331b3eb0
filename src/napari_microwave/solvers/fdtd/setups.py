"""What is solved for a scan: its wires in their scanner, its dipoles, or probes in their stead."""

from dataclasses import dataclass, field
from math import ceil, pi

import numpy as np
from scipy.constants import epsilon_0, speed_of_light

from napari_microwave.model.maps import Debye
from napari_microwave.model.materials import Material
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.fdtd.antennas import Dipoles, Wires
from napari_microwave.survey.arrays import dipole_field
from napari_microwave.survey.coverage import Coverage
from napari_microwave.survey.scan import Scan

_SPARE_ORDERS = 4  # cylindrical waves beyond k a, which the probes must still make up
# The radius of their ring over that of the image. In TE each has a strong field close to it.
_PROBES_OUT_TM, _PROBES_OUT_TE = 1.12, 1.4
_FITTED_POINTS = 400


@dataclass(frozen=True, eq=False)
class Setup:
    """Antennas that are in place together, in the frame of their grid."""

    antennas: Dipoles | Wires
    rows: np.ndarray  # (antenna,), rising: the scan's antennas that they are, or stand for
    liquid: Material
    scanner: Scanner | None = None
    frame: np.ndarray = field(default_factory=lambda: np.eye(4))  # from the scene's mm to these
    is_planar: bool = False
    distant: Dipoles | None = None  # the scan's antennas, where `antennas` are probes

    def to_grid(self, points_mm: np.ndarray) -> np.ndarray:
        return points_mm @ self.frame[:3, :3].T + self.frame[:3, 3]

    @property
    def feeds_mm(self) -> np.ndarray:
        """(antenna, axis)"""
        if isinstance(self.antennas, Wires):
            return np.array([wire.feed_mm for wire in self.antennas.antennas])
        return self.antennas.positions_mm

    @property
    def is_turned(self) -> bool:
        """Whether the scene's axes run askew to the grid's."""
        return not np.allclose(self.frame[:3, :3], self.frame[:3, :3].round(), atol=1e-6)

    @property
    def has_patient(self) -> bool:
        return bool(self.scanner and self.scanner.patient)

    def exact_couplings(self, frequencies_hz: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """(frequency, pair): what a solve gives between ideal dipoles in nothing but liquid."""
        dipoles = self.distant or self.antennas
        assert isinstance(dipoles, Dipoles)
        sent, heard = pairs.T
        offsets_mm = dipoles.positions_mm[heard] - dipoles.positions_mm[sent]
        fields = self._field(frequencies_hz, offsets_mm, dipoles.directions[sent])
        return np.sum(fields * dipoles.directions[heard], axis=-1)

    def mixing(self, frequency_hz: float) -> np.ndarray | None:
        """(distant antenna, probe): the sum of probes with each antenna's field in the image."""
        if self.distant is None:
            return None
        assert isinstance(self.antennas, Dipoles)
        middle = self.antennas.positions_mm.mean(axis=0)
        radius = np.linalg.norm(self.antennas.positions_mm[0] - middle) / _probes_out(self.distant)
        number = np.arange(_FITTED_POINTS)
        spiral = radius * np.sqrt(number / number[-1]) * np.exp(1j * pi * (3 - 5**0.5) * number)
        points = middle + np.column_stack([spiral.real, spiral.imag, 0 * number])
        probes, wanted = (
            self._field(
                np.array([frequency_hz]),
                (points - some.positions_mm[:, None]).astype(np.float32),
                some.directions[:, None].astype(np.float32),
            ).reshape(len(some), -1)
            for some in (self.antennas, self.distant)
        )
        used = probes.any(axis=0)  # TE and TM each lack some components
        return wanted[:, used] @ np.linalg.pinv(probes[:, used], 1e-3)

    def _field(self, hertz: np.ndarray, offsets_mm: np.ndarray, along: np.ndarray) -> np.ndarray:
        """(frequency, ..., axis) in V/m, of a current moment of 1 A·m, or a line of 1 A."""
        wavenumbers, liquid = 2 * pi * hertz / speed_of_light, self.liquid.permittivity_at(hertz)
        fields = dipole_field(wavenumbers, liquid, offsets_mm / 1e3, along, self.is_planar)
        return (fields.T / (2j * pi * hertz * epsilon_0)).T


def setups_of(
    scan: Scan, scene: Scene, liquid: Debye, coverage: Coverage, top_hz: float
) -> list[Setup]:
    """Every channel of the scan joins two antennas of one of them."""
    if scene.scanner is not None:
        return scanner_setups(scene)
    rows, material = np.unique(scan.channels), liquid_material(scene, liquid)
    assert scan.antennas.directions is not None
    directions = scan.antennas.directions[rows] @ np.linalg.inv(scene.world_axes).T
    dipoles = Dipoles(scene.from_world(scan.antennas.positions_mm[rows]), directions)
    if not coverage.distant:
        return [Setup(dipoles, rows, material, is_planar=scene.flat)]
    radius_mm = float(np.ptp(coverage.box_mm, axis=0).max()) / 2
    wavenumber = 2 * pi * top_hz / speed_of_light * np.sqrt(material.permittivity_at(top_hz)).real
    count = 2 * ceil(wavenumber * radius_mm / 1e3 + _SPARE_ORDERS)
    radius_mm *= _probes_out(dipoles)
    probes = _ring_of_probes(np.append(coverage.middle, 0), radius_mm, count, dipoles)
    return [Setup(probes, rows, material, is_planar=True, distant=dipoles)]


def scanner_setups(scene: Scene) -> list[Setup]:
    """One for each position. A port that is off still has its wire, and its load."""
    assert scene.scanner is not None
    setups, count = [], len(scene.scanner.antennas)
    for number, (scanner, turn) in enumerate(scene.scanner.in_positions):
        rows, frame = number * count + np.arange(count), np.eye(4)
        frame[:3] = turn @ np.column_stack([scene.world_axes, scene.voxels.affine[:3, 3]])
        setups.append(Setup(Wires(scanner.antennas), rows, scanner.liquid, scanner, frame))
    return setups


def liquid_material(scene: Scene, liquid: Debye) -> Material:
    permittivity, pole = np.multiply([liquid.permittivity, liquid.pole], scene.background).tolist()
    conductivity = liquid.conductivity * scene.conductivity_unit
    return Material(
        "liquid", permittivity, conductivity, pole, 1e3 * liquid.tau * scene.time_unit_ns
    )


def field_axes(setups: list[Setup]) -> tuple[int, ...]:
    """Of the edges whose field is not zero throughout: in 2D those of TE, TM or both."""
    flat = [s.antennas for s in setups if s.is_planar and isinstance(s.antennas, Dipoles)]
    has_te, has_tm = _polarisations(np.vstack([a.directions for a in flat]) if flat else np.eye(3))
    return (0, 1) * has_te + (2,) * has_tm


def _polarisations(directions: np.ndarray) -> tuple[bool, bool]:
    """Whether any of them (antenna, axis) lies across z, and whether any lies along it."""
    present = np.abs(directions).max(axis=0) > 1e-6
    return bool(present[:2].any()), bool(present[2])


def _ring_of_probes(middle: np.ndarray, radius: float, count: int, distant: Dipoles) -> Dipoles:
    """Lines round the image, of the polarisations that the distant antennas have."""
    angles = 2 * pi * np.arange(count) / count
    outwards = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    upright, (has_te, has_tm) = np.tile([0.0, 0, 1], (count, 1)), _polarisations(distant.directions)
    directions = [upright] * has_tm + [np.cross(upright, outwards)] * has_te
    return Dipoles(np.tile(middle + radius * outwards, (len(directions), 1)), np.vstack(directions))


def _probes_out(distant: Dipoles) -> float:
    return _PROBES_OUT_TE if _polarisations(distant.directions)[0] else _PROBES_OUT_TM
