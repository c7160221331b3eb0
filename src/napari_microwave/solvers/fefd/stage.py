"""A stage of the FE/FD solver: its mesh, its smoothing in time, and the memory that it takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from math import pi, prod

import numpy as np
from scipy import sparse

from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.executor import Footprint
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.schedule import schedule_of
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.survey.plane_waves import PlaneWave
from napari_microwave.survey.smoothing import Smoothing

_COARSE_ARRAYS, _FINE_ARRAYS = 18, 42  # float32 a node, in one solver
_OPEN_SPACE_ARRAYS = 16  # more, for poles and absorbing layers


@dataclass(frozen=True, eq=False)
class Solves:
    """The executor's `Work`."""

    discretisation: Discretisation
    materials: MaterialMap
    footprint: Footprint

    @property
    def mesh(self) -> Mesh:
        return self.discretisation.mesh

    def solver(self, threads: int, cancelled: Callable[[], bool]) -> Solver:
        return Solver(self.discretisation, threads, cancelled, self.materials.debye)


@dataclass(frozen=True, eq=False)
class WaveStage(Solves):
    smoothing: Smoothing
    stride: int  # steps between the wavefields kept for the gradient; 1 is exact
    calibrate: bool
    coarse: "CoarseGrid | None" = None  # where that serves
    stands_in: bool = False  # it is on such a grid, whose error in the empty scene is taken out

    @property
    def width(self) -> float:
        return self.smoothing.width

    @property
    def identity(self) -> tuple[object, ...]:
        return (
            self.mesh.grid,
            self.discretisation.steps,
            self.smoothing,
            self.stride,
            self.calibrate,
        )


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    """The stage that is solved for the low frequencies, while the image keeps its own mesh."""

    stage: WaveStage
    means: sparse.csr_array  # (node, node of the image)

    def restricted(self, model: np.ndarray) -> np.ndarray:
        empty = self.stage.materials.empty(1)
        return (empty + (model - empty) @ self.means.T).astype(np.float32)

    def lifted(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of the derivative of `restricted`."""
        return gradient @ self.means


def box_means(image: Grid, coarse: Grid) -> sparse.csr_array:
    """(node, node of the image): the mean over the box round each coarse node of Ω_IN."""
    factors = []
    for axis, (fine, wide) in enumerate(zip(image.step, coarse.step, strict=True)):
        here, there = (
            grid.step[axis] * (grid.inner_offset[axis] + np.arange(grid.inner_shape[axis]))
            for grid in (image, coarse)
        )
        distance = np.abs(there[:, None] - here)
        factors.append(sparse.csr_array(np.clip((wide + fine) / 2 - distance, 0, fine) / wide))
    return reduce(lambda first, second: sparse.kron(first, second, "csr"), factors)


def alias_free_stride(
    sources: list[PlaneWave], scene: Scene, time_step: float, smoothing: Smoothing
) -> int:
    """The gradient sums forward times adjoint field, so its sampling must exceed both bands."""
    band = 0.0
    for source in sources:
        times = np.linspace(source.times_ns[0], source.times_ns[-1], 512)
        power = np.abs(np.fft.rfft(np.interp(times, source.times_ns, source.field), 8192)) ** 2
        omega = 2 * pi * np.fft.rfftfreq(8192, (times[1] - times[0]) / scene.time_unit_ns)
        band = max(band, omega[np.searchsorted(np.cumsum(power), 0.998 * power.sum())])
    return max(1, int(2 * pi / (time_step * (band + 2 / smoothing.width))))


def solver_bytes(discretisation: Discretisation, lowest_permittivity: float, stride: int) -> int:
    grid = discretisation.mesh.grid
    lit = [{axis: np.array([end])} for axis, n in enumerate(grid.shape) for end in (0, n - 1)]
    plans = [
        schedule_of(discretisation, driven, lowest_permittivity, stride)
        for driven in ([{}] if grid.layers else lit)
    ]
    tape = max(plan.coarse_tape for plan in plans)
    tape += max(plan.fine_samples for plan in plans) * discretisation.tasks.taped
    coarse = _COARSE_ARRAYS + _OPEN_SPACE_ARRAYS * bool(grid.layers)
    return 4 * (tape + coarse * prod(grid.shape) + _FINE_ARRAYS * discretisation.layout.slots)
