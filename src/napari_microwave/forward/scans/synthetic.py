"""A simulated network analyser: an array's S-parameters, behind unknown cables and with noise."""

from dataclasses import replace

import numpy as np

from napari_microwave.forward.fefd import sources
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.sites import Sites
from napari_microwave.forward.fefd.solver import Solver
from napari_microwave.forward.fefd.sweep import Sweep, settling_time
from napari_microwave.forward.fefd.synthetic import Spread
from napari_microwave.model.materials import Materials
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.settings import SettingError, Settings
from napari_microwave.settings.scenes import ANTENNA_CELLS, planned
from napari_microwave.survey.fields import scaled_antennas, scaled_omega
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Antennas, Scan

FREQUENCIES = 21
_MOST_NODES = 3e7
_FINER = {False: 0.7, True: 0.4}  # the data's mesh step over the inversion's, by `Scene.flat`
_GAIN_DB, _CABLE_NS = 2.0, (1.0, 4.0)
_EMPTY_LEVEL = 0.01  # the median |S| of the empty scanner, at its best frequency


def blank_scan(antennas: Antennas, flat: bool, settings: Settings) -> Scan:
    """Every channel from one antenna to another, all zero."""
    frequencies = np.unique(np.linspace(*settings.simulated_band_ghz, FREQUENCIES).round(9))
    channels = np.argwhere(~np.eye(len(antennas), dtype=bool))
    zeros = np.zeros((len(frequencies), len(channels)), complex)
    return Scan(antennas, frequencies, channels, zeros, zeros, flat)


def data_discretisation(
    medium: Medium, scan: Scan, settings: Settings
) -> tuple[Scene, Discretisation, tuple[np.ndarray, ...]]:
    """A finer grid that the inversion's meshes share no step with, and the medium on it."""
    step = settings.sampling_mm * _FINER[scan.flat] * (0.7 if settings.finer_simulation else 1)
    positions, occupied = medium.scene.from_world(scan.antennas.positions_mm), medium.occupied
    corners = [positions - ANTENNA_CELLS * step, positions + ANTENNA_CELLS * step]
    if occupied.any():
        planes = [np.flatnonzero(occupied.any(axis=tuple({0, 1, 2} - {a}))) for a in range(3)]
        ends = np.array([[plane[0] - 1, plane[-1] + 1] for plane in planes]).T
        corners.append(ends * medium.scene.voxels.spacing_mm)
    lower, upper = np.vstack(corners).min(axis=0), np.vstack(corners).max(axis=0)
    region = np.array([lower, lower + step * np.ceil((upper - lower) / step)])
    scene = replace(medium.scene, region_mm=region, domain_mm=region)
    grid, materials = scene.grid(step), Materials.of(scene, settings)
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
    duration = settings.duration or 1.2 * settling_time(width, omega, materials.liquid)
    lowest = min(float(values[0].min()), materials.liquid.permittivity)
    return scene, Discretisation.stable(Mesh(grid), duration, lowest), values


def simulated_scan(
    medium: Medium, antennas: Antennas, settings: Settings, spread: Spread
) -> Measurements:
    if antennas.directions is None:
        raise SettingError("antenna_table", "it gives no directions. Add the columns dx, dy, dz.")
    scan = blank_scan(antennas, medium.scene.flat, settings)
    measurements = planned(scan, settings, medium.scene.voxels)
    scene, discretisation, values = data_discretisation(medium, scan, settings)
    materials, mesh = Materials.of(scene, settings), discretisation.mesh
    media = values, materials.medium(materials.empty(mesh.size))
    sweep = Sweep(discretisation, materials.liquid, scaled_omega(scan.frequencies_ghz, scene))
    placed = map(sources.ANTENNA, *scaled_antennas(antennas, scene))
    loads, factors = zip(*(antenna.load(sweep) for antenna in placed), strict=True)
    sites = Sites(discretisation, np.vstack([load.nodes for load in loads]))
    weights = np.vstack([load.weights for load in loads]).T.astype(np.float32)  # (component, site)
    firsts = np.cumsum([0, *(len(load.nodes) for load in loads[:-1])])

    def measure(solver: Solver, number: int) -> np.ndarray:
        which, antenna = divmod(number, len(antennas))
        solver.set_medium(*media[which])
        samples = solver.forward(loads[antenna], sites, every=sweep.every)
        heard = np.add.reduceat(np.sum(samples * weights, axis=1), firsts, axis=1)
        return np.array(sweep.spectra(heard)) * (np.array(factors) * factors[antenna]).T

    readings = np.array(spread(measure, discretisation, 2 * len(antennas)))
    full, empty = readings.reshape(2, len(antennas), -1, len(antennas)).swapaxes(1, 2)[
        ..., *scan.channels.T
    ]
    known = medium.conductivity if settings.conductivity == "known" else None
    scan = _as_measured(replace(scan, values=full, empty=empty), settings)
    return replace(measurements, scan=scan, known_conductivity=known)


def _as_measured(scan: Scan, settings: Settings) -> Scan:
    """`noise` is both the ports' drift between the scans, and the noise over the median channel."""
    assert scan.empty is not None
    rng, ports = np.random.default_rng(settings.seed), len(scan.antennas)

    def normal(*shape: int) -> np.ndarray:
        return settings.noise * (rng.standard_normal((*shape, 2)) @ [1, 1j]) / np.sqrt(2)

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
