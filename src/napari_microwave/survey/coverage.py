"""What an array of antennas can image: the region that it covers, and whether it has enough pairs.

Both follow from the antennas' places alone.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import spatial

from napari_microwave.model.scanner import Placement, Scanner
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import box_round, circle, norm, unit
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Antennas

# With fewer data, many objects fit them. `benchmarks/verdict.py` images arrays down to this size.
FEWEST_RECEIVERS = 25  # of all views of plane waves together
FEWEST_PAIRS = {3: 45, 2: 21}  # by dimensions: those of 10 and of 7 antennas

ANTENNA_CELLS = 2  # the mesh steps round an antenna over which it is spread
PATIENT_DEPTH_MM = 16.0  # the chest is known only roughly, so it is fitted this far from the liquid
_LATTICE_MM = 4.0  # on which a patient is sampled: the usual step of a mesh
# A breast extends past the rim of a bowl, so the image reaches through wide gaps between antennas.
_CLOSED_MM = 15.0  # the radius of a gap that nothing reaches through
_REACH = 0.5  # through a wider gap, over its radius beyond that
_FIELD_OF_VIEW_MM = 180.0  # between antennas that stand far off, such as the Institut Fresnel's
_FAR = 3.0  # antennas so many radii of the field of view from its middle are left out of the grid


def too_few(pairs: int, fewest: int) -> Iterator[str]:
    """The warning on too few data. The checks and the verdict share it, so it is said once."""
    if pairs < fewest:
        yield (
            f"Only {pairs} pairs of a source and a receiver are measured, too few for an image: "
            f"many objects fit them. Measure at least {fewest}, and better hundreds; in a "
            "simulation, raise `antenna_count` or lower `receiver_spacing_mm`."
        )


def absent_ports(ports_off: Iterable[int], antennas: Antennas) -> Iterator[str]:
    """The warning on ports that are switched off, but do not exist."""
    if absent := ", ".join(map(str, sorted({*ports_off} - {*antennas.ports}))):
        yield f"`ports_off` names port {absent}, which the scan does not have."


@dataclass(frozen=True, eq=False)
class Coverage:
    """The imaged region: the convex body of the points x with `normals` · x ≤ `offsets`, in mm."""

    normals: np.ndarray  # (face, axis), on two axes or three
    offsets: np.ndarray  # (face,)
    middle: np.ndarray  # (axis,)
    distant: bool = False  # the antennas stand so far off that the grid leaves them out

    @classmethod
    def of_scene(cls, scene: Scene, antennas: Antennas, settings: Settings) -> Self:
        """In the scene's frame. In a scanner it reaches up to the patient."""
        places = enclosing(scene.scanner, True) if scene.scanner else antennas.positions_mm
        return cls.of(scene.from_world(places), scene.flat, settings)

    @classmethod
    def of(cls, positions_mm: np.ndarray, flat: bool, settings: Settings) -> Self:
        """The antennas' convex hull, with each face pushed out by how wide a gap it spans.

        Antennas that stand far off in a plane image a disc about the centre of their circle.
        """
        points = np.unique(positions_mm[:, : 3 - flat], axis=0)
        (lower, upper), axes = box_round(points), np.eye(3 - flat)
        require(
            len(points) > len(axes),
            f"The antennas stand at {len(points)} places, too few to enclose anything. An image "
            "of ε needs more; `beamform` works with few.",
        )
        centre = sphere_centre(points).round(3)
        radius = (settings.field_of_view_mm or _FIELD_OF_VIEW_MM) / 2
        if flat and norm(points - centre).min() > _FAR * radius:
            # A polygon of 64 sides departs from its circle by about 0.1 %.
            return cls(circle(64), circle(64) @ centre + radius, centre, distant=True)
        hull, middle = spatial.ConvexHull(points, qhull_options="QJ"), (lower + upper) / 2
        gaps = [norm(sphere_centre(face) - face[0]) for face in points[hull.simplices]]
        # A thousandth of a mm is added, so that rounding loses no node on a face.
        reach = np.clip(_REACH * np.subtract(gaps, _CLOSED_MM), 0, settings.reach_mm) + 1e-3
        box = np.append(upper, -lower) + settings.reach_mm + 1e-3
        box = box.clip(max=np.append(middle, -middle) + (settings.field_of_view_mm or np.inf) / 2)
        normals = np.vstack([hull.equations[:, :-1], axes, -axes])
        return cls(normals, np.append(reach - hull.equations[:, -1], box), middle)

    def holds(self, points_mm: np.ndarray) -> np.ndarray:
        """(point,): marks those of the points (point, axis) that lie inside."""
        points, inside = points_mm[:, : len(self.middle)], np.ones(len(points_mm), bool)
        for normal, offset in zip(self.normals, self.offsets, strict=True):
            inside &= points @ normal <= offset
        return inside

    @property
    def box_mm(self) -> np.ndarray:
        """(lower | upper, axis): its bounding box. Each side is a linear programme."""
        from scipy.optimize import linprog  # slow to import

        body, axes = (self.normals, self.offsets), np.eye(len(self.middle))
        least = [linprog(way, *body, bounds=(None, None)).fun for way in (*axes, *-axes)]
        return np.reshape(least, (2, -1)).round(3) * [[1], [-1]]


def sphere_centre(points: np.ndarray) -> np.ndarray:
    """The centre of the sphere or circle that fits points (point, axis) best, by least squares.

    It serves for part of a ring too. It stays in their plane or on their line, if they have one.
    """
    middle = points.mean(axis=0)
    squares = np.square(points - middle).sum(axis=1)
    return middle + np.linalg.lstsq(2 * (points - middle), squares, rcond=1e-9)[0]


def is_patient(scanner: Scanner, points_mm: np.ndarray) -> np.ndarray:
    """(point,): marks those of the points (point, axis) that lie in the scanner's patient."""
    inside = [solid.contains(points_mm) for solid in scanner.patient]
    return np.any([np.zeros(len(points_mm), bool), *inside], axis=0)


def patient_voxels(scene: Scene) -> np.ndarray:
    """Marks the voxels in a scanner's patient. An image has her there, but a truth has liquid."""
    if scene.scanner is None:
        return np.array(False)
    points = scene.voxels.to_world(np.indices(scene.voxels.shape).reshape(3, -1).T)
    return is_patient(scene.scanner, points).reshape(scene.voxels.shape)


def enclosing(scanner: Scanner, by_fronts: bool = False) -> np.ndarray:
    """(point, axis): the feeds of all positions, and then the patient's nearest point to each.

    A design may be fed far behind its front. With `by_fronts`, its point is moved up to that.
    """
    places_mm, lattice = Antennas.feeds_of(scanner).positions_mm.copy(), _lattice(scanner)
    inwards = unit(places_mm.mean(axis=0) - places_mm)
    seen = ((each, turn) for placed, turn in scanner.in_positions for each in placed.antennas)
    for place, way, (antenna, turn) in zip(places_mm, inwards, seen, strict=True):
        if by_fronts and isinstance(antenna, Placement):
            place += way * np.max((antenna.body_mm @ turn - place) @ way)
    if not len(patient := lattice[is_patient(scanner, lattice)]):
        return places_mm
    return np.vstack([places_mm, patient[spatial.KDTree(patient).query(places_mm)[1]]])


def patient_near_liquid(scanner: Scanner, points_mm: np.ndarray) -> np.ndarray:
    """(point,): marks the points in the part of the patient that is fitted."""
    lattice, near = _lattice(scanner), is_patient(scanner, points_mm)
    is_liquid = scanner.material_at(lattice) == scanner.materials.index(scanner.liquid)
    tree = spatial.KDTree(lattice[is_liquid & ~is_patient(scanner, lattice)])
    reach = PATIENT_DEPTH_MM + _LATTICE_MM / 2
    near[near] = tree.query(points_mm[near], distance_upper_bound=reach)[0] < reach
    return near


def _lattice(scanner: Scanner) -> np.ndarray:
    """(point, axis): up to about a million points all over the scanner."""
    lower, upper = scanner.bounds_mm + [[-_LATTICE_MM / 2], [_LATTICE_MM]]
    step = max(_LATTICE_MM, np.cbrt(np.prod(upper - lower) / 1e6))
    lines = map(np.arange, lower, upper, [step] * 3)
    return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 3)
