"""Antennas and rods as one network of segments, with its joints and its contacts with metal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_microwave.model.scanner import AROUND, CONTACT_MM, Scanner, Wire
from napari_microwave.model.shapes import nearest_shares
from napari_microwave.solvers.fdtd.medium import Drawing
from napari_microwave.solvers.fdtd.segments import Segments
from napari_microwave.solvers.fdtd.skeletons import grouped

_FAN = 0.3 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])  # rays round one, over its length
_WELD_MM = 1e-3  # ends that are this close are one node
_TOUCH_MM = 1e-2  # metal that is this close is in contact
_MIRROR_CELLS = 2.0  # metal that is farther from a wire is resolved by the grid


@dataclass(frozen=True, eq=False)
class Network:
    """The current is linear on each segment: a sum of two *halves*, each 1 at one end."""

    segments: Segments
    nodes: np.ndarray  # (segment, start | end)
    is_grounded: np.ndarray  # (node,): metal takes up any current there
    mirrors_mm: np.ndarray  # (segment, 3): from its middle to a flat wall of metal; NaN for none

    @classmethod
    def of(cls, wires: Sequence[Wire], drawing: Drawing, step_mm: float) -> "Network":
        """No segment is longer than `step_mm`."""
        antennas = [_antenna(wire, n, drawing.scanner, step_mm) for n, wire in enumerate(wires)]
        segments = Segments.joined([*antennas, drawing.rods.divided(step_mm)])
        segments = segments.parts(*drawing.bulk.open_stretches(*segments.lines_mm))
        segments = _linked(segments[segments.lengths_mm > 2 * _WELD_MM], drawing.scanner)
        segments = Segments.joined([segments, drawing.rims.wires.divided(1.25 * step_mm)])
        nodes, is_grounded = _nodes(segments, drawing)

        # Charge crowds at the free tip of a rod. An antenna's tips are divided already.
        is_tip = (np.bincount(nodes.ravel()) == 1) & ~is_grounded
        tipped, end = np.nonzero(is_tip[nodes] & (segments.bodies < 0)[:, None])
        share = (0.5 * segments.radii_mm / segments.lengths_mm)[tipped].clip(max=0.3)
        segments = segments.split(tipped, np.abs(end - share))
        mirrors = _mirrors(
            segments.ends_mm.mean(axis=1), drawing.rims.trimmed, _MIRROR_CELLS * step_mm
        )
        return cls(segments, *_nodes(segments, drawing), mirrors)

    def __getitem__(self, some: np.ndarray) -> "Network":
        """Segments that share no node with the others."""
        kept, nodes = np.unique(self.nodes[some], return_inverse=True)
        nodes = nodes.reshape(-1, 2)
        return Network(self.segments[some], nodes, self.is_grounded[kept], self.mirrors_mm[some])

    def currents(self) -> sparse.csr_array:
        """(current, half): each leaves a node by a segment, and comes by another or from metal."""
        nodes, inwards = self.nodes.ravel(), np.tile([-1.0, 1.0], len(self.nodes))
        first = np.unique(nodes, return_index=True)[1][nodes]
        halves = np.flatnonzero(self.is_grounded[nodes] | (first != np.arange(len(nodes))))
        through = np.flatnonzero(~self.is_grounded[nodes[halves]])
        values = np.append(-inwards[halves], inwards[first[halves[through]]])
        places = (
            np.append(np.arange(len(halves)), through),
            np.append(halves, first[halves[through]]),
        )
        return sparse.csr_array((values, places), (len(halves), len(nodes)))

    def clusters(self, reach_mm: float) -> list[np.ndarray]:
        """The segments of each group of wires that come within reach of each other."""
        return grouped(_groups(self.segments.ends_mm.mean(axis=1), reach_mm))


def _antenna(wire: Wire, number: int, scanner: Scanner, step_mm: float) -> Segments:
    """Its segments are shorter where charge crowds: at a free tip, and on both sides of the gap."""
    bends = np.append(0, wire.pieces_mm.cumsum())
    # An end that reaches into metal, or through a sheet, is cut off where it enters.
    depth = min(1.2 * CONTACT_MM, bends[-1] / 2)
    inner, tips = wire.at(np.array([depth, bends[-1] - depth])), wire.points_mm[[0, -1]]
    cut = depth * (1 - scanner.free_shares(inner, tips))
    around = tips[:, None] + wire.radius_mm * AROUND
    is_free = (cut == 0) & ~scanner.is_metal_at(around.reshape(-1, 3)).reshape(2, -1).any(axis=1)
    first, last = cut[0], bends[-1] - cut[1]

    piece = wire.distances_mm(wire.feed_mm).argmin()
    half = min(max(wire.gap_mm, wire.radius_mm), last - first) / 2
    feed = bends[piece] + np.linalg.norm(wire.feed_mm - wire.points_mm[piece])
    feed = np.clip(feed, first + half, last - half)
    crowded = np.minimum(np.array([0.5, 3.0]) * wire.radius_mm, step_mm / 2)
    rims = half + np.array([0.0, 0.3]) * min(2 * half, step_mm)
    wanted = [*(feed - rims), *(feed + rims), *bends[1:-1], feed]
    wanted += [*(first + crowded)] * int(is_free[0]) + [*(last - crowded)] * int(is_free[1])
    marks = np.array([first, last])
    for mark in np.clip(wanted, first, last):
        if np.abs(marks - mark).min() > max(crowded[0] / 4, 4 * _WELD_MM):
            marks = np.append(marks, mark)
    marks.sort()
    ends = np.stack([wire.at(marks[:-1]), wire.at(marks[1:])], axis=1)
    gaps = np.diff(marks.clip(feed - half, feed + half)) / (2 * half * np.diff(marks))
    segments = Segments.of(ends, np.full(2, 2 * wire.radius_mm), number)
    return replace(segments, gaps=gaps).divided(step_mm)


def _groups(points_mm: np.ndarray, reach_mm: float) -> np.ndarray:
    """(n,): a number for each chain of points (n, 3) that lie within reach of each other."""
    one, other = KDTree(points_mm).query_pairs(reach_mm, output_type="ndarray").T
    links = sparse.coo_array((np.ones(len(one)), (one, other)), (len(points_mm),) * 2)
    return connected_components(links, directed=False)[1]


def _may_touch(segments: Segments) -> np.ndarray:
    """(segment, start | end): any place on a rod may touch metal, and the tips of an antenna."""
    nodes = _groups(segments.ends_mm.reshape(-1, 3), _WELD_MM).reshape(-1, 2)
    return (np.bincount(nodes.ravel()) == 1)[nodes] | (segments.bodies < 0)[:, None]


def _own_reach(segments: Segments, ways: np.ndarray) -> np.ndarray:
    """(n,) in mm: how far each segment surely reaches along a unit vector (n, 3)."""
    sines = np.linalg.norm(np.cross(segments.spans_mm, ways), axis=1) / segments.lengths_mm
    return segments.widths_mm[:, 0] / 2 * np.where(segments.bodies < 0, sines, 1)


def _is_bridged(
    starts_mm: np.ndarray, ways: np.ndarray, between_mm: np.ndarray, scanner: Scanner
) -> np.ndarray:
    """(n,): whether metal fills what lies between two distances (2, n) along rays (n, 3)."""
    lines, stretches = scanner.open_stretches(*(starts_mm + between_mm[..., None] * ways))
    open_shares = np.bincount(lines, stretches[:, 1] - stretches[:, 0], len(ways))
    return open_shares * (between_mm[1] - between_mm[0]) < _TOUCH_MM


def _linked(segments: Segments, scanner: Scanner) -> Segments:
    """With a segment from axis to axis wherever a rod touches another, or an antenna's tip."""
    if not (segments.bodies < 0).any():
        return segments
    reach = segments.lengths_mm.max() + segments.widths_mm.max()
    pairs = KDTree(segments.ends_mm.mean(axis=1)).query_pairs(reach, output_type="ndarray")
    bodies, may_touch = segments.bodies[pairs], _may_touch(segments)
    # The first of a pair has the lower index, and antennas come first.
    pairs = pairs[
        (bodies[:, 0] != bodies[:, 1]) & (bodies[:, 1] < 0) & may_touch[pairs[:, 0]].any(1)
    ]
    one, other, rows = segments[pairs[:, 0]], segments[pairs[:, 1]], np.arange(len(pairs))
    tips = may_touch[pairs[:, 0]].argmax(axis=1)
    ranges = np.where(one.bodies[:, None] < 0, [0.0, 1.0], tips[:, None])
    shares = nearest_shares(one.parts(rows, ranges).ends_mm, other.ends_mm)
    shares[:, 0] = shares[:, 0].clip(*ranges.T)
    shares = np.where(np.abs(shares - shares.round()) < 0.05, shares.round(), shares)  # no slivers

    starts, ends = one.at(shares[:, 0]), other.at(shares[:, 1])
    apart = np.linalg.norm(ends - starts, axis=1)
    ways = (ends - starts) / apart.clip(1e-12)[:, None]
    is_near = apart <= (one.widths_mm[:, 1] + other.widths_mm[:, 1]) / 2 + _TOUCH_MM
    between = np.array([_own_reach(one, ways), apart - _own_reach(other, ways)])
    found = np.flatnonzero(is_near & _is_bridged(starts, ways, between, scanner))

    # Neighbouring segments find the same contact, and the nearest pair stands for them.
    found = found[np.argsort(apart[found], kind="stable")]
    keys = np.column_stack([one.bodies, other.bodies, np.floor(starts / reach)])[found]
    found = found[np.unique(keys, axis=0, return_index=True)[1]]
    widths = np.maximum(one.widths_mm, other.widths_mm)[found]
    links = Segments.of(np.stack([starts, ends], axis=1)[found], widths)
    segments = Segments.joined([segments.split(pairs[found].ravel(), shares[found].ravel()), links])
    return segments[segments.lengths_mm > _WELD_MM]


def _nodes(segments: Segments, drawing: Drawing) -> tuple[np.ndarray, np.ndarray]:
    """`Network.nodes` and `Network.is_grounded`."""
    ends = segments.ends_mm.reshape(-1, 3)
    halves = np.flatnonzero(_may_touch(segments)).repeat(len(AROUND))
    own, starts, ways = segments[halves // 2], ends[halves], np.resize(AROUND, (len(halves), 3))
    reach = own.widths_mm[:, 1] / 2 + _TOUCH_MM
    free = drawing.bulk.free_shares(starts, starts + reach[:, None] * ways)
    met = np.flatnonzero(free < 1)
    between = np.array([_own_reach(own[met], ways[met]), (reach * free)[met]])
    touching = halves[met[_is_bridged(starts[met], ways[met], between, drawing.scanner)]]
    nodes = _groups(ends, _WELD_MM)
    return nodes.reshape(-1, 2), np.isin(np.unique(nodes), nodes[touching])


def _mirrors(points_mm: np.ndarray, scanner: Scanner, reach_mm: float) -> np.ndarray:
    """(n, 3): from each point straight to a flat wall within reach, or NaN.

    A plane at the distance d along the normal n meets the ray u at t, where 1/t = n · u / d.
    """

    def nearness(ways: np.ndarray) -> np.ndarray:
        """(n, ray): 1/t along unit vectors (n, ray, 3), or 0."""
        starts = np.broadcast_to(points_mm[:, None], ways.shape).reshape(-1, 3)
        free = scanner.free_shares(starts, starts + reach_mm * ways.reshape(-1, 3))
        return ((free < 1) / (reach_mm * free.clip(1e-9))).reshape(ways.shape[:2])

    nearest = AROUND[nearness(np.tile(AROUND, (len(points_mm), 1, 1))).argmax(axis=1), None]
    fan = (nearest + _FAN @ np.linalg.svd(nearest)[2][:, 1:]) / np.hypot(1, _FAN.max())
    found = nearness(fan)[..., None]
    slopes = np.linalg.pinv(fan) @ found
    is_flat = (np.abs(fan @ slopes - found) < 0.05 * found).all(axis=1)
    return slopes[..., 0] / np.where(is_flat, np.sum(slopes**2, axis=1), np.nan)
