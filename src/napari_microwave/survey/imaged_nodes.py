"""Which nodes of a scan's image are sought, and what a scanner's patient puts on them."""

from functools import lru_cache, partial

import numpy as np
from scipy import ndimage, spatial

from napari_microwave.model.medium import conductivity_to_voxels, permittivity_to_voxels
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import CORNERS
from napari_microwave.schema import require
from napari_microwave.survey.coverage import Coverage, patient_near_liquid, patient_voxels
from napari_microwave.survey.scan import Antennas

_HELD_STEPS = 1.75  # of the first mesh round an antenna, where the liquid's values are kept
_HELD_STEPS_OF_WIRES = 1.5  # likewise round a wire, whose field is less sharp than a point's
_TYPICAL_GHZ = 1.5  # at which a drawn patient is taken off the voxels beside it
_FLARE = np.cos(np.radians(65))  # how a breast may widen, from where its outline ends to the chest
# (sample, axis): eight places in the box round a node, over its width. The first lie near its
# corners. The second take four values along each axis, and so place a plane to a quarter of it.
_NEAR_CORNERS = 0.75 * (CORNERS - 0.5)
_STAGGERED = _NEAR_CORNERS / np.where(np.roll(CORNERS, 1, axis=1), 1, 3)
_TO_VOXELS = permittivity_to_voxels, conductivity_to_voxels


def free_nodes(scene: Scene, mesh: Mesh, coverage: Coverage, antennas: Antennas) -> np.ndarray:
    """Marks the nodes that are sought: what the antennas enclose, and the near part of a patient.

    They keep clear of walls, and of the antennas, whose own field is not modelled well enough.
    """
    nodes, axes = scene.nodes_mm(mesh), slice(mesh.grid.dimensions)
    step_mm, free = float(scene.steps_mm(mesh.grid).max()), coverage.holds(nodes)
    places, held = antennas.positions_mm, _HELD_STEPS * step_mm
    if (scanner := scene.scanner) is not None:
        world = scene.to_world(nodes)
        free |= patient_near_liquid(scanner, world)
        # No wall may reach into a node's box. Metal may, since it keeps its edges.
        allowed = [scanner.liquid, *(solid.material for solid in scanner.patient)]
        known = np.array([material in allowed for material in scanner.materials])
        near = known | [material.is_metal for material in scanner.materials]
        for turn in np.unique([turn for _, turn in scanner.in_positions], axis=0):
            free[free] = known[scanner.material_at(world[free] @ turn.T)]
            boxes = world[free] @ turn.T, _widths_mm(scene, mesh)[free]
            free[free] = near[_in_boxes(scanner, *boxes, _NEAR_CORNERS)].all(axis=0)
        places, held = on_antennas(scanner), _HELD_STEPS_OF_WIRES * step_mm
    tree = spatial.KDTree(scene.from_world(places)[:, axes])
    free[free] = tree.query(nodes[free, axes], distance_upper_bound=held)[0] > held
    require(
        free.any(),
        "The antennas leave no room for an image between them on this mesh. Check that their "
        "places are in mm, or lower `sampling_mm`.",
    )
    return free


def within_outline(nodes_mm: np.ndarray, marked: np.ndarray, patient: np.ndarray) -> np.ndarray:
    """Marks the nodes in a user's outline: the `marked` ones, a patient's, and the gap between.

    An outline is that of the breast alone, and an optical scan or a crop ends short of the chest.
    """
    breast, found = marked & ~patient, marked | patient
    if patient.any() and breast.any():
        depth = spatial.KDTree(nodes_mm[patient]).query(nodes_mm)[0]
        distance, nearest = spatial.KDTree(nodes_mm[breast]).query(nodes_mm[~found], k=4)
        rise = np.append(depth[breast], 0)[nearest] - depth[~found, None]
        is_nearest = np.isclose(distance, distance[:, :1])  # on a lattice, several may be
        found[~found] = (is_nearest & (rise > _FLARE * distance)).any(axis=1)
    return found


def drawn_values(scene: Scene, mesh: Mesh, omega: float) -> tuple[np.ndarray, ...]:
    """The numbers of the nodes that the patient touches, and their scaled ε and σ at `omega`."""
    if not ((scanner := scene.scanner) and (patient := scanner.patient)):
        return np.zeros(0, int), np.zeros(0), np.zeros(0)
    world, widths = scene.to_world(scene.nodes_mm(mesh)), _widths_mm(scene, mesh)
    nodes = np.flatnonzero(np.any([s.contains(world, widths.max()) for s in patient], axis=0))
    hertz, own = 1e9 * omega / (2 * np.pi * scene.time_unit_ns), {s.material for s in patient}
    table = [(m if m in own else scanner.liquid).permittivity_at(hertz) for m in scanner.materials]
    values = np.take(table, _in_boxes(scanner, world[nodes], widths[nodes], _STAGGERED)).mean(0)
    return nodes, values.real / scene.background, -omega * values.imag / scene.background


def image_volumes(scene: Scene, mesh: Mesh, nodal: np.ndarray, row: int) -> np.ndarray:
    """The image on the voxels of a nodal ε (`row` 0) or σ, relative to vacuum or in S/m.

    Interpolation would smear a drawn patient into the liquid beside it, so that part is taken off.
    """
    to_voxels = partial(_TO_VOXELS[row], scene, mesh=mesh)
    if scene.scanner is None:
        return to_voxels(nodal)
    beside, drawn = _beside_patient(scene, mesh)
    without = to_voxels(nodal - drawn[row]).clip(1 - row)  # ε stays above 1, and σ above 0
    return np.where(beside, without, to_voxels(nodal))


@lru_cache(2)
def _beside_patient(scene: Scene, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Marks the voxels outside the patient, and gives what it adds to the nodes (ε | σ, node)."""
    assert scene.scanner is not None
    beside = ndimage.binary_dilation(~patient_voxels(scene))  # with those on the patient's face
    omega, drawn = 2 * np.pi * _TYPICAL_GHZ * scene.time_unit_ns, np.zeros((2, mesh.size))
    nodes, *values = drawn_values(scene, mesh, omega)
    liquid = complex(scene.scanner.liquid.permittivity_at(1e9 * _TYPICAL_GHZ)) / scene.background
    drawn[:, nodes] = np.subtract(values, [[liquid.real], [-omega * liquid.imag]])
    return beside, drawn


def _widths_mm(scene: Scene, mesh: Mesh) -> np.ndarray:
    return mesh.local_step * scene.unit_mm[0]


def _in_boxes(
    scanner: Scanner, points: np.ndarray, widths: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """(sample, point): the numbers of the materials at the samples of the box round each point."""
    return scanner.material_at(points + widths[:, None] * samples[:, None])


def on_antennas(scanner: Scanner) -> np.ndarray:
    """Points (point, axis) throughout all antennas, as the object sees them."""
    seen = scanner.in_positions
    return np.vstack([each.body_mm @ turn for placed, turn in seen for each in placed.antennas])
