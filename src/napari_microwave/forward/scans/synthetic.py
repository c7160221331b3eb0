"""A simulated network analyser: an array's S-parameters, behind unknown cables and with noise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_microwave.errors import SettingError
from napari_microwave.forward.execution.executor import Executor
from napari_microwave.forward.execution.memory import Footprint
from napari_microwave.forward.fefd import sources
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.sites import Sites
from napari_microwave.forward.fefd.solver import Solver
from napari_microwave.forward.fefd.stage import Solves
from napari_microwave.forward.fefd.sweep import Sweep, settling_time
from napari_microwave.forward.options import Recording, ScanOptions
from napari_microwave.model.materials import Materials
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.survey.coverage import ANTENNA_CELLS
from napari_microwave.survey.fields import scaled_antennas, scaled_omega
from napari_microwave.survey.scan import Scan

_MOST_NODES = 3e7
_FINER = {False: 0.7, True: 0.4}  # the data's mesh step over the inversion's, by `Scene.flat`
_GAIN_DB, _CABLE_NS = 2.0, (1.0, 4.0)
_EMPTY_LEVEL = 0.01  # the median |S| of the empty scanner, at its best frequency


def data_discretisation(
    medium: Medium, scan: Scan, materials: Materials, options: ScanOptions, recording: Recording
) -> tuple[Scene, Discretisation, np.ndarray]:
    """A finer grid that the inversion's meshes share no step with, and the medium on it."""
    step = options.sampling_mm * _FINER[scan.flat] * (0.7 if recording.finer_simulation else 1)
    positions, occupied = medium.scene.from_world(scan.antennas.positions_mm), medium.occupied
    corners = [positions - ANTENNA_CELLS * step, positions + ANTENNA_CELLS * step]
    if occupied.any():
        planes = [np.flatnonzero(occupied.any(axis=tuple({0, 1, 2} - {a}))) for a in range(3)]
        ends = np.array([[plane[0] - 1, plane[-1] + 1] for plane in planes]).T
        corners.append(ends * medium.scene.voxels.spacing_mm)
    lower, upper = np.vstack(corners).min(axis=0), np.vstack(corners).max(axis=0)
    region = np.array([lower, lower + step * np.ceil((upper - lower) / step)])
    scene = replace(medium.scene, region_mm=region, domain_mm=region)
    grid = scene.grid(step)
    if np.prod(grid.shape, dtype=float) > _MOST_NODES:
        raise SettingError(
            "sampling_mm",
            f"the antennas and the phantom span {(upper - lower).max():.0f} mm, too much for this "
            "mesh. Check that both are in mm and in one frame, or raise it.",
        )
    values = medium.for_solver(Mesh(grid), materials, scene)
    omega = scaled_omega(scan.frequencies_ghz, scene)
    points = scaled_antennas(scan.antennas, scene)[0]
    width = float(np.linalg.norm(points - points[:, None], axis=2).max())
    duration = options.duration or 1.2 * settling_time(width, omega, materials.liquid)
    lowest = min(float(values[0].min()), materials.liquid.permittivity)
    return scene, Discretisation.stable(Mesh(grid), duration, lowest), values


def simulated_scan(
    medium: Medium,
    scan: Scan,
    materials: Materials,
    options: ScanOptions,
    recording: Recording,
    executor: Executor,
    progress: Callable[[float], None],
) -> Scan:
    scene, discretisation, values = data_discretisation(medium, scan, materials, options, recording)
    media, count = (
        (values, materials.medium(materials.empty(discretisation.mesh.size))),
        len(scan.antennas),
    )
    sweep = Sweep(discretisation, materials.liquid, scaled_omega(scan.frequencies_ghz, scene))
    placed = map(sources.ANTENNA, *scaled_antennas(scan.antennas, scene))
    loads, factors = zip(*(antenna.load(sweep) for antenna in placed), strict=True)
    sites = Sites(discretisation, np.vstack([load.nodes for load in loads]))
    weights = np.vstack([load.weights for load in loads]).T.astype(np.float32)  # (component, site)
    firsts = np.cumsum([0, *(len(load.nodes) for load in loads[:-1])])

    def measure(number: int, work: Solves, solver: Solver) -> np.ndarray:
        which, antenna = divmod(number, count)
        solver.set_medium(*media[which])
        samples = solver.forward(loads[antenna], sites, every=sweep.every)
        heard = np.add.reduceat(np.sum(samples * weights, axis=1), firsts, axis=1)
        return np.array(sweep.spectra(heard)) * (np.array(factors) * factors[antenna]).T

    work = Solves(discretisation, materials, Footprint())
    readings = np.array(executor.map(measure, range(2 * count), work, lambda n: (), progress))
    full, empty = readings.reshape(2, count, -1, count).swapaxes(1, 2)[..., *scan.channels.T]
    return _as_measured(replace(scan, values=full, empty=empty), recording)


def _as_measured(scan: Scan, recording: Recording) -> Scan:
    """`noise` is both the ports' drift between the scans, and the noise over the median channel."""
    assert scan.empty is not None
    rng, ports = np.random.default_rng(recording.seed), len(scan.antennas)

    def normal(*shape: int) -> np.ndarray:
        return recording.noise * (rng.standard_normal((*shape, 2)) @ [1, 1j]) / np.sqrt(2)

    delays = np.outer(scan.frequencies_ghz, rng.uniform(*_CABLE_NS, ports)) + rng.random(ports)
    gains = 10 ** (rng.normal(0, _GAIN_DB, ports) / 20) * np.exp(-2j * np.pi * delays)
    gains *= np.sqrt(_EMPTY_LEVEL / np.median(np.abs(scan.empty), axis=1).max())
    empty = scan.empty * gains[:, scan.channels].prod(axis=2)
    values = scan.values * (gains * (1 + normal(ports)))[:, scan.channels].prod(axis=2)
    level = np.median(np.abs(empty), axis=1, keepdims=True)
    return replace(
        scan,
        values=values + level * normal(*values.shape),
        empty=empty + level * normal(*values.shape),
    )
