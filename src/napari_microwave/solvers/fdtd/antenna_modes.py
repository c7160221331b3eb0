"""The few *modes* of current that make up all that one antenna does, worked out from its design.

An antenna acts on the field only by its currents: those on its metal, and the polarisation of its
dielectrics where they differ from what surrounds them. On the design's fine lattice there are tens
of thousands. But its port and the waves from outside excite only some dozens of patterns.

So the antenna is driven with noise, through its port and then from all round. The leading singular
vectors of its currents are the modes, which is a proper orthogonal decomposition. That solve need
only be roughly right: it chooses the modes, and their equations are then projected by Galerkin's
method. Nothing here depends on a pose or on the scanner's grid, so it is done once and cached.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.constants import epsilon_0, mu_0, speed_of_light
from scipy.ndimage import find_objects

from napari_microwave.cache import cached_array
from napari_microwave.model.scanner import Design
from napari_microwave.model.shapes import norm
from napari_microwave.schema import require
from napari_microwave.solvers.fdtd.fine_lattice import FineLattice
from napari_microwave.solvers.fdtd.grid import COURANT
from napari_microwave.solvers.fdtd.kernels import leapfrog
from napari_microwave.solvers.fdtd.thin_wires import CAPACITOR_FARAD

# The share of the currents' amplitude that the modes may leave out: on metal, and in dielectrics.
# An error of S is about its square.
_LEFT = 0.07, 0.2
# In surroundings without loss, a resonance whose field the dielectric's modes miss would be too
# high, and would ring on.
_LEFT_WITHOUT_LOSS = 0.05, 0.05
_SNAPSHOTS = 120, 240, 480  # tried in turn, until there are over twice as many as modes
_PORTS_SHARE = 0.2  # of the snapshots
_SOURCES = 300  # of the noise from outside
_BAND = 0.2, 1.0  # of the top frequency
_WAVELET = 5  # half its length, in snapshots
_MIDDLE = sum(_BAND) / 2


class Modes(NamedTuple):
    """The modes of a design. Those on metal come first, and include the current in the port.

    Each is scaled so that a unit charge stores as much energy as on `CAPACITOR_FARAD`. A mode in a
    dielectric is the current of a field that has that capacitance in vacuum.
    """

    segments_mm: (
        np.ndarray
    )  # (segment, start | end, 3): edges of the lattice, in the design's frame
    currents: np.ndarray  # (segment, mode)
    dielectrics: np.ndarray  # (mode,): an index into `Design.dielectrics`, or −1 for metal
    gaps: np.ndarray  # (mode,): its weight in the mean current across the port
    inductance: np.ndarray  # (mode, mode), in H
    elastance: np.ndarray  # (mode, mode), in vacuum and in 1/F


@lru_cache(8)
def modes_of(design: Design, host: complex, top_hz: float) -> Modes:
    """The modes that serve up to a frequency, in surroundings of about the complex ε `host`."""
    return Modes(*cached_array(_modes, design, host, top_hz).item())


def _modes(design: Design, host: complex, top_hz: float) -> np.ndarray:
    """The fields of `Modes` as one record, which is what the cache holds."""
    middle_hz = _MIDDLE * top_hz
    densest = np.max([host.real, *(m.permittivity_at(top_hz).real for m in design.dielectrics)])
    lattice = FineLattice(design, 1e3 * speed_of_light / (top_hz * densest**0.5))
    is_used = lattice.is_metal | (lattice.port != 0) | lattice.shares.any(axis=0)
    is_conducting, shares = (
        (lattice.is_metal | (lattice.port != 0))[is_used],
        lattice.shares[:, is_used],
    )
    farad = 1e-3 * epsilon_0 * (lattice.areas_mm2 / lattice.lengths_mm)[is_used] / CAPACITOR_FARAD
    box = find_objects(is_used.any(axis=0).view(np.uint8))[0]

    def energies(currents: np.ndarray) -> np.ndarray:
        on_lattice = np.zeros((len(currents), *is_used[:, *box].shape), np.float32)
        on_lattice[:, is_used[:, *box]] = currents
        return static_energies(lattice.lines_mm, [side.start for side in box], on_lattice)

    left_on_metal, left_in_dielectrics = _LEFT if host.imag else _LEFT_WITHOUT_LOSS
    for count in _SNAPSHOTS:
        currents, voltages = _snapshots(lattice, is_used, host, top_hz, count)
        currents *= is_conducting
        inductance, elastance = CAPACITOR_FARAD * energies(currents)
        products = abs(host) * (2 * np.pi * middle_hz) ** 2 * inductance + elastance
        # The port's snapshots get half the weight of all others.
        is_ports, own = np.arange(count) < _PORTS_SHARE * count, products.diagonal()
        weights = np.where(is_ports, own[~is_ports].sum() / own[is_ports].sum() / 2, 1) ** 0.5
        parts = []
        for capacitance in shares * farad:
            mixes, needed = _leading(
                voltages * capacitance @ voltages.T, weights, left_in_dielectrics
            )
            parts.append(mixes[:needed] @ voltages * capacitance)
        mixes, needed = _leading(products, weights, left_on_metal)
        needed += -(needed + sum(map(len, parts))) % 8  # the time loop takes rows by eights
        parts.insert(0, mixes[:needed] @ currents)
        if is_enough := 2 * max(map(len, parts)) < count:
            break
    require(is_enough, "it is too many wavelengths large. Use a lower band.")

    modes = np.vstack(parts)
    kinds = np.repeat(np.arange(len(parts)) - 1, [*map(len, parts)])
    gaps = modes @ lattice.port[is_used] * (kinds < 0)
    fields = lattice.segments_mm(is_used), modes.T.astype(np.float32), kinds, gaps, *energies(modes)
    return np.array(fields, [("", field.dtype, field.shape) for field in fields])


def _leading(products: np.ndarray, weights: np.ndarray, left: float) -> tuple[np.ndarray, int]:
    """The mixes (mode, snapshot) that are orthonormal, and how many leave only a share over.

    `products` (snapshot, snapshot) are the snapshots' scalar products. Each has a weight.
    """
    powers, mixes = np.linalg.eigh(weights[:, None] * products * weights)
    needed = int(np.sum(powers.cumsum() > left**2 * powers.sum()))
    return (mixes / np.sqrt(powers.clip(1e-9 * powers[-1]))).T[::-1] * weights, needed


def _snapshots(
    lattice: FineLattice, is_used: np.ndarray, host: complex, top_hz: float, count: int
) -> np.ndarray:
    """(current | voltage, snapshot, used edge), twice in a period of the top frequency.

    The antenna lies in a small box with a lossy lining. What that reflects is just more noise.
    """
    design, omega = lattice.design, 2 * np.pi * _MIDDLE * top_hz
    box, wave_mm = design.bounds_mm, 1e3 * speed_of_light / (top_hz * host.real**0.5)
    margin_mm = min(wave_mm, np.ptp(box, axis=0).max()) / 2
    depth = norm(lattice.nodes_mm - lattice.nodes_mm.clip(*box)) / margin_mm
    inner = find_objects((depth < 1).view(np.uint8))[0]
    held = np.s_[:, *(slice(max(side.start - 1, 0), side.stop + 1) for side in inner)]
    depth, permittivity = depth[held[1:]], np.full(is_used[held].shape, host)
    for material, shares in zip(design.dielectrics, lattice.shares, strict=True):
        permittivity += (material.permittivity_at(_MIDDLE * top_hz) - host) * shares[held]
    permittivity -= 2j * abs(host) * (depth - 0.3).clip(0, 0.7)

    lengths, areas, port = lattice.lengths_mm[held], lattice.areas_mm2[held], lattice.port[held]
    farad = 1e-3 * epsilon_0 * areas / lengths * permittivity
    farad, siemens, ported = farad.real, -omega * farad.imag, np.flatnonzero(port)
    siemens.flat[ported] += 1 / (design.impedance_ohm * abs(port.flat[ported]))
    reluctances = 1e3 / mu_0 * lattice.widths_mm[held] * lengths / lengths.prod(axis=0)
    is_open = np.pad(~lattice.is_metal[held][:, 1:-1, 1:-1, 1:-1], [(0, 0)] + 3 * [(1, 1)])
    # By Gershgorin's bound, the four faces round each edge limit the time step.
    stiffness = _round_edges(reluctances, 1)
    dt = COURANT * np.sqrt((farad / stiffness)[is_open].min())
    cb = is_open / (farad / dt + siemens / 2)
    tables = np.array([(farad / dt - siemens / 2) * cb, cb, dt * reluctances], np.float32)

    rng, volumes = np.random.default_rng(0), areas * lengths * is_open * (abs(depth - 0.7) < 0.25)
    places = np.append(
        ported, rng.choice(volumes.size, _SOURCES, p=volumes.ravel() / volumes.sum())
    )
    signal, strengths = (
        np.r_[0 * ported, 1 : _SOURCES + 1],
        np.sign(port) + ~is_used[held] / lengths,
    )
    noise, first = rng.standard_normal((count, 1 + _SOURCES)), int(_PORTS_SHARE * count)
    noise[first - 2 * _WAVELET :, 0] = noise[:first, 1:] = (
        0.0  # the port's ringing dies before the rest begins
    )
    (e, h), found, stride = 0 * tables[:2], [], int(1 / (2 * top_hz * dt))
    for number in range(count):
        # Each row of noise starts a wavelet that fills the band. Times are in snapshots.
        ages = (number + np.arange(stride) / stride)[:, None] - np.arange(count) - _WAVELET
        wavelets = np.diff([edge * np.sinc(edge * ages) for edge in _BAND], axis=0)[0]
        drive = wavelets * np.cos(np.pi / 2 * (ages / _WAVELET).clip(-1, 1)) ** 2 @ noise
        for part in np.split(drive[:, signal] * (cb * strengths).flat[places], [-1]):
            before = e.copy()
            leapfrog(e, h, tables, places, np.ascontiguousarray(part))
        found.append(
            [each[is_used[held]] for each in (_round_edges(h, -1) - farad * (e - before) / dt, e)]
        )
    return np.swapaxes(found, 0, 1)


def _round_edges(faces: np.ndarray, sign: int) -> np.ndarray:
    """The sum over the four faces round each edge. With the sign −1 it is the curl."""
    pairs = [
        [
            faces[axis - one] + sign * np.roll(faces[axis - one], 1, axis - other)
            for axis in range(3)
        ]
        for one, other in ((1, 2), (2, 1))
    ]
    return np.add(pairs[0], sign * np.array(pairs[1]))


def static_energies(
    lines_mm: list[np.ndarray], first: list[int], currents: np.ndarray
) -> np.ndarray:
    """The inductance in H and the elastance in 1/F (2, current, current) of currents in vacuum.

    `currents` (current, axis, x, y, z) fill a box of a lattice, from its node `first` on. They are
    expanded in the lattice's standing waves, of the wave vectors κ. The part along κ carries
    charge, and has the elastance |J · κ / κ|² / ε₀. The rest has the inductance μ₀ |J × κ / κ²|².
    """
    waves, numbers = [], []
    for lines, start, count in zip(lines_mm, first, currents.shape[2:], strict=True):
        steps = 1e-3 * np.diff(lines)[:, None]
        widths, own = (steps[1:] + steps[:-1]) / 2, slice(start, start + count)
        on_edges, kappa, on_nodes = np.linalg.svd(
            np.diff(np.eye(len(steps))) / np.sqrt(steps * widths.T)
        )
        on_nodes = np.pad(on_nodes.T / np.sqrt(widths), [(1, 0), (0, 1)])
        waves.append(np.array([on_nodes[own], on_edges[own] * np.sqrt(steps[own])], np.float32))
        numbers.append(np.append(kappa, 0))
    kappa = np.array(np.meshgrid(*numbers, indexing="ij"), np.float32).reshape(3, -1)
    inverse = np.append(1 / norm(kappa.T)[:-1], np.float32(0))
    whole, along = (
        np.zeros((len(currents),) * 2),
        np.zeros((len(currents), len(inverse)), np.float32),
    )
    for axis in range(3):
        x, y, z = (each[int(number == axis)] for number, each in enumerate(waves))
        part = np.einsum("nxyz,xi,yj,zk->nijk", currents[:, axis], x, y, z, optimize=True)
        part = part.reshape(along.shape) * inverse
        whole += part @ part.T
        along += part * kappa[axis]
    part = along * inverse
    return np.array([mu_0 * (whole - part @ part.T), (along @ along.T).astype(float) / epsilon_0])
