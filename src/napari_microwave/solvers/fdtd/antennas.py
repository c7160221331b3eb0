"""Antennas as the solver sees them, and the set-ups in which a scan is solved.

`Feeds` is all that the solver asks of an array of antennas. `Wires` and ideal `Dipoles` both meet
it. A `Setup` is one such array in its scanner, and a scan has one for each of its positions.
A `Pulse` drives the antennas, and turns what they read into spectra.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import ceil, pi
from typing import Any, Protocol, Self, cast

import numpy as np
from scipy.constants import epsilon_0, speed_of_light
from scipy.sparse import csr_array, eye_array, vstack

from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.materials import Material
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import box_round, circle, norm, spiral
from napari_microwave.solvers.fdtd.grid import LAYER_CELLS, YeeGrid
from napari_microwave.solvers.fdtd.thin_wires import Currents
from napari_microwave.survey.arrays import dipole_field
from napari_microwave.survey.coverage import Coverage
from napari_microwave.survey.scan import Scan

TAPER = 0.1  # the last share of the window, which fades out
_GROWTH = 1.5  # at most: by how many nepers reading at a complex frequency raises the window's end
_MOST_CELLS = 3e7  # some 10 GB; more usually means a wrong unit or frame
_SPARE_ORDERS = 4  # cylindrical waves beyond k a, which equivalent sources must still make up
# The radius of their ring over that of the image. In TE each has a strong field close to it, which
# would spoil the fit.
_RING_TM, _RING_TE = 1.12, 1.4
_FITTED_POINTS = 400  # in the image: far more than there are sources

Terminals = tuple[csr_array, csr_array]
Scales = tuple[np.ndarray, np.ndarray, float]


class Feeds(Protocol):
    """An array of antennas: how each is driven and read. The metal of it is part of the scanner."""

    feeds_mm: np.ndarray  # (antenna, 3): where each is fed
    is_planar: bool  # whether nothing varies along z
    top_hz: float  # designs are modelled up to this frequency, or the solver's if that is higher
    probed: tuple[int, ...]  # the antennas whose currents are further terminals
    axes: tuple[int, ...]  # the components of E that they excite: in a plane TE's, TM's or both

    def terminals(self, grid: YeeGrid, wires: Currents) -> Terminals:
        """What each antenna reads: weights of the edges' voltages, and of the wires' currents.

        They are (antenna, edge) and (antenna, current). It is driven through the same weights, so
        the scheme is reciprocal. Weights w of currents also load them with the resistance wᵀw.
        Further rows, after those of the antennas, are only read.
        """

    def scales(self, phase: np.ndarray, point: np.ndarray) -> Scales:
        """What turns the spectra of a unit drive into data: a and b (frequency,), and c.

        An entry of the matrix is a × the spectrum read, plus c on the diagonal. A change δε of an
        edge changes it by b jωε₀ δε E_i E_j times the cell's volume. `phase` is ω times half a time
        step, and `point` corrects the strength of a point source on the grid.
        """


@dataclass(eq=False)
class Wires:
    """The ports of a scanner's antennas, which are wires or designs. Their matrix is S.

    Each is driven by a voltage of √R behind its resistance R, and reads √R times the mean current
    in its gap.
    """

    feeds_mm: np.ndarray
    impedances_ohm: np.ndarray  # (antenna,)
    top_hz: float = 0.0
    probed: tuple[int, ...] = ()  # antennas whose currents are read too, after the ports
    is_planar: bool = False
    axes: tuple[int, ...] = (0, 1, 2)

    @classmethod
    def of(cls, scanner: Scanner, top_hz: float = 0.0) -> Self:
        """The ports of all of a scanner's antennas."""
        ohms = np.array([antenna.impedance_ohm for antenna in scanner.antennas])
        return cls(scanner.feeds_mm, ohms, top_hz)

    def terminals(self, grid: YeeGrid, wires: Currents) -> Terminals:
        fed, count = np.flatnonzero(wires.gaps), len(self.feeds_mm)
        ports = wires.bodies[fed]
        entries = np.sqrt(self.impedances_ohm)[ports] * wires.gaps[fed], (ports, fed)
        probes = eye_array(len(wires.gaps), format="csr")[np.isin(wires.bodies, self.probed)]
        on_currents = vstack([csr_array(entries, (count, len(wires.gaps))), probes], "csr")
        return csr_array((on_currents.shape[0], grid.edge_count)), on_currents

    def scales(self, phase: np.ndarray, point: np.ndarray) -> Scales:
        """S = 1 − 2 √R Y √R for the loaded admittance Y. Currents lie half a step before E."""
        return -2 * np.exp(1j * phase), -2 * np.cos(phase), 1.0


@dataclass(eq=False)
class Dipoles:
    """Point currents that take nothing from the field. If planar, they are lines along z.

    Their matrix is E along each in V/m, for a moment of 1 A·m or a line of 1 A.
    """

    feeds_mm: np.ndarray
    directions: np.ndarray  # (antenna, 3): unit vectors
    is_planar: bool = False
    top_hz: float = 0.0
    probed: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        x, y, z = (abs(self.directions).max(axis=0) > 1e-6).tolist()
        self.axes = (0, 1) * (x or y) + (2,) * z if self.is_planar else (0, 1, 2)

    def terminals(self, grid: YeeGrid, wires: Currents) -> Terminals:
        """Lagrange's cubics interpolate each component of E, from 4 edges along each axis."""
        count, stencil = len(self.feeds_mm), np.indices((4, 4, 4)).reshape(3, -1).T
        at = grid.in_cells(self.feeds_mm)[:, None] - np.eye(3) / 2  # (antenna, component, axis)
        at[..., grid.dimensions :] = 0.0
        first = np.floor(at).astype(int) - 1
        factors = [[(at - first - m) / (n - m) for m in range(4) if m != n] for n in range(4)]
        weights = np.prod(factors, axis=1)[stencil, ..., [0, 1, 2]].prod(axis=1)
        weights *= self.directions * 1e3 / grid.step_mm
        edges = grid.edges_at(first + stencil[:, None, None], np.arange(3))
        used = np.nonzero(edges * weights)
        matrix = csr_array((weights[used], (used[1], edges[used])), (count, grid.edge_count))
        return matrix, csr_array((count, len(wires.gaps)))

    def scales(self, phase: np.ndarray, point: np.ndarray) -> Scales:
        return point, point, 0.0


@dataclass(frozen=True, eq=False)
class Setup:
    """Antennas that are in place together, with their scanner, in the frame of their grid.

    In a plane, dipoles that stand far off would need a large grid. Then `antennas` are *equivalent
    sources* on a ring round the image, and `distant` holds the dipoles that they stand for.
    """

    antennas: Feeds
    scanner: Scanner
    rows: np.ndarray  # (antenna,), rising: the scan's antennas that they are, or stand for
    frame: np.ndarray = field(default_factory=lambda: np.eye(4))  # from the scene's mm to these
    distant: Dipoles | None = None

    def to_grid(self, points_mm: np.ndarray) -> np.ndarray:
        """Points (..., 3) of the scene, in the frame of the grid."""
        return points_mm @ self.frame[:3, :3].T + self.frame[:3, 3]

    def probing_designs(self) -> "Setup":
        """The set-up whose solves also read the currents of all designs that have modes."""
        scanner = self.scanner
        if not scanner.placements:
            return self
        ports = [placed.port - 1 for placed in scanner.placements if placed not in scanner.joined]
        return replace(self, antennas=replace(cast(Wires, self.antennas), probed=tuple(ports)))

    def grid(
        self, step_mm: float, points_mm: np.ndarray | tuple = (), margin_mm: float = 0.0
    ) -> YeeGrid:
        """The grid that holds the antennas, the scanner, and some points (n, 3) of the scene.

        The margin round them is only for open liquid. There the absorbing layers are a cell
        thinner in 3D, since no scanner guides waves into them at a grazing angle.
        """
        antennas, is_open = self.antennas, self.scanner.is_open_liquid
        points = self.to_grid(np.reshape(points_mm, (-1, 3)))
        box = box_round(np.vstack([antennas.feeds_mm, points]))
        box += is_open * np.array([[-margin_mm], [margin_mm]])
        layer_cells = LAYER_CELLS - (is_open and not antennas.is_planar)
        # The grid's planes also follow the designs that are drawn on it.
        joined = [solid for placed in self.scanner.joined for solid in placed.solids]
        scanner = (
            replace(self.scanner, solids=(*self.scanner.solids, *joined))
            if joined
            else self.scanner
        )
        grid = YeeGrid.covering(box, step_mm, scanner, antennas.is_planar, layer_cells)
        if grid.cell_count > _MOST_CELLS:
            span_mm = np.ptp(grid.interior_mm, axis=0).max()
            raise SettingError(
                "sampling_mm",
                f"the antennas and the object span {span_mm:.0f} mm, too much for this mesh. "
                "Check that both are in mm and in one frame, or raise it.",
            )
        return grid

    @lru_cache(64)  # noqa: B019 (a set-up is small, and all its grids take the same weights)
    def source_weights(self, frequency_hz: float) -> np.ndarray | None:
        """(distant antenna, equivalent source), or None if the antennas themselves are solved.

        The sum of the sources with these weights has each antenna's field throughout the image, by
        least squares.
        """
        if self.distant is None:
            return None
        middle, number = self.antennas.feeds_mm.mean(axis=0), np.arange(_FITTED_POINTS)
        ring_mm = norm(self.antennas.feeds_mm[0] - middle)
        radii = ring_mm / _ring_ratio(self.distant) * np.sqrt(number / number[-1])
        points, hertz = middle + spiral(radii, 0 * radii), np.array([frequency_hz])

        def fields(dipoles: Dipoles) -> np.ndarray:
            offsets = (points - dipoles.feeds_mm[:, None]).astype(np.float32)
            along = dipoles.directions[:, None].astype(np.float32)
            return _field(self.scanner.liquid, hertz, offsets, along, True).reshape(len(along), -1)

        sources = fields(cast(Dipoles, self.antennas))
        used = sources.any(axis=0)  # TE and TM each lack some components
        return fields(self.distant)[:, used] @ np.linalg.pinv(sources[:, used], 1e-3)


def setups_of(
    scan: Scan, scene: Scene, liquid: Material, coverage: Coverage | None = None, top_hz: float = 0
) -> list[Setup]:
    """The set-ups of a scan. Each of its channels joins two antennas of one of them.

    A scanner has one for each position. A port that is off still has its wire, and its load. Ideal
    dipoles have one, in the `liquid`. If their `coverage` is given and is distant, it has
    equivalent sources. Those, and the modes of designs, serve up to `top_hz`.
    """
    if scene.scanner is not None:
        setups, ports = [], np.arange(len(scene.scanner.antennas))
        for number, (scanner, turn) in enumerate(scene.scanner.in_positions):
            frame = np.eye(4)
            frame[:3] = turn @ np.c_[scene.world_axes, scene.voxels.affine[:3, 3]]
            setups.append(
                Setup(Wires.of(scanner, float(top_hz)), scanner, number * len(ports) + ports, frame)
            )
        return setups
    rows, bath = np.unique(scan.channels), Scanner.open_liquid(liquid)
    directions = np.asarray(scan.antennas.directions)[rows] @ np.linalg.inv(scene.world_axes).T
    dipoles = Dipoles(scene.from_world(scan.antennas.positions_mm[rows]), directions, scene.flat)
    if not (coverage and coverage.distant):
        return [Setup(dipoles, bath, rows)]

    # An image of the radius a holds cylindrical waves up to the order k a, of both signs.
    radius_mm = np.ptp(coverage.box_mm, axis=0).max() / 2
    wavenumber = 2 * pi * top_hz / speed_of_light * np.sqrt(liquid.permittivity_at(top_hz)).real
    count = 2 * ceil(wavenumber * radius_mm / 1e3 + _SPARE_ORDERS)
    outwards, upright = np.c_[circle(count), np.zeros(count)], np.tile([0.0, 0, 1], (count, 1))
    kinds = [upright] * (2 in dipoles.axes) + [np.cross(upright, outwards)] * (0 in dipoles.axes)
    ring = np.append(coverage.middle, 0) + radius_mm * _ring_ratio(dipoles) * outwards
    sources = Dipoles(np.tile(ring, (len(kinds), 1)), np.vstack(kinds), True)
    return [Setup(sources, bath, rows, distant=dipoles)]


def in_channels(
    setups: list[Setup], matrices: Sequence[np.ndarray], channels: np.ndarray
) -> np.ndarray:
    """(frequency, channel), from each set-up's matrix (frequency, sender, receiver)."""
    values = np.zeros((len(matrices[0]), len(channels)), complex)
    for setup, matrix in zip(setups, matrices, strict=True):
        own = np.isin(channels, setup.rows).all(axis=1)
        values[:, own] = matrix[:, *np.searchsorted(setup.rows, channels[own]).T]
    return values


def exact_couplings(setup: Setup, frequencies_hz: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """(frequency, channel): what an empty set-up of ideal dipoles gives, in closed form."""
    dipoles = cast(Dipoles, setup.distant or setup.antennas)
    sent, heard = np.searchsorted(setup.rows, channels).T
    offsets, along = dipoles.feeds_mm[heard] - dipoles.feeds_mm[sent], dipoles.directions
    fields = _field(setup.scanner.liquid, frequencies_hz, offsets, along[sent], dipoles.is_planar)
    return np.sum(fields * along[heard], axis=-1)


def _field(
    liquid: Material, hertz: np.ndarray, offsets_mm: np.ndarray, along: np.ndarray, is_planar: bool
) -> np.ndarray:
    """E (frequency, ..., axis) in V/m, at offsets from a moment of 1 A·m or a line of 1 A."""
    wavenumbers, permittivity = 2 * pi * hertz / speed_of_light, liquid.permittivity_at(hertz)
    fields = dipole_field(wavenumbers, permittivity, offsets_mm / 1e3, along, is_planar)
    return (fields.T / (2j * pi * hertz * epsilon_0)).T


def _ring_ratio(distant: Dipoles) -> float:
    return _RING_TE if 0 in distant.axes else _RING_TM


class Pulse:
    """The pulse that drives an antenna, and the Fourier transform that reads its echoes.

    It is the slope of a Gaussian, which leaves no charge behind. The fields are sampled once in
    `stride` time steps, three times in a period of the pulse's top frequency. `values` (step,) is
    the pulse at `times_s`, the middle of each time step up to its end. Its peak is 1.
    """

    def __init__(self, grid: YeeGrid, liquid: Material, hertz: np.ndarray, dt: float) -> None:
        """It serves the frequencies `hertz` (frequency,), with the time step `dt` in s."""
        self._step_s, top = dt, hertz.max()
        if (cells := grid.cells_per_wavelength(liquid, top)) < 3:
            raise InputError(
                f"At {top / 1e9:g} GHz a wave in the liquid spans {cells:.1f} cells. "
                "Refine the grid, or leave that frequency out."
            )
        # A pulse for a low band is made shorter than it need be, as far as the grid can carry it.
        top *= np.clip(cells / 12, 1.0, 2.5)
        self.stride, width_s = max(1, int(1 / (3 * top * dt))), 2.5 / (2 * pi * top)
        self.length_s = 10 * width_s
        self.times_s = (np.arange(int(self.length_s / dt) + 1) + 0.5) * dt
        phase = (self.times_s - self.length_s / 2) / width_s
        self.values = -phase * np.exp((1 - phase**2) / 2) * (self.times_s < self.length_s)

        # The grid's waves are slow and too damped: their wavenumber is too large by the share
        # `lag`, which is (k Δx)² / 24 times the mean of Σ cos⁴ over all directions. That mean is
        # 3/5 in space and 3/4 in a plane. At a slightly lower, complex frequency it is right.
        index, above = np.sqrt(liquid.permittivity_at(np.outer([1, 1.001], hertz)))
        omega, group_index = 2 * pi * hertz, index + 1e3 * (above - index)
        squared = np.mean((grid.step_mm[: grid.dimensions] * 1e-3) ** 2)
        self.lag = (omega * index / speed_of_light) ** 2 * squared / (8 * grid.dimensions + 16)
        rate = omega * (1 - self.lag * index / group_index)
        self._omega = 2 / dt * np.arcsin(rate * dt / 2)

    def time_s(self, samples: Any) -> Any:
        """The time of a sample, or of each of an array of them."""
        return samples * self.stride * self._step_s

    def samples(self, duration_s: float) -> int:
        """How many samples a window holds."""
        return max(1, ceil(duration_s / self.time_s(1) - 1e-6))

    def omega(self, count: int) -> np.ndarray:
        """(frequency,), complex, in rad/s: where to read a window of so many samples."""
        # Undoing damping raises the window's end, where what rings outside the liquid is cut off.
        limit = _GROWTH / self.time_s(count)
        return self._omega.real + 1j * self._omega.imag.clip(-limit, limit)

    def transform(self, omega: np.ndarray, count: int) -> np.ndarray:
        """(frequency, sample). It fades out, which keeps a ringing mode from leaking to others."""
        samples = np.arange(1, count + 1)
        fade = np.sin(pi / 2 * ((count + 1 - samples) / (TAPER * count + 1)).clip(0, 1)) ** 2
        return self.stride * fade * np.exp(-1j * np.outer(omega, self.time_s(samples)))
