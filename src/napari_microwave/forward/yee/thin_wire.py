"""One thin wire at any place and in any direction on the grid, after Holland and Edelvik.

The current is linear on the wire's own segments, and the charge constant. Both reach the grid by
Whitney's weights, which conserve charge. What the grid cannot resolve of the field near the wire
is static: it is the inductance and elastance of the true wire, less those that the grid gives it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.constants import epsilon_0, mu_0
from scipy.special import ive

from napari_microwave.errors import InputError
from napari_microwave.forward.yee.grid import YeeGrid
from napari_microwave.forward.yee.medium import EdgeMedium
from napari_microwave.model.scanner import Wire

_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
_THICK = 0.15  # in cells: the grid's own wire is 0.2 thick, so a thicker one is laid as a tube

# Points of the lattice (n, 3), and the weights (function, n) of some functions on them.
Deposit = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class ThinWire:
    edges: np.ndarray  # (edge,): flat indices
    weights: np.ndarray  # (current, edge): the share of each current on each edge
    inductance: np.ndarray  # (current, current), in H
    elastance_root: np.ndarray  # (segment, segment): the square root of 1/F, in vacuum
    charging: np.ndarray  # (segment, current): the net current into each segment
    gap: np.ndarray  # (current,): gives the mean current across the port
    middles_mm: np.ndarray  # (segment, 3)


def thin_wire(wire: Wire, grid: YeeGrid, medium: EdgeMedium) -> ThinWire:
    is_grounded = [_touches_metal(wire.points_mm[end], wire, medium) for end in (0, -1)]
    lengths, nodes, gap = _segments(wire, grid.step_mm.min(), is_grounded)
    middles, ends = (nodes[1:] + nodes[:-1]) / 2, [e for e in (0, -1) if is_grounded[e]]
    nodes = grid.in_cells(nodes)
    for end in ends:  # metal has moved to the grid's faces, and the wire follows it
        share = 1 - np.abs(lengths - lengths[end]) / lengths[-1]
        nodes += share[:, None] * (_landing(nodes[end], grid, medium) - nodes[end])
    filaments = _filaments(nodes, wire.radius_mm, grid.step_mm)
    for end in ends:
        filaments[:, end] = [_landing(point, grid, medium) for point in filaments[:, end]]

    # A wire that ends on metal continues in its mirror image, with the opposite sign.
    images = [(1.0, nodes, filaments)]
    for end in ends:
        is_level = np.abs(nodes[end] - nodes[end].round()) < 1e-6
        normal = np.eye(3)[np.argmax(is_level * np.abs(nodes[3 * end + 1] - nodes[end]))]
        mirrored = [x - 2 * normal * (x - nodes[end].round()) for x in (nodes, filaments)]
        images.append((-1.0, mirrored[0], mirrored[1]))
    own, step = _deposits(filaments), grid.step_mm * 1e-3
    inductance, elastance = np.zeros((len(nodes),) * 2), np.zeros((len(middles),) * 2)
    for sign, image, strands in images:
        vector, scalar = _true_potentials(nodes * step, image * step, wire.radius_mm * 1e-3)
        other = own if sign > 0 else _deposits(strands)
        on_grid = [_grid_potentials(a, b, grid.steps) for a, b in zip(own, other, strict=True)]
        inductance += sign * mu_0 * (vector - np.tensordot(step**2, on_grid[:3], 1))
        elastance += sign * (scalar - on_grid[3]) / epsilon_0

    free = slice(0 if is_grounded[0] else 1, None if is_grounded[1] else -1)
    edges = np.concatenate([grid.edges_at(own[axis][0], axis) for axis in range(3)])
    weights = np.concatenate([own[axis][1] for axis in range(3)], axis=1)[free]
    return ThinWire(
        edges[edges >= 0],
        weights[:, edges >= 0],
        _passive(inductance[free, free], 1.0),
        _passive(elastance, 0.5),
        -np.diff(np.eye(len(nodes)), axis=0)[:, free],
        gap[free],
        middles,
    )


def _touches_metal(point: np.ndarray, wire: Wire, medium: EdgeMedium) -> bool:
    around = point + wire.radius_mm * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    return any(material.is_metal for material in medium.materials_at(around))


def _segments(
    wire: Wire, step_mm: float, is_grounded: list[bool]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes' distances along the wire (n,) and places (n, 3) in mm, and their gap weights."""
    pieces = np.linalg.norm(np.diff(wire.points_mm, axis=0), axis=1)
    bends = np.r_[0, pieces.cumsum()]
    piece = wire.distances_mm(wire.feed_mm).argmin()
    half = min(max(wire.gap_mm, wire.radius_mm), bends[-1]) / 2
    feed = bends[piece] + np.linalg.norm(wire.feed_mm - wire.points_mm[piece])
    feed = np.clip(feed, half, bends[-1] - half)
    # Charge crowds at a free tip, and on both sides of the gap.
    tips = np.minimum(np.array([0.5, 3.0]) * wire.radius_mm, step_mm / 2)
    rims = half + np.array([0.0, 0.3]) * min(2 * half, step_mm)
    wanted = [*(feed - rims), *(feed + rims), *bends[1:-1], feed]
    wanted += [*tips] * (not is_grounded[0]) + [*(bends[-1] - tips)] * (not is_grounded[1])
    marks = [0.0, bends[-1]]
    for mark in np.clip(wanted, 0, bends[-1]):
        if np.abs(np.subtract(marks, mark)).min() > tips[0] / 4:
            marks.append(mark)
    marks.sort()
    parts = [
        np.linspace(a, b, int(np.ceil((b - a) / step_mm - 1e-6)), endpoint=False)
        for a, b in zip(marks[:-1], marks[1:], strict=True)
    ]
    lengths = np.concatenate([*parts, bends[-1:]])
    nodes = np.transpose([np.interp(lengths, bends, along) for along in wire.points_mm.T])
    in_gap = np.diff(lengths.clip(feed - half, feed + half)) / (2 * half)
    return lengths, nodes, np.convolve(in_gap, [0.5, 0.5])


def _landing(point: np.ndarray, grid: YeeGrid, medium: EdgeMedium) -> np.ndarray:
    """The nearest place (3,) on a face, an edge or a node of the grid's metal, in cells."""
    options = [[x, *(np.round(x) + np.arange(-1, 2))] for x in point]
    places = np.stack(np.meshgrid(*options), axis=-1).reshape(-1, 3)
    for place in places[np.argsort(np.linalg.norm(places - point, axis=1), kind="stable")]:
        nodes = np.where(_CORNERS, np.ceil(place - 1e-9), np.floor(place + 1e-9)).astype(int)
        edges = grid.edges_at(nodes[:, None], np.arange(3))
        below = grid.edges_at(nodes[:, None] - np.eye(3, dtype=int), np.arange(3))
        edges = np.hstack([edges, below])
        is_level = (nodes[0] == nodes[-1]).any()
        if is_level and ((edges < 0) | medium.is_metal[edges]).any(axis=1).all():
            return place
    where = (grid.origin_mm + point * grid.step_mm).round(1).tolist()
    raise InputError(f"A wire ends at {where} mm on metal too small for the grid. Refine the grid.")


def _filaments(nodes: np.ndarray, radius_mm: float, step_mm: np.ndarray) -> np.ndarray:
    """(filament, node, 3) in cells: the lines that share the current."""
    if radius_mm < _THICK * step_mm.min():
        return nodes[None].copy()
    tangents = np.gradient(nodes * step_mm, axis=0)
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    across, rings = np.eye(3)[np.abs(tangents[0]).argmin()], []
    angles = (np.arange(8) + 0.5)[:, None] * np.pi / 4
    for tangent in tangents:
        across = across - tangent * (across @ tangent)
        across /= np.linalg.norm(across)
        rings.append(np.cos(angles) * across + np.sin(angles) * np.cross(tangent, across))
    return nodes + radius_mm * np.stack(rings, axis=1) / step_mm


def _deposits(filaments: np.ndarray) -> list[Deposit]:
    """Each node's current on the edges along x, y and z, and each segment's charge on the nodes."""
    starts, spans = filaments[:, :-1], np.diff(filaments, axis=1)
    # Within a cell the integrands are cubic, so two Gauss points on each piece are exact.
    crossings = np.arange(1, np.ceil(np.abs(spans).max()) + 1)[:, None, None, None]
    planes = np.floor(np.minimum(starts, starts + spans)) + crossings
    cuts = ((planes - starts) / np.where(spans == 0, 1e-30, spans)).clip(0, 1)
    cuts = np.sort(np.moveaxis(cuts, 0, -1).reshape(*spans.shape[:2], -1))
    widths = np.diff(cuts, prepend=0.0, append=1.0)
    strand, segment, piece = np.nonzero(widths > 1e-12)
    width = widths[strand, segment, piece]
    middle = widths.cumsum(axis=-1)[strand, segment, piece] - width / 2
    along = np.concatenate([middle + side * width / 12**0.5 for side in (-1, 1)])
    strand, segment = np.tile(strand, 2), np.tile(segment, 2)
    width = np.tile(width, 2) / (2 * len(filaments))
    span = spans[strand, segment]
    points = starts[strand, segment] + along[:, None] * span
    cells = np.floor(points).astype(int)
    factors = np.where(_CORNERS[:, None], points - cells, 1 - points + cells)  # (corner, point, 3)
    hats = np.eye(filaments.shape[1])
    currents = hats[segment] * (1 - along[:, None]) + hats[segment + 1] * along[:, None]

    def gathered(corners: np.ndarray, weights: np.ndarray, functions: np.ndarray) -> Deposit:
        corner, point = np.nonzero(np.abs(weights) > 1e-12)
        sites, site = np.unique(corners[corner] + cells[point], axis=0, return_inverse=True)
        totals = np.zeros((len(sites), functions.shape[1]))
        np.add.at(totals, site.ravel(), weights[corner, point, None] * functions[point])
        return sites, totals.T

    deposits = []
    for axis in range(3):
        lower = _CORNERS[:, axis] == 0
        across = np.delete(factors[lower], axis, axis=2).prod(axis=2)
        deposits.append(gathered(_CORNERS[lower], across * width * span[:, axis], currents))
    return [*deposits, gathered(_CORNERS, factors.prod(axis=2) * width, hats[segment, :-1])]


def _grid_potentials(one: Deposit, other: Deposit, steps_mm: tuple[float, ...]) -> np.ndarray:
    """(function, function) in 1/m: two deposits joined by the lattice's Green's function."""
    offsets = np.abs(one[0][:, None] - other[0][None]).transpose(2, 0, 1)
    sizes = tuple(16 * (int(along.max(initial=0)) // 16 + 1) for along in offsets)
    return one[1] @ _lattice_green(steps_mm, sizes)[tuple(offsets)] @ other[1].T


@lru_cache(maxsize=16)
def _lattice_green(steps_mm: tuple[float, ...], sizes: tuple[int, ...]) -> np.ndarray:
    """(x, y, z) in 1/m: what is 1/4πr on the lattice, as its heat kernel summed over all time."""
    steps, spacing = np.array(steps_mm) * 1e-3, 0.25
    times = steps.min() ** 2 * np.exp(np.arange(-16, 18, spacing))
    x, y, z = (
        ive(np.arange(size)[:, None], 2 * times / step**2) / step
        for size, step in zip(sizes, steps, strict=True)
    )
    tail = 2 * (4 * np.pi) ** -1.5 / np.sqrt(times[-1] * np.exp(spacing / 2))
    return (x[:, None] * y) @ (z * times * spacing).T + tail


def _true_potentials(
    nodes: np.ndarray, others: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The integrals of 1/4πr between two tubes with nodes (n, 3) in m.

    They are taken over the nodes' currents (n, n), in m, and the segments' charges, in 1/m.
    """
    along, weights = np.polynomial.legendre.leggauss(8)
    along, weights = (along + 1) / 2, weights / 2
    spans, other_spans = np.diff(nodes, axis=0), np.diff(others, axis=0)
    lengths = np.linalg.norm(other_spans, axis=1)
    # Chords of the tube, whose geometric mean is the radius, as it is round the whole circle.
    chords = np.sin((np.arange(6) + 0.5) * np.pi / 12)
    chords *= radius / np.exp(np.log(chords).mean())
    offsets = (nodes[:-1] + along[:, None, None] * spans)[:, :, None] - others[:-1]
    foot = (offsets * other_spans).sum(axis=-1) / lengths  # (point, segment, other segment)
    height = np.sqrt(
        ((offsets**2).sum(axis=-1) - foot**2).clip(0) + chords[:, None, None, None] ** 2
    )
    flat = (np.arcsinh((lengths - foot) / height) + np.arcsinh(foot / height)).mean(axis=0)
    rising = (np.hypot(lengths - foot, height) - np.hypot(foot, height)).mean(axis=0) + foot * flat
    inner = np.array([flat - rising / lengths, rising / lengths]) / (4 * np.pi * lengths)
    pairs = np.einsum("ap,bpst->abst", [weights * (1 - along), weights * along], inner)
    vector, count = np.zeros((len(nodes), len(others))), len(spans)
    for a, b in np.ndindex(2, 2):
        vector[a : a + count, b : b + count] += pairs[a, b] * (spans @ other_spans.T)
    return vector, pairs.sum(axis=(0, 1))


def _passive(matrix: np.ndarray, power: float) -> np.ndarray:
    """A power of the nearest symmetric matrix that stores no negative energy."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * values.clip(1e-4 * values.max()) ** power @ vectors.T
