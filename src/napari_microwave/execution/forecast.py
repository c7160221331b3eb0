"""What a run will cost and resolve, before it starts."""

from dataclasses import dataclass
from math import pi, prod, sqrt

import numpy as np
from scipy import ndimage

from napari_microwave.execution.memory import Footprint, budget_bytes, lanes_within, refuse_beyond
from napari_microwave.experiment.medium import Medium
from napari_microwave.experiment.plane_waves import face_positions, pulse
from napari_microwave.experiment.scene import Scene, frequency_ghz
from napari_microwave.inversion import stages
from napari_microwave.inversion.misfit import Stage
from napari_microwave.mesh.mesh import Mesh
from napari_microwave.settings import Settings
from napari_microwave.solver.discretisation import Discretisation
from napari_microwave.solver.simulation import recording_time

_NODES_A_WAVELENGTH = 4
_LEAST_BYTES_A_NODE = 500  # of any gradient
_SECONDS_A_NODE_STEP = 3e-9  # on one core; see docs/performance.md
_FITS = {"cg": (0.9, 1.5), "lbfgsb": (0.55, 1.1)}  # over the iteration limit: first mesh, later
_FIXED_SECONDS = 6.0  # for imports, meshes and outputs
_SIMULATION_COST = 5  # of the data, in forward solves on the last mesh


@dataclass(frozen=True)
class Forecast:
    nodes: int  # of the coarse grid on Ω
    memory_gb: float
    seconds: float
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        time = f"{self.seconds:.0f} s" if self.seconds < 120 else f"{self.seconds / 60:.0f} min"
        return f"{self.nodes:,} nodes, about {self.memory_gb:.1f} GB and {time}"


def forecast(subject: Medium | Scene, settings: Settings) -> Forecast:
    """Raises `SettingError` for a run that cannot work, or cannot fit in memory.

    The meshes are a guess, from a blurred medium or else a ball. No run ever uses them.
    """
    scene = subject.scene if isinstance(subject, Medium) else subject
    duration, grid = recording_time(scene, settings), scene.grid(settings.sampling_mm)
    budget = budget_bytes(settings)
    refuse_beyond(_LEAST_BYTES_A_NODE * prod(grid.shape), budget, settings)
    sources = [pulse(view, settings.omega, scene) for view in settings.views]
    traces = [face_positions(source, scene, settings).size for source in sources]

    mesh = coarse = Mesh(grid)
    image = _likely_image(subject, coarse, settings)
    seconds, peak = _FIXED_SECONDS, 0.0
    for level in range(settings.deepest_level + 1):
        discretisation = Discretisation.stable(mesh, duration, settings.permittivity_min)
        permittivity, time_step = coarse.transfer(image, mesh), discretisation.time_step
        if level == 0:
            widths = stages.first_widths(grid, settings, time_step)
        else:
            widths = [stages.refined_width(mesh, permittivity, widths[-1], time_step)]
        stage = Stage.of(discretisation, widths[-1], sources, scene, settings)
        footprint = Footprint.of(stage, traces, settings)
        lanes, team = lanes_within(footprint, len(sources), budget, settings)
        peak = max(peak, footprint.shared + lanes * footprint.lane)
        work = len(sources) * discretisation.steps * discretisation.step_cost
        solve = _SECONDS_A_NODE_STEP * work / (lanes * team)
        fits = _FITS[settings.optimiser][level > 0] * stages.iteration_limit(level, settings)
        seconds += 2 * fits * len(widths) * solve
        if level < settings.deepest_level:
            mesh = stages.refined(mesh, permittivity, permittivity - 1, settings)
    seconds += _SIMULATION_COST * solve
    return Forecast(prod(grid.shape), peak / 1e9, seconds, _warnings(subject, scene, settings))


def _likely_image(subject: Medium | Scene, coarse: Mesh, settings: Settings) -> np.ndarray:
    if isinstance(subject, Medium):
        permittivity = subject.on(coarse)[0].reshape(coarse.grid.inner_shape)
        image = ndimage.gaussian_filter(permittivity, 1).ravel()
    else:
        image = np.ones(coarse.size)
    # A faint ball in the middle breaks ties.
    distance = np.linalg.norm(coarse.points - coarse.points.mean(axis=0), axis=1)
    return image + 0.01 * settings.permittivity_max * (1 - distance / distance.max())


def _warnings(subject: Medium | Scene, scene: Scene, settings: Settings) -> tuple[str, ...]:
    warnings = []
    step = max(scene.grid(settings.sampling_mm).step) / 2**settings.deepest_level
    nodes = 2 * pi / (settings.omega * sqrt(settings.permittivity_max) * step)
    if nodes < _NODES_A_WAVELENGTH:
        resolved = settings.omega * nodes / _NODES_A_WAVELENGTH
        warnings.append(
            f"At ω = {settings.omega:g} the finest mesh has {nodes:.1f} nodes a wavelength in the "
            f"densest tissue, where {_NODES_A_WAVELENGTH} are needed. The image comes from "
            f"below ω = {resolved:.0f} ({frequency_ghz(resolved, scene.background):.1f} GHz)."
        )
    if isinstance(subject, Medium):
        low, high = (f(subject.permittivity) / scene.background for f in (np.min, np.max))
        if low < 0.8 * settings.permittivity_min or high > 1.2 * settings.permittivity_max:
            warnings.append(
                f"The phantom's ε runs from {low:.2g} to {high:.3g} times the background, but the "
                f"image is held between {settings.permittivity_min:g} and "
                f"{settings.permittivity_max:g}. Change `permittivity_min` or `permittivity_max`."
            )
    return tuple(warnings)
