"""Simulated measurements of a medium."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.engine import Snapshot
from napari_microwave.solvers.executor import Footprint
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.loads import plane_wave_load
from napari_microwave.solvers.fefd.receivers import Receivers
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.stage import Solves
from napari_microwave.solvers.options import Recording
from napari_microwave.survey.measurements import View
from napari_microwave.survey.plane_waves import PlaneWave, incident_traces

_FAINT_CONTRAST = 0.02


def data_mesh(medium: Medium, grid: Grid, depth: int) -> Mesh:
    """A mesh of `depth` levels: one over all tissue, the others in its densest parts."""
    coarse = mesh = Mesh(grid)
    permittivity, conductivity = medium.on(coarse)
    liquid = medium.scene.background_conductivity / medium.scene.conductivity_unit
    contrast = np.abs(permittivity - 1) + _FAINT_CONTRAST * (np.abs(conductivity - liquid) > 1)
    # Scattered patches would cost more in interfaces than in nodes.
    thick = ndimage.gaussian_filter(contrast.reshape(grid.inner_shape), 1).ravel()
    middle = coarse.points.mean(axis=0)
    for level in range(depth):
        indicator = coarse.transfer(thick if level else contrast, mesh)
        threshold = _FAINT_CONTRAST
        if level:
            # Each level doubles the time steps, so it gets half as many nodes.
            budget = coarse.size // 2 ** (level + 1)
            threshold = max(threshold, np.partition(indicator, -budget)[-budget] * (1 + 1e-6))
        marked = indicator >= threshold
        # An empty scene too must come from a mesh that the inversion cannot reach.
        marked[np.argmin(np.square(mesh.points - middle).sum(axis=1))] = True
        mesh = mesh.refined(marked)
    return mesh


def solves_of(
    medium: Medium, materials: MaterialMap, mesh: Mesh, duration: float
) -> tuple[Solves, np.ndarray]:
    """The work, and the medium as its solver takes it."""
    values = medium.for_solver(mesh, materials)
    lowest = min(materials.lowest_permittivity, float(values[0].min()))
    return Solves(Discretisation.stable(mesh, duration, lowest), materials, Footprint()), values


def recorded(
    layout: tuple[PlaneWave, np.ndarray],
    work: Solves,
    solver: Solver,
    scene: Scene,
    values: np.ndarray,
    recording: Recording,
    number: int,
) -> View:
    """The noisy traces of a source at receivers (receiver, axis) on the faces of Ω."""
    (source, wanted), materials, grid = layout, work.materials, work.mesh.grid
    # The noise is scaled by the transmitted face, so that face is always recorded.
    far_face, positions = scene.domain_mm[1 - source.lit_side, source.axis], wanted
    if far_face not in wanted[:, source.axis]:
        positions = np.vstack([np.where(np.arange(3) == source.axis, far_face, wanted), wanted])
    receivers, kept = Receivers.at(positions, scene, grid), slice(-len(wanted), None)
    load = plane_wave_load(source, scene, work.discretisation, materials.debye)

    def scan(medium: np.ndarray) -> np.ndarray:
        solver.set_medium(*medium)
        return receivers.read(solver.forward(load, receivers.nodes)).transpose(0, 2, 1)

    field, empty, times = scan(values), None, work.discretisation.times
    if recording.finer_simulation or grid.layers:
        empty = scan(materials.medium(materials.empty(work.mesh.size)))
        if grid.layers:
            # In open space the solver's incident wave never leaves Ω_FEM.
            exact = incident_traces(source, scene, materials.debye, positions, times)
            field, empty = field - empty + exact.transpose(0, 2, 1), exact.transpose(0, 2, 1)
        empty = empty[:, kept] if recording.finer_simulation else None
    peak = np.linalg.norm(field[:, positions[:, source.axis] == far_face], axis=2).max()
    noise, field = float(recording.noise * peak), field[:, kept]
    rng = np.random.default_rng([recording.seed, number])
    field += noise * rng.standard_normal(field.shape, np.float32)
    return View(source, wanted, times * scene.time_unit_ns, field, empty_field=empty, noise=noise)


def snapshots(
    source: PlaneWave, scene: Scene, work: Solves, values: np.ndarray, count: int
) -> Iterator[Snapshot]:
    solver = work.solver(1, lambda: False)
    solver.set_medium(*values)
    load = plane_wave_load(source, scene, work.discretisation, work.materials.debye)
    for time, field in solver.snapshots(load, every=max(1, work.discretisation.steps // count)):
        yield Snapshot(time * scene.time_unit_ns, np.linalg.norm(field, axis=0), scene.domain_mm)
