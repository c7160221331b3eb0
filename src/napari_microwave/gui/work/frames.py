"""One iterate, made ready to draw: voxels, scores and isosurfaces."""

from dataclasses import dataclass, replace

import numpy as np
from skimage.measure import marching_cubes

from napari_microwave.experiment.medium import Medium
from napari_microwave.experiment.scene import Scene
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.previews import drawn_scene, drawn_voxels
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.scores import DICE_THRESHOLD, Scores, score

# Marching cubes holds Python's lock, so it gets no more samples than it passes in a moment.
_MOST_SURFACE_SAMPLES = 300_000

Triangles = tuple[np.ndarray, np.ndarray]  # vertices (vertex, axis) in mm, and faces (face, 3)


@dataclass(frozen=True, eq=False)
class Volumes:
    """An image on the drawn voxels."""

    name: str
    permittivity: np.ndarray  # relative to vacuum
    conductivity: np.ndarray | None  # S/m
    isosurface: Triangles  # from the first voxel


@dataclass(frozen=True, eq=False)
class Frame:
    run: KeptRun
    number: int  # among the run's iterates
    scene: Scene  # on the voxels that are drawn
    found: Volumes
    reference: Volumes | None  # the truth, or another run's last iterate
    differences: tuple[np.ndarray, ...]  # |found − reference| of ε, and of σ where both have it
    leaves: tuple[np.ndarray, ...]  # for each level, marks the cells that hold tetrahedra
    nodes: int
    scores: Scores | None

    @property
    def iterate(self) -> Iterate:
        return self.run.iterates[self.number]


def isovalue(scene: Scene) -> float:
    """The ε that outlines dense tissue: the one by which the Dice score divides."""
    return DICE_THRESHOLD * scene.background


def comparable(run: KeptRun, other: KeptRun) -> bool:
    """Whether two runs have images on the same voxels."""
    if other is run or not (run.iterates and other.iterates):
        return False
    first, second = run.iterates[0].scene.voxels, other.iterates[0].scene.voxels
    return first.shape == second.shape and np.allclose(first.spacing_mm, second.spacing_mm)


def frame(run: KeptRun, number: int, other: KeptRun | None = None) -> Frame:
    """Iterate `number` beside the truth, or beside the last iterate of a comparable run."""
    iterate = run.iterates[number]
    scene, kept = drawn_scene(iterate.scene), drawn_voxels(iterate.scene)
    found = _volumes("Found" if other is None else run.name, iterate, scene)
    reference = scores = None
    if run.truth is not None:
        truth = Medium(scene, run.truth.permittivity[kept], run.truth.conductivity[kept])
        # Only the final scores are worth the wait for every voxel of a large phantom.
        scored = (iterate, run.truth) if iterate.stopped else (replace(iterate, scene=scene), truth)
        scores = score(*scored)
        surface = _isosurface(truth.permittivity, scene)
        reference = Volumes("Truth", truth.permittivity, truth.conductivity, surface)
    if other is not None:
        reference = _volumes(other.name, other.result.final, scene)
    differences = []
    if reference is not None:
        differences.append(np.abs(found.permittivity - reference.permittivity))
        if found.conductivity is not None and reference.conductivity is not None:
            differences.append(np.abs(found.conductivity - reference.conductivity))
    leaves = tuple(iterate.mesh.leaves(level) for level in range(iterate.mesh.depth + 1))
    nodes = iterate.mesh.node_count
    return Frame(run, number, scene, found, reference, tuple(differences), leaves, nodes, scores)


def _volumes(name: str, iterate: Iterate, scene: Scene) -> Volumes:
    iterate = replace(iterate, scene=replace(iterate.scene, voxels=scene.voxels))
    permittivity = iterate.permittivity()
    return Volumes(name, permittivity, iterate.conductivity(), _isosurface(permittivity, scene))


def _isosurface(permittivity: np.ndarray, scene: Scene) -> Triangles:
    stride = int(np.ceil(np.cbrt(permittivity.size / _MOST_SURFACE_SAMPLES)))
    samples, level = permittivity[::stride, ::stride, ::stride], isovalue(scene)
    if min(samples.shape) < 2 or not samples.min() < level < samples.max():
        return np.empty((0, 3)), np.empty((0, 3), int)
    spacing = tuple(stride * step for step in scene.voxels.spacing_mm)
    vertices, faces, *_ = marching_cubes(np.array(samples), level, spacing=spacing)
    return vertices, faces
