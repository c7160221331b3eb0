"""Fills Numba's cache from another process.

Compiling in a thread would hold Python's lock against the window, and could not be interrupted.
"""

import atexit
import subprocess
import sys
from functools import cache

import numpy as np

from napari_microwave.io.phantoms.loading import load_phantom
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
    """One for each solver, which makes Numba compile its kernels."""
    phantom = load_phantom(np.ones((4, 4, 4), np.uint8), voxel_mm=16, labels="native")
    waves = Settings.from_preset("tissue", sampling_mm=16, omega=8, views="+z/y")
    scan = Settings.from_preset(
        "scanner", scanner="sample:bath", sampling_mm=20, band_ghz=(0.3, 0.4), duration=0.2
    )
    for case in (waves, scan):
        settings = case.changed(iterations=1, refinements=0, stage_reduction=0, threads=1)
        list(reconstruct(simulate(place(phantom, settings), settings), settings))


if __name__ == "__main__":
    _solve_small_cases()
