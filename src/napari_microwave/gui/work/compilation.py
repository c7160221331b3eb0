"""Fills Numba's cache from another process.

Compiling in a thread would hold Python's lock against the window, and could not be interrupted.
"""

import atexit
import subprocess
import sys
from functools import cache

import numpy as np

from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.runs.computing import reconstruct, simulate
from napari_microwave.runs.placing import place
from napari_microwave.settings import Settings


@cache
def compiler() -> "subprocess.Popen[bytes]":
    """Starts the process, once. Should it fail, the first solve compiles for itself."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    atexit.register(process.wait)
    atexit.register(process.kill)  # the last registered runs first
    return process


def _solve_small_cases() -> None:
    """One for each engine."""
    grid = VoxelGrid.from_spacing((4, 4, 4), 16.0)
    phantom = Phantom("block", grid, tissues=np.ones(grid.shape, np.uint8))
    settings = Settings.from_preset(
        "tissue", sampling_mm=16, omega=8, views="+z/y", iterations=1, algorithm=3, threads=1
    )
    next(reconstruct(simulate(place(phantom, settings), settings), settings))
    settings = Settings.from_preset(
        "scanner", scanner="sample:bath", sampling_mm=20, band_ghz=(0.3, 0.4), duration=0.2,
        iterations=1, refinements=0, stage_reduction=0, threads=1,
    )  # fmt: skip
    list(reconstruct(simulate(place(phantom, settings), settings), settings))


if __name__ == "__main__":
    _solve_small_cases()
