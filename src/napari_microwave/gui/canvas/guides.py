"""Axes in mm, and the marks of antennas and plane waves."""

from collections.abc import Collection, Sequence
from itertools import combinations, product

import numpy as np

from napari_microwave.gui.canvas.drawings import FOUND, GUIDE, MEASURED, outline
from napari_microwave.gui.canvas.notes import Dots, Lines, Note, Text
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.scan import Antennas

_DIPOLE_SHARE = 0.035  # half a dipole's mark, over the array's size
_MOST_NUMBERS = 48
NEAR_SHARE = 0.15  # of the same: antennas farther from the slice are faint, and hide nothing


def ticks(lower: float, upper: float, most: float = 4) -> np.ndarray:
    """Round numbers between the two."""
    decade = 10 ** np.floor(np.log10((upper - lower) / most))
    step = next(n * decade for n in (1, 2, 5, 10) if (upper - lower) / (n * decade) <= most)
    return step * np.arange(np.ceil(lower / step - 1e-6), np.floor(upper / step + 1e-6) + 1) + 0.0


def flat_axes(box: np.ndarray, plane: Plane, left: bool) -> list[Note]:
    """A frame round `box` (lower | upper, axis), with numbers below it and perhaps to its left."""
    flat = plane.flat(box)
    notes: list[Note] = [Lines(plane.lifted(outline(flat)), f"{GUIDE}a0")]
    corner = np.array([flat[1, 0], flat[0, 1]])
    for direction, wanted, side in ((0, left, (0, -1)), (1, True, (1, 0))):
        if not wanted:
            continue
        lower, upper = flat[:, direction]
        name = AXES[plane.axes[1 + direction]]
        end = lower + (0.95 if direction == 0 else 0.9) * (upper - lower)
        marks = {f"{v:g}": v for v in ticks(lower, upper, 4.5) if v < end - 0.17 * (upper - lower)}
        for words, value in {**marks, f"{name}, mm" if direction else name: end}.items():
            at = corner.copy()
            at[direction] = value
            notes.append(Text(words, plane.lifted(at), side, GUIDE))
            if words in marks:
                notes.append(Dots(plane.lifted([at]), GUIDE, 1.5))
    return notes


def edges(box: np.ndarray) -> np.ndarray:
    """(12, start | end, axis)."""
    corners = product((0, 1), repeat=3)
    pairs = [(a, b) for a, b in combinations(corners, 2) if sum(np.not_equal(a, b)) == 1]
    return box[np.array(pairs), np.arange(3)]


def solid_axes(box: np.ndarray, plane: Plane, magnified: float = 1.0) -> list[Note]:
    """A box with numbers along three of its edges. It may be drawn larger about its centre."""
    centre = box.mean(axis=0)
    drawn = centre + magnified * (box - centre)
    notes: list[Note] = [Lines(edges(drawn), f"{GUIDE}70")]
    # These edges lie on the box's outline, as the camera first sees it.
    for axis, sides in zip(plane.axes, ((0, 1, 1), (1, 0, 0), (1, 1, 0)), strict=True):
        at = np.zeros(3)
        at[plane.axes] = drawn[sides, plane.axes]
        places = []
        for value in (*ticks(box[0, axis], box[1, axis], most=3.9), centre[axis]):
            at[axis] = centre[axis] + magnified * (value - centre[axis])
            places.append((f"{value:g}", at.copy()))
        middle = places.pop()[1]
        notes.append(
            Text(AXES[axis] + ", mm" * (axis != plane.down), middle, gap=22, outward_of=centre)
        )
        notes.append(Dots(np.array([at for _, at in places]).reshape(-1, 3), GUIDE, 1.5))
        notes += [Text(w, at, colour=GUIDE, outward_of=centre + at - middle) for w, at in places]
    return notes


def shown_at(antennas: Antennas, plane: Plane, box: np.ndarray) -> np.ndarray:
    """(antenna, axis): in 2D they are projected on the slice. Those far outside `box` are brought
    in to a circle, on their own bearing."""
    points = antennas.positions_mm
    if not plane.solid:
        points, box = (plane.lifted(plane.flat(p)) for p in (points, box))
    centre, size = box.mean(axis=0), np.ptp(box, axis=0).max()
    away = np.linalg.norm(points - centre, axis=1, keepdims=True) / size
    return centre + (points - centre) / np.where(away > 1, 2 * away, 1)


def antenna_marks(
    antennas: Antennas,
    plane: Plane,
    box: np.ndarray,
    off: Collection[int] = (),
    numbered: Collection[int] | None = None,
    live: str = MEASURED,
) -> list[Note]:
    """A dot, a stroke along the dipole and the port's number. By default all have a number."""
    points, dead = shown_at(antennas, plane, box), np.isin(antennas.ports, list(off))
    crowded, depth = len(antennas) > _MOST_NUMBERS, antennas.positions_mm[:, plane.normal]
    reach = NEAR_SHARE * np.ptp(box, axis=0).max()
    near = (
        plane.solid | (np.ptp(depth) < reach) | (np.abs(depth - plane.position_mm) < reach) | dead
    )
    notes: list[Note] = [Dots(points[~near], f"{live}90", 1.5)]
    for chosen, colour in ((near & ~dead, live), (dead, GUIDE)):
        if antennas.directions is not None:
            half = _DIPOLE_SHARE * np.ptp(box, axis=0).max() * antennas.directions[chosen]
            half = half if plane.solid else plane.vector(plane.flat(half))
            ends = np.stack([points[chosen] - half, points[chosen] + half], axis=1)
            notes.append(Lines(ends, colour, 1 if crowded else 2))
        notes.append(Dots(points[chosen], colour, 1.5 if crowded else 3))
    every = -(-len(antennas) // (_MOST_NUMBERS // 2)) if crowded else 1
    wanted = {*antennas.ports[near][::every].tolist(), *off} if numbered is None else set(numbered)
    marked = zip(antennas.ports.tolist(), points, dead, strict=True)
    for port, at, is_off in sorted(marked, key=lambda mark: not mark[2]):  # the first have room
        if port in wanted:
            words, colour = (f"{port} off", GUIDE) if is_off else (str(port), MEASURED)
            if numbered is not None:
                colour = FOUND
                notes.append(Dots(at[None], colour, 4))
            notes.append(Text(words, at, colour=colour, gap=5, outward_of=points.mean(axis=0)))
    return notes


def wave_marks(
    views: Sequence[str], receivers: str, domain: np.ndarray, plane: Plane
) -> list[Note]:
    """An arrow into each lit face of the domain, and dots on each face that records."""
    lit = {(AXES.index(view[1]), int(view[0] == "-")) for view in views}
    opposite = {(axis, 1 - side) for axis, side in lit}
    recording = {"lit": lit, "transmitted": opposite, "both": lit | opposite}[receivers]
    length, notes = np.ptp(domain, axis=0).max() / 11, list[Note]()
    for axis, side in product(range(3) if plane.solid else plane.axes[1:], (0, 1)):
        face = domain.copy()
        face[:, axis] = domain[side, axis]
        if not plane.solid:
            face[:, plane.normal] = plane.position_mm
        if (axis, side) in recording:
            shares = (np.arange(count := 5 if plane.solid else 20) + 0.5) / count
            rows = [np.unique(low + shares * (high - low)) for low, high in face.T]
            dots = np.array(list(product(*rows)))
            notes.append(Dots(dots, f"{MEASURED}b0" if plane.solid else MEASURED, 1.5))
        if (axis, side) in lit:
            inward = np.eye(3)[axis] * (1 - 2 * side) * length
            tail = face.mean(axis=0)
            sideways = [a for a in (range(3) if plane.solid else plane.axes[1:]) if a != axis]
            barbs = [s * 0.25 * length * np.eye(3)[a] for a in sideways for s in (-1, 1)]
            ends = [tail, *(tail + 0.6 * inward + barb for barb in barbs)]
            notes.append(Lines(np.array([(tail + inward, end) for end in ends]), FOUND, 2))
    return notes
