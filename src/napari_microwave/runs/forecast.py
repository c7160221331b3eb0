"""What a run will cost and resolve, before it starts."""

from dataclasses import dataclass
from math import pi, prod, sqrt

import numpy as np
from scipy import ndimage

from napari_microwave.forward.engine import discretised
from napari_microwave.forward.execution.memory import (
    Footprint,
    budget_bytes,
    lanes_within,
    refuse_beyond,
)
from napari_microwave.inversion import stages
from napari_microwave.inversion.observations import observations
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.scene import Scene, frequency_ghz
from napari_microwave.runs.blanks import blank_measurements
from napari_microwave.settings import Settings
from napari_microwave.survey.measurements import Measurements

_NODES_A_WAVELENGTH = 4
_LEAST_BYTES_A_NODE = 500  # of any gradient
_SECONDS_A_NODE_STEP = {
    "reflecting": 3e-9,
    "absorbing": 4.5e-9,
}  # on one core; see docs/performance.md
# Over the iteration limit: on the first mesh, and on later ones.
_FITS = {"cg": (1.5, 1.5), "lbfgsb": (1.3, 1.3), "gauss-newton": (1.6, 2.0)}
_SOLVES_A_FIT = {True: 2, False: 1}  # with an adjoint solve, or by reciprocity
_SCAN_SIMULATION_COST = 8  # in solves of all antennas on the first mesh
_FIXED_SECONDS = 5.0  # for imports, meshes and outputs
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


def forecast(subject: Medium | Scene | Measurements, settings: Settings) -> Forecast:
    """Raises `InputError` for a run that cannot work, or cannot fit in memory.

    A medium or a scene is simulated first. The refined meshes are a guess, from a blurred medium or
    else a ball. No run ever uses them.
    """
    own_scene, budget = (
        subject if isinstance(subject, Scene) else subject.scene,
        budget_bytes(settings),
    )
    nodes = prod(own_scene.grid(settings.sampling_mm).shape)
    refuse_beyond(_LEAST_BYTES_A_NODE * nodes, budget, settings)
    given = subject if isinstance(subject, Measurements) else blank_measurements(subject, settings)
    scene, data = given.scene, observations(given, settings)
    mesh = coarse = Mesh(scene.image_grid(settings))
    refuse_beyond(_LEAST_BYTES_A_NODE * prod(coarse.grid.shape), budget, settings)
    image = 1 + data.free(coarse) * (
        _likely_image(subject, scene, coarse, data.materials.bounds[1]) - 1
    )
    planned = data.first_stages(discretised(coarse, data))
    seconds, peak = _FIXED_SECONDS, 0.0
    for level in range(settings.deepest_level + 1):
        permittivity = coarse.transfer(image, mesh)
        if level:
            planned = [data.refined_stage(discretised(mesh, data), permittivity[None], planned[-1])]
        footprint = Footprint.of(planned[-1], data, settings)
        lanes, team = lanes_within(footprint, len(data.parts), budget, settings)
        peak = max(peak, footprint.shared + lanes * footprint.lane)
        pace = _SECONDS_A_NODE_STEP[scene.walls] * len(data.parts) / (lanes * team)
        solves = [pace * stage.solved_on.steps * stage.solved_on.step_cost for stage in planned]
        solve = solves[-1]
        fits = _FITS[settings.optimiser][level > 0] * stages.iteration_limit(level, settings)
        seconds += _SOLVES_A_FIT[given.scan is None] * fits * sum(solves)
        if level == 0 and given.scan is not None and given is not subject:
            seconds += _SCAN_SIMULATION_COST * solve
        if level < settings.deepest_level:
            mesh = stages.refined(mesh, permittivity, permittivity - 1, settings)
    if given.scan is None and given is not subject:
        seconds += _SIMULATION_COST * solve
    truth = subject if isinstance(subject, Medium) else scene
    warnings = _warnings(truth, scene, settings) if given.scan is None else ()
    return Forecast(prod(coarse.grid.shape), peak / 1e9, seconds, warnings)


def _likely_image(subject: object, scene: Scene, coarse: Mesh, highest: float) -> np.ndarray:
    if isinstance(subject, Medium):
        permittivity = subject.on(coarse, scene)[0].reshape(coarse.grid.inner_shape)
        image = ndimage.gaussian_filter(permittivity, 0.5).ravel()
    else:
        image = np.ones(coarse.size)
    # A faint ball in the middle breaks ties.
    distance = np.linalg.norm(coarse.points - coarse.points.mean(axis=0), axis=1)
    return image + 0.01 * highest * (1 - distance / distance.max())


def _warnings(subject: Medium | Scene, scene: Scene, settings: Settings) -> tuple[str, ...]:
    warnings = []
    step = max(scene.grid(settings.sampling_mm).step) / 2**settings.deepest_level
    nodes = 2 * pi / (settings.omega * sqrt(settings.permittivity_max) * step)
    resolved = settings.omega * nodes / _NODES_A_WAVELENGTH
    # The stages smooth away what the mesh cannot carry. Most of the pulse's energy lies below ω/2.
    if resolved < settings.omega / 2:
        finer = settings.sampling_mm * 2 * resolved / settings.omega
        warnings.append(
            "The image will be blurred and noisy, since most of the pulse goes unused: in the "
            f"densest tissue the finest mesh has {_NODES_A_WAVELENGTH} nodes a wavelength only up "
            f"to {frequency_ghz(resolved, scene.background):.1f} GHz. Lower `omega` to "
            f"{int(2 * resolved)}, or `sampling_mm` to {int(10 * finer) / 10:g}."
        )
    if isinstance(subject, Medium):
        low, high = (f(subject.permittivity) / scene.background for f in (np.min, np.max))
        if low < 0.8 * settings.permittivity_min or high > 1.2 * settings.permittivity_max:
            warnings.append(
                f"The phantom's ε runs from {low:.2g} to {high:.3g} times the background, but the "
                f"image is held between {settings.permittivity_min:g} and "
                f"{settings.permittivity_max:g}, which will clip it and distort the rest. "
                "Widen `permittivity_min` or `permittivity_max`."
            )
    return tuple(warnings)
