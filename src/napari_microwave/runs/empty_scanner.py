"""The S-parameters of an empty scanner, to set beside another solver's or a measurement."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
import skrf
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from napari_microwave.io.summary import require_type
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import LIGHT_MM_PER_NS
from napari_microwave.model.shapes import box_round
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.solvers.cluster import ClusterExecutor
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd.antennas import Setup, Wires
from napari_microwave.solvers.fdtd.solver import YeeSolver

MOST_FREQUENCIES = 10_001
_MOST_CELLS = 2e7  # before the absorbing layers are added
_STEPS_A_WAVELENGTH = 16  # of the shortest wave in the liquid
_ROOM_STEPS = 6  # round the antennas, so that their near fields end before the absorbing layers


def s_parameters(
    scanner: str | Path | Scanner,
    frequencies_ghz: ArrayLike,
    settings: Settings | None = None,
    *,
    progress: Callable[[float], None] = lambda share: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> skrf.Network:
    """The S-matrix of the empty scanner as it is drawn, with no cable, gain or noise.

    It holds the reflections too, and is referred to each port's impedance. The grid's step is a
    16th of the shortest wave in the liquid, or `sampling_mm` if that is less. Of the other
    settings, only `threads`, `memory_gb` and `scheduler` count.
    """
    settings, ghz = Settings() if settings is None else settings, np.ravel(frequencies_ghz)
    require_type("settings", settings, Settings)
    is_sweep = ghz.dtype.kind in "fiu" and 0 < len(ghz) <= MOST_FREQUENCIES
    require(
        is_sweep and ghz[0] >= 0.01 and ghz[-1] <= 1000 and (ghz[1:] > ghz[:-1]).all(),
        f"Give 1 to {MOST_FREQUENCIES:,} rising frequencies, from 0.01 to 1,000 GHz.",
    )
    empty, hertz = read_scanner(scanner).without_patient(), 1e9 * ghz
    shortest_mm = LIGHT_MM_PER_NS / ghz[-1] / np.sqrt(empty.liquid.permittivity_at(hertz[-1])).real
    step_mm, ports = min(settings.sampling_mm, shortest_mm / _STEPS_A_WAVELENGTH), Wires.of(empty)
    box = box_round(np.vstack([antenna.body_mm for antenna in empty.antennas]))
    box += _ROOM_STEPS * step_mm * np.array([[-1], [1]])
    cells = np.prod(np.ptp(empty.bounds_round(box), axis=0) / step_mm)
    require(
        cells <= _MOST_CELLS,
        f"With a step of {step_mm:.2g} mm, the scanner takes {cells:.1g} cells, which is too many. "
        "Lower the top frequency, or raise `sampling_mm`.",
    )
    grid = Setup(ports, empty, np.arange(len(empty.antennas))).grid(step_mm, box)
    executor = (ClusterExecutor if settings.scheduler else Executor)(settings, cancelled)
    with closing(executor), threadpool_limits(1, "blas"):
        solver = YeeSolver(ports, empty, grid, hertz).rung_out(executor)
        matrix = solver.solve(executor, progress=progress)[0]
    ohms = np.broadcast_to(ports.impedances_ohm, matrix.shape[:2])
    return skrf.Network(f=ghz, f_unit="GHz", s=matrix.mT, z0=ohms, name="empty scanner")
