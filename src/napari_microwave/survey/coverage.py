"""Where an array of antennas can image. It follows from their places alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, spatial

from napari_microwave.errors import InputError
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import Scene
from napari_microwave.survey.scan import Antennas

ANTENNA_CELLS = 2
"""The mesh steps round an antenna over which it is spread."""

PATIENT_DEPTH_MM = 16.0  # from the liquid, to which a patient is fitted
_LATTICE_MM = 4.0
_CLOSED_MM = 15.0  # the radius of a gap between antennas that nothing reaches through
_REACH = 0.5  # through a wider gap, over its radius beyond that
_FIELD_OF_VIEW_MM = 180.0  # between antennas that stand far off
_FAR = 3.0  # antennas so many radii of the field of view from its middle are left out of the grid


@dataclass(frozen=True)
class FieldOfView:
    reach_mm: float
    field_of_view_mm: float | None


@dataclass(frozen=True, eq=False)
class Coverage:
    """A convex body, in mm: the points x with `normals` · x ≤ `offsets`, on two axes or three."""

    normals: np.ndarray  # (face, axis)
    offsets: np.ndarray  # (face,)
    middle: np.ndarray  # (axis,)
    distant: bool  # the antennas stand so far off that the grid leaves them out

    @classmethod
    def of_scene(cls, scene: Scene, antennas: Antennas, view: FieldOfView) -> Self:
        """In the scene's frame."""
        places = antennas.positions_mm if scene.scanner is None else enclosing(scene.scanner)
        return cls.of(scene.from_world(places), scene.flat, view)

    @classmethod
    def of(cls, positions_mm: np.ndarray, flat: bool, view: FieldOfView) -> Self:
        """The antennas' hull, pushed out through its gaps: a breast reaches past a bowl's rim."""
        points = np.unique(positions_mm[:, : 2 if flat else 3], axis=0)
        middle, axes = (points.min(axis=0) + points.max(axis=0)) / 2, points.shape[1]
        if len(points) <= axes:
            raise InputError(
                f"The antennas stand at {len(points)} places, too few to enclose anything. An "
                "image of ε needs more; `beamform` works with few."
            )
        if flat:
            centre, radius = _circle(points), (view.field_of_view_mm or _FIELD_OF_VIEW_MM) / 2
            if np.linalg.norm(points - centre, axis=1).min() > _FAR * radius:
                angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
                normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
                return cls(normals, normals @ centre + radius, centre, True)
        hull = spatial.ConvexHull(points, qhull_options="QJ")
        gaps = np.array([_circumradius(points[corners]) for corners in hull.simplices])
        reach = np.clip(_REACH * (gaps - _CLOSED_MM), 0, view.reach_mm) + 1e-3
        normals = np.vstack([hull.equations[:, :-1], np.eye(axes), -np.eye(axes)])
        box = np.append(points.max(axis=0), -points.min(axis=0)) + view.reach_mm + 1e-3
        offsets = np.append(reach - hull.equations[:, -1], box)
        if view.field_of_view_mm is not None:
            halves = np.append(middle, -middle) + view.field_of_view_mm / 2
            offsets[-2 * axes :] = np.minimum(box, halves)
        return cls(normals, offsets, middle, False)

    def holds(self, points_mm: np.ndarray) -> np.ndarray:
        """(point,), for points (point, axis)."""
        points, inside = points_mm[:, : len(self.middle)], np.ones(len(points_mm), bool)
        for normal, offset in zip(self.normals, self.offsets, strict=True):
            inside &= points @ normal <= offset
        return inside

    @property
    def box_mm(self) -> np.ndarray:
        """(lower | upper, axis)."""
        axes = np.eye(len(self.middle))
        return np.array(
            [
                [
                    optimize.linprog(side * axis, self.normals, self.offsets, bounds=(None, None)).x
                    @ axis
                    for axis in axes
                ]
                for side in (1, -1)
            ]
        ).round(3)


def enclosing(scanner: Scanner) -> np.ndarray:
    """(point, axis): the feeds of all positions, and then the patient's nearest point to each."""
    (lattice, in_patient), feeds_mm = (
        _patient_on_lattice(scanner),
        Antennas.feeds_of(scanner).positions_mm,
    )
    if not in_patient.any():
        return feeds_mm
    patient = lattice[in_patient]
    return np.vstack([feeds_mm, patient[spatial.KDTree(patient).query(feeds_mm)[1]]])


def patient_near_liquid(scanner: Scanner, points_mm: np.ndarray) -> np.ndarray:
    """(point,): marks the part of the patient that is fitted, since it is known only roughly."""
    lattice, in_patient = _patient_on_lattice(scanner)
    near = is_patient(scanner, points_mm)
    is_liquid = scanner.material_at(lattice) == scanner.materials.index(scanner.liquid)
    reach = PATIENT_DEPTH_MM + _LATTICE_MM / 2
    tree = spatial.KDTree(lattice[is_liquid & ~in_patient])
    near[near] = tree.query(points_mm[near], distance_upper_bound=reach)[0] < reach
    return near


def _patient_on_lattice(scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    """Points (point, axis) all over the scanner, and which of them lie in the patient."""
    lower, upper = scanner.bounds_mm + [[-_LATTICE_MM / 2], [_LATTICE_MM]]
    step = max(_LATTICE_MM, np.cbrt(np.prod(upper - lower) / 1e6))
    lines = [np.arange(*ends, step) for ends in zip(lower, upper, strict=True)]
    lattice = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 3)
    return lattice, is_patient(scanner, lattice)


def is_patient(scanner: Scanner, points_mm: np.ndarray) -> np.ndarray:
    inside = [solid.contains(points_mm) for solid in scanner.patient]
    return np.any([np.zeros(len(points_mm), bool), *inside], axis=0)


def _circle(points: np.ndarray) -> np.ndarray:
    """The centre of the circle that fits best, which serves for part of a ring too."""
    terms = np.column_stack([2 * points, np.ones(len(points))])
    return np.linalg.lstsq(terms, np.square(points).sum(axis=1))[0][:-1].round(3)


def _circumradius(corners: np.ndarray) -> float:
    edges = corners[1:] - corners[0]
    return float(np.linalg.norm(np.linalg.lstsq(2 * edges, np.square(edges).sum(axis=1))[0]))
