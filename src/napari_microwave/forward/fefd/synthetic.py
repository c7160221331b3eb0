"""Simulated measurements of a medium."""

from collections.abc import Callable, Iterator
from math import pi
from typing import Any

import numpy as np
from scipy import ndimage

from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.loads import plane_wave_load
from napari_microwave.forward.fefd.receivers import Receivers
from napari_microwave.forward.fefd.solver import Solver
from napari_microwave.model.materials import Materials
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh.grid import Grid
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.settings import SettingError, Settings
from napari_microwave.settings.data import LONGEST_DURATION
from napari_microwave.survey.measurements import Measurements, View
from napari_microwave.survey.plane_waves import AXES, face_positions, incident_traces, pulse

Spread = Callable[[Callable[[Solver, int], Any], Discretisation, int], list[Any]]
"""Runs `work(solver, number)` for so many numbers, and returns the outcomes in their order."""

_FAINT_CONTRAST = 0.02
_MOST_CROSSINGS = 100
_CROSSINGS = {"paper": 3 / 1.7894, "physical": 2.2}  # T over the longest side of Ω


def recording_time(scene: Scene, settings: Settings) -> float:
    """T. Raises where the pulse cannot arrive by then, or falls between the time steps."""
    length = 2 * pi / settings.omega
    if length > LONGEST_DURATION:
        raise SettingError("omega", "the pulse would outlast any recording. Raise it, to 10 or so.")
    duration = settings.duration or _CROSSINGS[scene.scaling] * scene.size.max() + max(
        0, length - 0.5
    )
    arrival = max(scene.size[AXES.index(view[1])] for view in settings.views) + length
    if arrival > duration * (1 - settings.cutoff):
        raise SettingError(
            "duration",
            f"the pulse needs a time of {arrival:.2f} to cross the domain, but the recording fades "
            f"out from {duration * (1 - settings.cutoff):.2f}. Set it to at least "
            f"{arrival / (1 - settings.cutoff) + 0.05:.1f}, or raise `omega`.",
        )
    step = max(scene.grid(settings.sampling_mm).step)
    if length < step:
        raise SettingError(
            "omega",
            f"the pulse is shorter than one mesh step. Keep it below {2 * pi / step:.0f}, "
            "or lower `sampling_mm`.",
        )
    if duration > _MOST_CROSSINGS * arrival:
        raise SettingError(
            "duration",
            f"the pulse has crossed the domain after a time of {arrival:.2f}, so a recording of "
            f"{duration:g} would hold nothing more. Shorten it, or unset it.",
        )
    return float(duration)


def data_mesh(medium: Medium, grid: Grid, depth: int) -> Mesh:
    """A mesh of `depth` levels: one over all tissue, the others in its densest parts."""
    coarse = mesh = Mesh(grid)
    permittivity, conductivity = medium.on(coarse)
    liquid = medium.scene.background_conductivity / medium.scene.conductivity_unit
    contrast = np.abs(permittivity - 1) + _FAINT_CONTRAST * (np.abs(conductivity - liquid) > 1)
    # Scattered patches would cost more in rims than in nodes.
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


def _discretised(
    medium: Medium, settings: Settings, mesh: Mesh
) -> tuple[Discretisation, tuple[np.ndarray, ...]]:
    materials = Materials.of(medium.scene, settings)
    values = medium.for_solver(mesh, materials)
    lowest = min(materials.lowest_permittivity, float(values[0].min()))
    return Discretisation.stable(mesh, recording_time(medium.scene, settings), lowest), values


def simulated_views(medium: Medium, settings: Settings, spread: Spread) -> Measurements:
    """Noisy data, from a mesh one level deeper than the inversion can reach with these settings."""
    scene = medium.scene
    grid, depth = scene.grid(settings.sampling_mm), settings.deepest_level + 1
    if settings.finer_simulation:
        grid, depth = grid.halved(), depth - 1
    discretisation, values = _discretised(medium, settings, data_mesh(medium, grid, depth))

    materials = Materials.of(scene, settings)

    def measure(solver: Solver, number: int) -> View:
        source = pulse(settings.views[number], settings.omega, scene)
        load = plane_wave_load(source, scene, discretisation, materials.liquid)
        # The noise is scaled by the transmitted face, so that face is always recorded.
        lit_only = settings.receivers == "lit"
        faces = face_positions(
            source, scene, settings.changed(receivers="both") if lit_only else settings
        )
        receivers = Receivers.at(faces.reshape(-1, 3), scene, grid)
        kept = slice(faces[0].size // 3 if lit_only else 0, None)

        def scan(*medium: np.ndarray) -> np.ndarray:
            solver.set_medium(*medium)
            return receivers.read(solver.forward(load, receivers.nodes)).transpose(0, 2, 1)

        field, empty = scan(*values), None
        if settings.finer_simulation or grid.layers:
            empty = scan(*materials.medium(materials.empty(len(values[0]))))
            if grid.layers:
                # In open space the solver's incident wave never leaves Ω_FEM.
                places, times = faces.reshape(-1, 3), discretisation.times
                exact = incident_traces(source, scene, materials.liquid, places, times)
                field, empty = field - empty + exact.transpose(0, 2, 1), exact.transpose(0, 2, 1)
            empty = empty[:, kept] if settings.finer_simulation else None
        peak = np.linalg.norm(field[:, : faces[0].size // 3], axis=2).max()
        noise, field = float(settings.noise * peak), field[:, kept]
        field += noise * np.random.default_rng([settings.seed, number]).standard_normal(
            field.shape, np.float32
        )
        times_ns = discretisation.times * scene.time_unit_ns
        return View(
            source, faces.reshape(-1, 3)[kept], times_ns, field, empty_field=empty, noise=noise
        )

    views = spread(measure, discretisation, len(settings.views))
    known = medium.conductivity if settings.conductivity == "known" else None
    return Measurements(scene, tuple(views), known)


def wave_frames(
    medium: Medium, settings: Settings, frames: int = 60
) -> Iterator[tuple[float, np.ndarray]]:
    """The time in ns and |E| (x, y, z) at the coarse nodes of Ω, as the first view crosses it."""
    if settings.sources != "plane_waves":
        raise SettingError("sources", "only a plane wave can be shown on its way.")
    scene = medium.scene
    discretisation, values = _discretised(medium, settings, Mesh(scene.grid(settings.sampling_mm)))
    liquid = Materials.of(scene, settings).liquid
    solver = Solver(discretisation, liquid=liquid)
    solver.set_medium(*values)
    source = pulse(settings.views[0], settings.omega, scene)
    load = plane_wave_load(source, scene, discretisation, liquid)
    for time, field in solver.snapshots(load, every=max(1, discretisation.steps // frames)):
        yield time * scene.time_unit_ns, np.linalg.norm(field, axis=0)
