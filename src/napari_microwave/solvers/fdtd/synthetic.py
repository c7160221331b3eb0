"""A simulated network analyser: a phantom's S-parameters, behind unknown cables and with noise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_microwave.errors import SettingError
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.medium import Medium
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.engine import Snapshot
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.sampling import phantom_filling
from napari_microwave.solvers.fdtd.setups import Setup
from napari_microwave.solvers.fdtd.shots import Discretisation, Request
from napari_microwave.solvers.options import Recording, ScanOptions
from napari_microwave.survey.scan import Scan

# The data's step over the first mesh's, by `Scene.flat`. No grid of an inversion has it.
STEP = {False: 0.6, True: 0.4}
_FINER = 0.7
_MOST_CELLS = 3e7
_GAIN_DB, _CABLE_NS = 2.0, (1.0, 4.0)
_EMPTY_LEVEL = 0.01  # the median |S| between ideal dipoles, at its best frequency


def step_mm(options: ScanOptions, recording: Recording, flat: bool) -> float:
    return options.sampling_mm * STEP[flat] * (_FINER if recording.finer_simulation else 1)


def grid_for(setup: Setup, box_mm: np.ndarray, step: float) -> YeeGrid:
    """A scanner guides waves into its absorbing layers at a grazing angle, so they are thicker."""
    layers = {} if setup.scanner or setup.is_planar else {"layer_cells": 4}
    grid = YeeGrid.covering(
        box_mm, step, scanner=setup.scanner, is_planar=setup.is_planar, **layers
    )
    if grid.cell_count > _MOST_CELLS:
        raise SettingError(
            "sampling_mm",
            f"the antennas and the object span {np.ptp(grid.interior_mm, axis=0).max():.0f} mm, "
            "too much for this mesh. Check that both are in mm and in one frame, or raise it.",
        )
    return grid


def in_channels(
    setups: Sequence[Setup], matrices: Sequence[np.ndarray], channels: np.ndarray
) -> np.ndarray:
    """(frequency, channel), from each set-up's (frequency, sender, receiver)."""
    values = np.zeros((len(matrices[0]), len(channels)), complex)
    for setup, matrix in zip(setups, matrices, strict=True):
        own = np.isin(channels, setup.rows).all(axis=1)
        values[:, own] = matrix[:, *np.searchsorted(setup.rows, channels[own]).T]
    return values


@dataclass(frozen=True, eq=False)
class Phantom:
    """A medium among antennas. Without one, the scanner is empty."""

    medium: Medium | None
    materials: MaterialMap
    frequencies_ghz: np.ndarray
    duration_s: float | None

    def matrices(
        self,
        setups: Sequence[Setup],
        step: float,
        executor: Executor,
        progress: Callable[[float], None],
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each set-up (frequency, sender, receiver): with the phantom, and empty."""
        filled: list[np.ndarray] = []
        empty: list[np.ndarray] = []

        def report(share: float) -> None:
            progress((len(filled) + len(empty) + share) / (2 * len(setups)))

        for setup in setups:
            solved, request = self._discretised(setup, step)
            empty.append(
                solved.empty_matrix(executor, solved.footprint, request.frequencies_hz, report)
            )
            filled.append(solved.columns(executor, solved.footprint, request, report)[0])
        return filled, empty

    def snapshots(self, setup: Setup, step: float, source: int, count: int) -> Iterator[Snapshot]:
        solved, request = self._discretised(setup, step)
        grid, to_scene = solved.grid, np.linalg.inv(setup.frame)
        first, last = np.rint(grid.in_cells(grid.interior_mm)).astype(int)
        centres = grid.origin_mm + (np.array([first, last - 1]) + 0.5) * grid.step_mm
        box = centres @ to_scene[:3, :3].T + to_scene[:3, 3]
        order, backwards = np.abs(to_scene[:3, :3]).argmax(axis=1), np.flatnonzero(box[1] < box[0])
        for time_s, strength in solved.solver(request).snapshots(source, count):
            shown = np.flip(strength[*map(slice, first, last)].transpose(order), tuple(backwards))
            yield Snapshot(1e9 * time_s, shown, np.sort(box, axis=0))

    def _discretised(self, setup: Setup, step: float) -> tuple[Discretisation, Request]:
        held, medium, hertz = setup.feeds_mm, self.medium, 1e9 * self.frequencies_ghz
        if medium is not None and (found := ndimage.find_objects(medium.occupied.view(np.uint8))):
            ends = np.array([(side.start - 0.5, side.stop - 0.5) for side in found[0]]).T
            held = np.vstack([held, setup.to_grid(ends * medium.scene.voxels.spacing_mm)])
        grid = grid_for(setup, np.array([held.min(axis=0), held.max(axis=0)]), step)
        if medium is None:
            solved = Discretisation(setup, grid, hertz, setup.liquid.permittivity, self.duration_s)
            return solved, Request(None, hertz, solved.likely_lowest_permittivity, self.duration_s)
        filling = phantom_filling(medium, self.materials, setup, grid)
        # With the time step of any tissue, the empty scan holds no trace of this phantom.
        lowest = self.materials.background * self.materials.lowest_permittivity
        lowest = float((filling.values[0] / filling.shares).min(initial=max(lowest, 1)))
        solved = Discretisation(setup, grid, hertz, lowest, self.duration_s)
        return solved, solved.request(filling)


def as_measured(scan: Scan, recording: Recording, scene: Scene) -> Scan:
    """`noise` is both the ports' drift between the scans, and the noise over the median channel."""
    assert scan.empty is not None
    rng, ports = np.random.default_rng(recording.seed), len(scan.antennas)

    def normal(*shape: int) -> np.ndarray:
        return recording.noise * (rng.standard_normal((*shape, 2)) @ [1, 1j]) / np.sqrt(2)

    delays = np.outer(scan.frequencies_ghz, rng.uniform(*_CABLE_NS, ports)) + rng.random(ports)
    gains = 10 ** (rng.normal(0, _GAIN_DB, ports) / 20) * np.exp(-2j * np.pi * delays)
    if scene.scanner is None:
        gains *= np.sqrt(_EMPTY_LEVEL / np.median(np.abs(scan.empty), axis=1).max())
    else:
        gains /= np.abs(gains).max()  # a cable only loses
    empty = scan.empty * gains[:, scan.channels].prod(axis=2)
    values = scan.values * (gains * (1 + normal(ports)))[:, scan.channels].prod(axis=2)
    level = np.median(np.abs(empty), axis=1, keepdims=True)
    return replace(
        scan,
        values=values + level * normal(*values.shape),
        empty=empty + level * normal(*values.shape),
    )
