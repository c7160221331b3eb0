"""The forecast: what a run will cost and what it can resolve, before it starts."""

from dataclasses import dataclass
from math import pi, prod, sqrt

import numpy as np
from scipy import ndimage

from napari_microwave.inversion.adaptive_loop import iteration_limit, refined_mesh
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene, frequency_ghz
from napari_microwave.runs.computing import check_optimiser, engine_of
from napari_microwave.runs.placing import blank_measurements
from napari_microwave.settings import Settings
from napari_microwave.solvers.executor import Executor, Footprint
from napari_microwave.survey.positioning import placement_findings
from napari_microwave.survey.scan import Measurements

_NODES_A_WAVELENGTH = 4  # with fewer, a wave hardly travels on the mesh
_LEAST_BYTES_A_NODE = 500  # of any gradient
# The misfits that a stage evaluates, over its limit of iterations: on the first mesh, and later.
_FITS = {"cg": (1.5, 1.5), "lbfgsb": (1.3, 1.3), "gauss-newton": (0.5, 1.0)}
_FIXED_SECONDS = 5.0  # for imports, meshes and outputs


@dataclass(frozen=True)
class Forecast:
    """The expected size, peak memory and time of a run, and what will limit its image."""

    nodes: int  # of the coarse grid on Ω
    memory_gb: float
    seconds: float
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        time = f"{self.seconds:.0f} s" if self.seconds < 120 else f"{self.seconds / 60:.0f} min"
        return f"{self.nodes:,} nodes, about {self.memory_gb:.1f} GB and {time}"


def forecast(subject: Medium | Measurements, settings: Settings) -> Forecast:
    """What it will take to reconstruct measurements, or to simulate a medium and reconstruct that.

    Raises `InputError` for a run that cannot work, or cannot fit in memory. The refined meshes are
    a guess, from the blurred medium or else a ball. No run ever uses them.
    """
    settings = settings.changed(scheduler=None)

    def node_count(scene: Scene) -> int:
        """It refuses a grid so large that even planning on it would exhaust the memory."""
        nodes = prod(
            scene.grid(settings.sampling_mm, absorbing_cells=settings.absorbing_cells).shape
        )
        Executor(settings).workers_for(Footprint(_LEAST_BYTES_A_NODE * nodes), 1)
        return nodes

    node_count(subject.scene)
    given = subject if isinstance(subject, Measurements) else blank_measurements(subject, settings)
    check_optimiser(given, settings)
    nodes, engine = node_count(given.scene), engine_of(given, settings)
    planned = list(engine.first_stages())
    mesh = coarse = planned[0].mesh
    likely = _likely_image(subject, given.scene, coarse, engine.materials.bounds[1])
    image = 1 + engine.free(coarse) * (likely - 1)
    for _ in range(settings.deepest_level):
        permittivity = coarse.transfer(image, mesh)
        mesh = refined_mesh(mesh, permittivity, permittivity - 1, settings)
        planned.append(engine.refined_stage(mesh, coarse.transfer(image, mesh)[None], planned[-1]))
    seconds, peak = _FIXED_SECONDS, 0.0
    for stage in planned:
        level = stage.mesh.depth
        workers, threads = engine.executor.workers_for(stage.footprint, stage.shots)
        peak = max(peak, stage.footprint.shared + workers * stage.footprint.solve)
        fits = _FITS[settings.optimiser][level > 0] * iteration_limit(level, settings)
        seconds += fits * stage.seconds / (workers * threads)
    if given is not subject:
        seconds += engine.synthetic_seconds(stage) / (workers * threads)
    warnings = _pulse_warnings(subject, given.scene, settings) if given.views else []
    if given.scan and isinstance(subject, Medium):
        warnings = placement_findings(given.scan.antennas, subject)
    return Forecast(nodes, peak / 1e9, seconds, tuple(warnings))


def _likely_image(subject: object, scene: Scene, coarse: Mesh, highest: float) -> np.ndarray:
    """(node,): ε over the liquid's, as the coarse mesh might find it."""
    if isinstance(subject, Medium):
        permittivity = subject.on(coarse, scene)[0].reshape(coarse.grid.inner_shape)
        image = ndimage.gaussian_filter(permittivity, 0.5).ravel()
    else:
        image = np.ones(coarse.size)
    # A faint ball in the middle breaks ties.
    distance = np.linalg.norm(coarse.points - coarse.points.mean(axis=0), axis=1)
    return image + 0.01 * highest * (1 - distance / distance.max())


def _pulse_warnings(subject: object, scene: Scene, settings: Settings) -> list[str]:
    """For plane waves: a pulse too short for the mesh, and a phantom beyond the bounds of ε."""

    def resolved_by(sampling_mm: float) -> float:
        """The highest ω that the finest mesh carries in the densest tissue."""
        step = max(scene.grid(sampling_mm).step) / 2**settings.deepest_level
        return 2 * pi / (sqrt(settings.permittivity_max) * step * _NODES_A_WAVELENGTH)

    warnings = []
    # The stages smooth away what the mesh cannot carry. Most of the pulse's energy lies below ω/2.
    if (resolved := resolved_by(settings.sampling_mm)) < settings.omega / 2:
        tenths = int(10 * settings.sampling_mm * 2 * resolved / settings.omega)
        while tenths > 1 and resolved_by(tenths / 10) < settings.omega / 2:
            tenths -= 1  # a whole number of steps must fill the scene, so they may come out longer
        warnings.append(
            "The image will be blurred and noisy, since most of the pulse goes unused: in the "
            f"densest tissue the finest mesh has {_NODES_A_WAVELENGTH} nodes a wavelength only up "
            f"to {frequency_ghz(resolved, scene.background):.1f} GHz. Lower `omega` to "
            f"{int(2 * resolved)}, or `sampling_mm` to {tenths / 10:g}."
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
    return warnings
