"""A simulated network analyser: a phantom's S-parameters, behind unknown cables and with noise.

The phantom goes from its voxels straight to a grid that no inversion uses. Data from the
inversion's own grid would flatter it, which is known as an inverse crime.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.medium import Medium, block_means, voxel_centres
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import Box, norm
from napari_microwave.settings import Settings
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd.antennas import Setup, in_channels
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.jacobian import SubcellAverage
from napari_microwave.solvers.fdtd.solver import NOTHING, EdgeMedium, YeeSolver
from napari_microwave.survey.scan import Scan

# The data's step over the first mesh's, by `Scene.flat`. No grid of an inversion has it.
STEP = {False: 0.6, True: 0.4}
FINER_DESIGNS = 1.2  # designs are modelled for a band this much higher, so on another lattice
_FINER = 0.7  # a further factor, for `finer_simulation`
_GAIN_DB, _CABLE_NS = 2.0, (1.0, 4.0)  # the spread of the ports' gains, and the range of delays
_EMPTY_LEVEL = 0.01  # the median |S| between ideal dipoles, at its best frequency


def step_mm(settings: Settings, flat: bool) -> float:
    """The step of the grid on which data are simulated."""
    return settings.sampling_mm * STEP[flat] * (_FINER if settings.finer_simulation else 1)


@dataclass(frozen=True, eq=False)
class Experiment:
    """A phantom among the antennas, on grids of one step. Without one, the scanner is empty."""

    medium: Medium | None
    materials: MaterialMap
    step_mm: float
    duration_s: float | None  # of the window, if it is not left to the solver

    def scan(
        self, scan: Scan, setups: list[Setup], executor: Executor, progress: Callable[[float], None]
    ) -> Scan:
        """The scan with clean S-parameters: with the phantom, and without it on the same grid."""
        hertz, found = 1e9 * scan.frequencies_ghz, list[np.ndarray]()

        def report(share: float) -> None:
            progress((len(found) + share) / (2 * len(setups)))

        for setup in setups:
            solver, phantom = self.solver(setup, hertz)
            found.append(solver.empty_matrix(executor, hertz, progress=report))
            found.append(solver.solve(executor, phantom, progress=report)[0])
        empty, values = (in_channels(setups, found[first::2], scan.channels) for first in (0, 1))
        return replace(scan, values=values, empty=empty)

    def snapshots(
        self, setup: Setup, frequencies_hz: np.ndarray, source: int, count: int
    ) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Up to `count` pictures of one antenna's wave, within the absorbing layers.

        Each is the time in ns, |E| (x, y, z) along the scene's axes, and the scene's mm of its
        first and last sample (first | last, axis).
        """
        (solver, phantom), to_scene = self.solver(setup, frequencies_hz), np.linalg.inv(setup.frame)
        grid, turn = solver.grid, to_scene[:3, :3]
        first, last = np.rint(grid.in_cells(grid.interior_mm)).astype(int)
        box = grid.in_mm(np.array([first, last - 1]) + 0.5) @ turn.T + to_scene[:3, 3]
        order = abs(turn).argmax(axis=1)
        backwards = tuple(axis for axis in range(3) if box[1, axis] < box[0, axis])
        for time_s, strength in solver.snapshots(source, count, phantom):
            shown = np.flip(strength[*map(slice, first, last)].transpose(order), backwards)
            yield 1e9 * time_s, shown, np.sort(box, axis=0)

    def solver(self, setup: Setup, hertz: np.ndarray) -> tuple[YeeSolver, EdgeMedium]:
        """A solver whose grid holds the phantom, and the phantom on its edges."""
        medium, materials, antennas = self.medium, self.materials, setup.antennas
        if medium is None:
            empty = setup.scanner.without_patient()
            solver = YeeSolver(antennas, empty, setup.grid(self.step_mm), hertz)
            return solver.retuned(duration_s=self.duration_s or solver.decay_time()), NOTHING
        boxes = ndimage.find_objects(medium.occupied.view(np.uint8))
        ends = np.array([(side.start - 0.5, side.stop - 0.5) for box in boxes for side in box])
        grid = setup.grid(self.step_mm, ends.T.reshape(-1, 3) * medium.scene.voxels.spacing_mm)
        phantom = on_edges(medium, materials, setup, grid)
        # With the time step of any tissue, the empty scan holds no trace of this phantom.
        lowest = max(materials.background * materials.lowest_permittivity, 1)
        lowest = float((phantom.values[0] / phantom.shares).min(initial=lowest))
        return YeeSolver(antennas, setup.scanner, grid, hertz, lowest, self.duration_s), phantom


def on_edges(medium: Medium, materials: MaterialMap, setup: Setup, grid: YeeGrid) -> EdgeMedium:
    """The subcell average of a phantom's voxels, from their means over each half of each edge.

    The means are over boxes along the voxels' axes. On a turntable those are not the grid's.
    """
    scene, to_scene = medium.scene, np.linalg.inv(setup.frame)
    voxels, turn = voxel_centres(scene), to_scene[:3, :3]
    volumes: list[np.ndarray] = [np.ones((), np.float32), medium.permittivity, medium.conductivity]
    volumes += [medium.relaxation] if medium.relaxation is not None and materials.taus else []
    means = np.zeros((len(volumes), 2, grid.edge_count), np.float32)
    for edges, along in zip(
        np.arange(grid.edge_count).reshape(3, -1), np.diag(grid.step_mm), strict=True
    ):
        centres = grid.points_on(edges, 0.5)
        is_inside = Box(grid.interior_mm).contains(centres)
        places = centres[is_inside] + np.array([[-along], [along]]) / 4
        places = np.moveaxis(places @ turn.T + to_scene[:3, 3], -1, 0)[: len(voxels)].round(6)
        if not np.allclose(turn, turn.round(), atol=1e-6):
            hair = grid.step_mm.min() / 4  # a lattice, or no two edges would share a line
            places = (places / hair).round() * hair
        lines, indices = zip(*map(np.unique_inverse, places), strict=True)
        widths = norm(turn * (grid.step_mm - along / 2))[: len(voxels)]
        for mean, volume in zip(means, volumes, strict=True):
            filled = np.where(medium.occupied, volume, np.float32(0))
            boxes = block_means(filled[..., 0] if scene.flat else filled, voxels, [*lines], widths)
            mean[:, edges[is_inside]] = boxes[indices]
    kept = np.flatnonzero(means[0].sum(axis=0) > 1e-3)
    shares = means[0][:, kept].clip(1e-6, 1)
    permittivity, conductivity, *relaxation = map(np.ravel, means[1:, :, kept] / shares)
    poles = None
    if relaxation:
        poles = np.zeros((len(materials.taus), shares.size))
        poles[0 if scene.scanner is None else -1] = relaxation[0] / scene.background
    scaled = permittivity / scene.background, conductivity / scene.conductivity_unit
    rows = materials.fitted(*scaled, poles)
    rows[0] = np.maximum(rows[0], 1 / scene.background)
    average = SubcellAverage(rows.reshape(len(rows), 2, -1) * shares / 2, shares / 2, materials)
    return average.on(kept, scene.time_unit_ns)


def as_measured(scan: Scan, settings: Settings, scene: Scene) -> Scan:
    """A clean scan as an analyser would read it, with an unknown gain and cable at each port.

    `noise` is both the drift of those gains between the two scans, and the noise relative to the
    median channel of the empty scan.
    """
    rng, ports = np.random.default_rng(settings.seed), len(scan.antennas)
    empty = np.asarray(scan.empty)

    def normal(*shape: int) -> np.ndarray:
        return settings.noise * (rng.standard_normal((*shape, 2)) @ [1, 1j]) / np.sqrt(2)

    delays = np.outer(scan.frequencies_ghz, rng.uniform(*_CABLE_NS, ports)) + rng.random(ports)
    gains = 10 ** (rng.normal(0, _GAIN_DB, ports) / 20) * np.exp(-2j * np.pi * delays)
    if scene.scanner is None:
        gains *= np.sqrt(_EMPTY_LEVEL / np.median(abs(empty), axis=1).max())
    else:
        gains /= abs(gains).max()  # a cable only loses
    empty = empty * gains[:, scan.channels].prod(axis=2)
    values = scan.values * (gains * (1 + normal(ports)))[:, scan.channels].prod(axis=2)
    level = np.median(abs(empty), axis=1, keepdims=True)
    values, empty = (each + level * normal(*each.shape) for each in (values, empty))
    return replace(scan, values=values, empty=empty)
