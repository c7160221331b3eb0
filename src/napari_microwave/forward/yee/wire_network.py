"""Antennas and rods as one network of segments: where they are joined, and where they meet metal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_microwave.forward.yee.medium import Drawing
from napari_microwave.forward.yee.rods import Segments
from napari_microwave.model.scanner import AROUND, CONTACT_MM, Scanner, Wire
from napari_microwave.model.shapes import nearest_shares

_WELD_MM = 1e-3  # ends that are this close are one node
_MIRROR_CELLS = 2.0  # metal that is farther from a wire is resolved by the grid


@dataclass(frozen=True, eq=False)
class Network:
    """The current is linear on each segment. A *half* is its part that is 1 at one end, 0 at the other."""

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
        nodes, is_grounded = _nodes(segments, drawing)

        # Charge crowds at the free tip of a rod. An antenna's tips are divided already.
        is_tip = (np.bincount(nodes.ravel()) == 1) & ~is_grounded
        tipped, end = np.nonzero(is_tip[nodes] & (segments.bodies < 0)[:, None])
        share = (0.5 * segments.radii_mm / segments.lengths_mm)[tipped].clip(max=0.3)
        segments = segments.split(tipped, np.abs(end - share))
        mirrors = _mirrors(segments.ends_mm.mean(axis=1), drawing.bulk, _MIRROR_CELLS * step_mm)
        return cls(segments, *_nodes(segments, drawing), mirrors)

    def __getitem__(self, some: np.ndarray) -> "Network":
        """Segments that share no node with the others."""
        kept, nodes = np.unique(self.nodes[some], return_inverse=True)
        nodes = nodes.reshape(-1, 2)
        return Network(self.segments[some], nodes, self.is_grounded[kept], self.mirrors_mm[some])

    def currents(self) -> sparse.csr_array:
        """(current, half): each flows into a node by one segment, and out by another or to metal."""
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
        middles = self.segments.ends_mm.mean(axis=1)
        if not len(middles):
            return []
        labels = _groups(middles, reach_mm)
        order = np.argsort(labels, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _antenna(wire: Wire, number: int, scanner: Scanner, step_mm: float) -> Segments:
    """Its segments are shorter where charge crowds: at a free tip, and on both sides of the gap."""
    bends = np.append(0, wire.pieces_mm.cumsum())
    # An end that reaches into metal, or through a sheet, is cut off where it enters.
    depth = min(1.2 * CONTACT_MM, bends[-1] / 2)
    inner, tips = wire.at(np.array([depth, bends[-1] - depth])), wire.points_mm[[0, -1]]
    cut = depth * (1 - free_shares(inner, tips, scanner, np.nan))
    around = wire.radius_mm * np.vstack([np.zeros(3), AROUND])
    is_free = np.isnan(cut) & ~scanner.is_metal_at((tips[:, None] + around).reshape(-1, 3)).reshape(
        2, -1
    ).any(1)
    first, last = np.array([0, bends[-1]]) + [1, -1] * np.where(np.isfinite(cut), cut, 0)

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
    return replace(Segments.of(ends, np.full(2, 2 * wire.radius_mm), number), gaps=gaps).divided(
        step_mm
    )


def free_shares(
    starts_mm: np.ndarray, ends_mm: np.ndarray, scanner: Scanner, if_clear: float
) -> np.ndarray:
    """(n,): the share of each line (n, 3) that lies before the first metal on it."""
    lines, stretches = scanner.open_stretches(starts_mm, ends_mm)
    shares, is_first = np.zeros(len(starts_mm)), stretches[:, 0] == 0
    shares[lines[is_first]] = stretches[is_first, 1]
    return np.where(shares == 1, if_clear, shares)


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
    starts: np.ndarray, ways: np.ndarray, stretch: np.ndarray, scanner: Scanner
) -> np.ndarray:
    """(n,): whether metal fills a stretch (from | to, n) in mm of rays (n, 3), if it has any length."""
    first, last = starts + stretch[..., None] * ways
    lines, shares = scanner.open_stretches(first, last)
    return (
        np.bincount(lines, np.ptp(shares, axis=1), len(starts)) * (stretch[1] - stretch[0])
        < 10 * _WELD_MM
    )


def _linked(segments: Segments, scanner: Scanner) -> Segments:
    """With a short segment from axis to axis wherever a rod touches another, or an antenna's tip."""
    if not (segments.bodies < 0).any():
        return segments
    reach = segments.lengths_mm.max() + segments.widths_mm.max()
    pairs = KDTree(segments.ends_mm.mean(axis=1)).query_pairs(reach, output_type="ndarray")
    bodies = segments.bodies[pairs]
    pairs = pairs[(bodies[:, 0] != bodies[:, 1]) & (bodies[:, 1] < 0)]  # antennas come first
    one, other = segments[pairs[:, 0]], segments[pairs[:, 1]]
    shares = nearest_shares(one.ends_mm, other.ends_mm)
    # An antenna has been cut off at the rod's surface, so its tip is the nearest place.
    is_tip = _may_touch(segments)[pairs[:, 0]]
    is_allowed = (one.bodies < 0) | is_tip.any(axis=1)
    tips = one.ends_mm[np.arange(len(one)), is_tip.argmax(axis=1)]
    from_tips = nearest_shares(np.stack([tips, tips], axis=1), other.ends_mm)[:, 1]
    shares = np.where(
        one.bodies[:, None] < 0, shares, np.column_stack([is_tip.argmax(axis=1), from_tips])
    )
    shares = np.where(np.abs(shares - shares.round()) < 0.05, shares.round(), shares)

    starts, ends = (
        s.parts(np.arange(len(s)), t[:, None]).ends_mm[:, 0]
        for s, t in zip((one, other), shares.T, strict=True)
    )
    apart = np.linalg.norm(ends - starts, axis=1)
    ways = (ends - starts) / apart.clip(1e-12)[:, None]
    is_allowed &= apart <= (one.widths_mm[:, 1] + other.widths_mm[:, 1]) / 2 + 10 * _WELD_MM
    between = np.array([_own_reach(one, ways), apart - _own_reach(other, ways)])
    found = np.flatnonzero(is_allowed & _is_bridged(starts, ways, between, scanner))

    # Neighbouring segments find the same contact, and the nearest pair stands for them.
    found = found[np.argsort(apart[found], kind="stable")]
    keys = np.column_stack([one.bodies, other.bodies, np.floor(starts / reach)])[found]
    found = found[np.unique(keys, axis=0, return_index=True)[1]]
    thinner = np.minimum(one.widths_mm, other.widths_mm)[found]
    links = Segments.of(np.stack([starts, ends], axis=1)[found], thinner)
    segments = Segments.joined([segments.split(pairs[found].ravel(), shares[found].ravel()), links])
    return segments[segments.lengths_mm > _WELD_MM]


def _nodes(segments: Segments, drawing: Drawing) -> tuple[np.ndarray, np.ndarray]:
    """`Network.nodes` and `Network.is_grounded`."""
    ends = segments.ends_mm.reshape(-1, 3)
    nodes, halves = (
        _groups(ends, _WELD_MM),
        np.flatnonzero(_may_touch(segments)).repeat(len(AROUND)),
    )
    own, ways = segments[halves // 2], np.resize(AROUND, (len(halves), 3))
    reach = own.widths_mm[:, 1] / 2 + 10 * _WELD_MM
    starts = ends[halves]
    to_metal = reach * free_shares(starts, starts + reach[:, None] * ways, drawing.bulk, np.nan)
    met = np.flatnonzero(np.isfinite(to_metal))
    between = np.array([_own_reach(own[met], ways[met]), to_metal[met]])
    touching = halves[met[_is_bridged(starts[met], ways[met], between, drawing.scanner)]]
    return nodes.reshape(-1, 2), np.bincount(
        nodes[touching], minlength=nodes.max(initial=-1) + 1
    ) > 0


def _mirrors(points_mm: np.ndarray, scanner: Scanner, reach_mm: float) -> np.ndarray:
    """(n, 3): from each point straight to a flat wall within reach, or NaN.

    A plane at the distance d along the normal n meets the ray u at t, where 1/t = n · u / d.
    """

    def distances(ways: np.ndarray) -> np.ndarray:
        """(n, ray), along unit vectors (n, ray, 3)."""
        starts = np.broadcast_to(points_mm[:, None], ways.shape).reshape(-1, 3)
        shares = free_shares(starts, starts + reach_mm * ways.reshape(-1, 3), scanner, np.inf)
        return reach_mm * shares.reshape(ways.shape[:2]).clip(1e-9)

    nearest = AROUND[distances(np.broadcast_to(AROUND, (len(points_mm), *AROUND.shape))).argmin(1)]
    fan = nearest[:, None] + 0.3 * np.linalg.svd(nearest[:, None])[2][:, 1:].repeat(2, axis=1) * [
        [1],
        [-1],
        [1],
        [-1],
    ]
    fan /= np.linalg.norm(fan, axis=2, keepdims=True)
    inverse = 1 / distances(fan)
    slopes = (np.linalg.pinv(fan) @ inverse[..., None])[..., 0]
    is_flat = (np.abs((fan @ slopes[..., None])[..., 0] - inverse) < 0.05 * inverse).all(axis=1)
    squares = np.where(is_flat, np.sum(slopes**2, axis=1), np.nan)
    return slopes / squares[:, None]
