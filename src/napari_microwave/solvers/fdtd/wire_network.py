"""Thin wires as a network of straight segments, with its joints and its contacts with metal.

The wires are the antennas, and the slender metal that slender_metal.py takes out of the solids.
Nothing here knows the grid but for its step. thin_wires.py couples the network to the grid.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from napari_microwave.model.scanner import AROUND, CONTACT_MM, Scanner, Wire
from napari_microwave.model.shapes import (
    Shape,
    components,
    counted,
    grouped,
    least_of_each,
    nearest_shares,
    norm,
    normals_to,
    parts_between,
    unit,
)

RIM = -(2**30)  # the body of every wire that stands for the rim of a sheet
_WELD_MM = 1e-3  # ends that are this close are one node
_TOUCH_MM = 1e-2  # metal that is this close is in contact
_MIRROR_CELLS = 2.0  # metal that is farther from a wire is resolved by the grid
_FAN = 0.3 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])  # rays round one, over its length


class Segments:
    """Straight lengths of wire. They are joined where they share an end.

    - `ends_mm` is (segment, start | end, axis), and `lines_mm` the same with start | end first.
    - `widths_mm` (segment, least | greatest) are those of the cross-section. The equivalent radius
      is a quarter of their sum, which is exact for a circle and for a flat strip.
    - `bodies` (segment,) is an antenna's index, a negative number for each rod, or `RIM`.
    - `gaps` (segment,) in 1/mm is one over the length of a port's gap within it, and 0 elsewhere.
    """

    def __init__(
        self,
        ends_mm: np.ndarray,
        widths_mm: np.ndarray | float,
        bodies: np.ndarray | int = -1,
        gaps: np.ndarray | float = 0.0,
    ) -> None:
        count = len(ends_mm)
        self.ends_mm, self.widths_mm = ends_mm, np.full((count, 2), widths_mm, float)
        self.bodies, self.gaps = np.full(count, bodies), np.full(count, gaps)
        self._columns = ends_mm, self.widths_mm, self.bodies, self.gaps
        starts, ends = self.lines_mm = ends_mm.swapaxes(0, 1)
        self.spans_mm, self.middles_mm = ends - starts, (starts + ends) / 2
        self.lengths_mm, self.radii_mm = norm(self.spans_mm), self.widths_mm.sum(axis=1) / 4

    @classmethod
    def joined(cls, parts: Iterable["Segments"]) -> "Segments":
        """All segments of some parts, of which there may be none."""
        columns = (part._columns for part in [cls(np.zeros((0, 2, 3)), 0.0), *parts])
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.ends_mm)

    def __getitem__(self, some: np.ndarray) -> "Segments":
        return Segments(*(column[some] for column in self._columns))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """(segment, 3): the point at a share (segment,) of each one's length."""
        return (1 - shares[:, None]) * self.lines_mm[0] + shares[:, None] * self.lines_mm[1]

    def parts(self, segments: np.ndarray, shares: np.ndarray) -> "Segments":
        """A part of each of the segments (n,), from one share of its length to another (n, 2)."""
        whole = self[segments]
        return Segments(np.stack([*map(whole.at, shares.T)], axis=1), *whole._columns[1:])

    def split(self, segments: np.ndarray, shares: np.ndarray) -> "Segments":
        """With a joint in each of the segments (n,), at a share (n,) of its length."""
        return self.parts(*parts_between(len(self), (segments, shares)))

    def divided(self, longest_mm: float) -> "Segments":
        """With each segment split evenly into parts that are no longer than this."""
        counts = np.ceil(self.lengths_mm / longest_mm - 1e-6).astype(int).clip(1)
        segments, steps = counted(counts)
        return self.split(segments, steps / counts[segments])

    def within(self, shape: Shape) -> "Segments":
        """The parts that lie in a shape."""
        parts = self.split(*shape.crossings(*self.lines_mm))
        return parts[shape.contains(parts.middles_mm) & (parts.lengths_mm > _WELD_MM)]


class Metalwork(NamedTuple):
    """A scanner whose metal is sorted by how one grid holds it: as cut cells, or as thin wires."""

    scanner: Scanner  # as it is drawn
    bulk: Scanner  # without the rods
    trimmed: Scanner  # also without the bars along the rims of sheets: what is cut from the cells
    rods: Segments
    rims: Segments
    anchors_mm: np.ndarray  # (point, 3): on the sheets, a cell behind the wires of their rims


class Network(NamedTuple):
    """Segments and the nodes that join them.

    The current is linear on each segment. So it is a sum of two *halves*, each of which is 1 at one
    end of the segment and 0 at the other. Segment s has the halves 2s and 2s + 1.
    """

    segments: Segments
    nodes: np.ndarray  # (segment, start | end)
    is_grounded: np.ndarray  # likewise: metal takes up any current there
    mirrors_mm: np.ndarray  # (segment, 3): from its middle to a flat wall of metal; NaN for none

    def currents(self) -> sparse.csr_array:
        """(current, half): the basis of the currents that obey Kirchhoff's law at every node.

        Each leaves a node by one segment. It comes by the node's first segment, or from metal.
        """
        nodes, inwards = self.nodes.ravel(), np.tile([-1.0, 1.0], len(self.nodes))
        _, firsts, node, _ = np.unique_all(nodes)
        arrives = sparse.diags_array(inwards, format="csr")
        currents = arrives[firsts[node]] * ~self.is_grounded.reshape(-1, 1) - arrives
        return currents[np.diff(currents.indptr) > 0].sorted_indices()

    def clusters(self, reach_mm: float) -> list["Network"]:
        """The network of each group of wires that come within reach of each other."""
        groups = grouped(_chains(self.segments.middles_mm, reach_mm))
        return [Network(*(field[some] for field in self._asdict().values())) for some in groups]


def network_of(metal: Metalwork, step_mm: float) -> Network:
    """The antennas, rods and rims of a scanner, in segments about as long as a step of the grid."""
    scanner = metal.scanner
    wires = [(n, each) for n, each in enumerate(scanner.antennas) if isinstance(each, Wire)]
    antennas = [_antenna(wire, number, scanner, step_mm) for number, wire in wires]
    segments = Segments.joined([*antennas, metal.rods.divided(step_mm)])
    segments = segments.parts(*metal.bulk.open_stretches(*segments.lines_mm))
    segments = _linked(segments[segments.lengths_mm > 2 * _WELD_MM], scanner)
    segments = Segments.joined([segments, metal.rims.divided(1.25 * step_mm)])
    nodes, is_grounded = _nodes(segments, metal)

    # Charge crowds at the free tip of a rod. An antenna's tips are divided already.
    is_tip = (np.bincount(nodes.ravel()) == 1)[nodes] & ~is_grounded
    tipped, end = np.nonzero(is_tip & (segments.bodies < 0)[:, None])
    share = (0.5 * segments.radii_mm / segments.lengths_mm)[tipped].clip(max=0.3)
    segments = segments.split(tipped, abs(end - share))
    mirrors = _mirrors(segments.middles_mm, metal.trimmed, _MIRROR_CELLS * step_mm)
    return Network(segments, *_nodes(segments, metal), mirrors)


def _antenna(wire: Wire, number: int, scanner: Scanner, step_mm: float) -> Segments:
    """An antenna's segments. They are shorter where charge crowds: at a free tip, and at the gap.

    Places are lengths along the wire here.
    """
    bends = wire.bends_mm
    # An end that reaches into metal, or through a sheet, is cut off where it enters.
    depth = min(1.2 * CONTACT_MM, bends[-1] / 2)
    inner, tips = wire.at(np.array([depth, bends[-1] - depth])), wire.points_mm[[0, -1]]
    cut = depth * (1 - scanner.free_shares(inner, tips))
    is_free = (cut == 0) & ~scanner.stands_on_metal[number]
    first, last = cut[0], bends[-1] - cut[1]

    piece = wire.distances_mm(wire.feed_mm).argmin()
    half = min(max(wire.gap_mm, wire.radius_mm), last - first) / 2
    feed = bends[piece] + norm(wire.feed_mm - wire.points_mm[piece])
    feed = feed.clip(first + half, last - half)
    by_tip = np.minimum(np.array([0.5, 3.0]) * wire.radius_mm, step_mm / 2)
    by_gap = half + np.array([0.0, 0.3]) * min(2 * half, step_mm)
    at_tips = np.array([first + by_tip, last - by_tip])[is_free].ravel()
    marks = np.array([first, last])
    for mark in np.r_[feed - by_gap, feed + by_gap, bends[1:-1], feed, at_tips].clip(first, last):
        if abs(marks - mark).min() > max(by_tip[0] / 4, 4 * _WELD_MM):
            marks = np.append(marks, mark)
    marks.sort()
    ends = np.stack([wire.at(marks[:-1]), wire.at(marks[1:])], axis=1)
    gaps = np.diff(marks.clip(feed - half, feed + half)) / (2 * half * np.diff(marks))
    return Segments(ends, 2 * wire.radius_mm, number, gaps).divided(step_mm)


def _welded(segments: Segments) -> tuple[np.ndarray, np.ndarray]:
    """The node of each end (segment, start | end), and whether other metal may touch it there.

    That holds anywhere on a rod, but only at the tips of an antenna.
    """
    nodes = _chains(segments.ends_mm.reshape(-1, 3), _WELD_MM).reshape(-1, 2)
    return nodes, (np.bincount(nodes.ravel()) == 1)[nodes] | (segments.bodies < 0)[:, None]


def _own_reach(segments: Segments, ways: np.ndarray) -> np.ndarray:
    """(n,) in mm: how far each segment's own metal surely reaches along a unit vector (n, 3)."""
    sines = norm(np.cross(segments.spans_mm, ways)) / segments.lengths_mm
    return segments.widths_mm[:, 0] / 2 * np.where(segments.bodies < 0, sines, 1)


def _is_bridged(
    scanner: Scanner, starts_mm: np.ndarray, ways: np.ndarray, *between_mm: np.ndarray
) -> np.ndarray:
    """(n,): whether metal fills what lies between two distances (n,) along rays (n, 3)."""
    ends = (starts_mm + distances[:, None] * ways for distances in between_mm)
    lines, stretches = scanner.open_stretches(*ends)
    open_shares = np.bincount(lines, stretches[:, 1] - stretches[:, 0], len(ways))
    return open_shares * (between_mm[1] - between_mm[0]) < _TOUCH_MM


def _linked(segments: Segments, scanner: Scanner) -> Segments:
    """With a segment from axis to axis wherever a rod touches another rod, or an antenna's tip."""
    if not (segments.bodies < 0).any():
        return segments
    reach = segments.lengths_mm.max() + segments.widths_mm.max()
    pairs = KDTree(segments.middles_mm).query_pairs(reach, output_type="ndarray")
    # The first of a pair has the lower index, and antennas come first.
    (first, second), may_touch = segments.bodies[pairs.T], _welded(segments)[1][pairs[:, 0]]
    is_kept = (first != second) & (second < 0) & may_touch.any(axis=1)
    pairs, tips = pairs[is_kept], may_touch[is_kept].argmax(axis=1)
    one, other = segments[pairs[:, 0]], segments[pairs[:, 1]]
    ranges = np.where(one.bodies[:, None] < 0, [0.0, 1.0], tips[:, None])
    shares = nearest_shares(segments.parts(pairs[:, 0], ranges).ends_mm, other.ends_mm)
    shares[:, 0] = shares[:, 0].clip(*ranges.T)
    shares = np.where(abs(shares - shares.round()) < 0.05, shares.round(), shares)  # no slivers

    links = Segments(
        np.stack([one.at(shares[:, 0]), other.at(shares[:, 1])], axis=1),
        np.maximum(one.widths_mm, other.widths_mm),
    )
    starts, ways, apart = links.lines_mm[0], unit(links.spans_mm), links.lengths_mm
    is_near = apart <= (one.widths_mm[:, 1] + other.widths_mm[:, 1]) / 2 + _TOUCH_MM
    between = _own_reach(one, ways), apart - _own_reach(other, ways)
    found = np.flatnonzero(is_near & _is_bridged(scanner, starts, ways, *between))

    # Neighbouring segments find the same contact, and the nearest pair stands for them.
    contacts = np.c_[one.bodies, other.bodies, np.floor(starts / reach)]
    found = found[least_of_each(contacts[found], apart[found])]
    segments = segments.split(pairs[found].ravel(), shares[found].ravel())
    segments = Segments.joined([segments, links[found]])
    return segments[segments.lengths_mm > _WELD_MM]


def _nodes(segments: Segments, metal: Metalwork) -> tuple[np.ndarray, np.ndarray]:
    """`Network.nodes` and `Network.is_grounded`. Rays from each end seek metal that it touches."""
    nodes, may_touch = _welded(segments)
    segment, end = np.nonzero(may_touch)
    starts, reach = segments.ends_mm[segment, end], segments.widths_mm[segment, 1] / 2 + _TOUCH_MM
    free = metal.bulk.free_shares(starts[:, None], starts[:, None] + reach[:, None, None] * AROUND)
    met, ray = np.nonzero(free < 1)
    between = _own_reach(segments[segment[met]], AROUND[ray]), reach[met] * free[met, ray]
    met = met[_is_bridged(metal.scanner, starts[met], AROUND[ray], *between)]
    return nodes, np.isin(nodes, nodes[may_touch][met])


def _mirrors(points_mm: np.ndarray, scanner: Scanner, reach_mm: float) -> np.ndarray:
    """(n, 3): from each point straight to a flat wall of metal within reach, or NaN.

    A plane at the distance d along the normal n meets the ray u at t, where 1/t = n · u / d. That
    is fitted to a fan of rays round the one that meets metal first. A poor fit means no flat wall.
    """
    starts = points_mm[:, None]

    def nearness(ways: np.ndarray) -> np.ndarray:
        """(n, ray): 1/t along unit vectors (n, ray, 3), or 0."""
        free = scanner.free_shares(starts, starts + reach_mm * ways)
        return (free < 1) / (reach_mm * free.clip(1e-9))

    nearest = AROUND[nearness(AROUND).argmax(axis=1)]
    fan = unit(nearest[:, None] + _FAN @ normals_to(nearest))
    found = nearness(fan)[..., None]
    slopes = np.linalg.pinv(fan) @ found
    is_flat = (abs(fan @ slopes - found) < 0.05 * found).all(axis=1)
    return slopes[..., 0] / np.where(is_flat, np.sum(slopes**2, axis=1), np.nan)


def _chains(points_mm: np.ndarray, reach_mm: float) -> np.ndarray:
    """(n,): a number for each chain of points (n, 3) that lie within reach of each other."""
    pairs = KDTree(points_mm).query_pairs(reach_mm, output_type="ndarray")
    return components(len(points_mm), *pairs.T)
