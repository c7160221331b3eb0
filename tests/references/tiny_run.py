"""A run on a small block of tissue that takes a moment, from Python and as a command."""

import sys
from functools import cache
from pathlib import Path

import numpy as np

from napari_microwave import Result, Settings, place, reconstruct, simulate
from napari_microwave.io.phantoms.loading import phantom_from_array
from napari_microwave.model.phantoms.voxels import VoxelGrid

PROGRAM = str(Path(sys.executable).with_name("napari-microwave"))
SPACING_MM = (4.0, 5.0, 6.0)
SETTINGS = Settings.from_preset(
    "multiview",
    scaling="physical",
    conductivity="unknown",
    sampling_mm=8,
    omega=15,
    noise=0.002,
    views="+z/y -x/z",
    iterations=2,
    refinements=1,
    threads=1,
)


def volumes():
    """ε and σ of an off-centre block."""
    block = np.zeros((13, 11, 10), np.float32)
    block[3:8, 4:9, 3:7] = 1
    return 5 + 7 * block, 0.2 * block


def write_phantom(path):
    permittivity, conductivity = volumes()
    np.savez(path, permittivity=permittivity, conductivity=conductivity, spacing_mm=SPACING_MM)
    return path


def write_settings(path, **changes):
    path.write_text(SETTINGS.changed(**changes).to_toml(), "utf-8")
    return path


def medium(settings=SETTINGS, affine=None):
    permittivity, conductivity = volumes()
    grid = VoxelGrid(permittivity.shape, np.diag([*SPACING_MM, 1]) if affine is None else affine)
    phantom = phantom_from_array(permittivity, grid, "block", conductivity=conductivity)
    return place(phantom, settings)


@cache
def measurements():
    return simulate(medium(), SETTINGS)


@cache
def result():
    return Result.collect(reconstruct(measurements(), SETTINGS), SETTINGS)
