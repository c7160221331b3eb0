"""A disc in a small ring of antennas, which takes a moment to simulate and invert."""

from functools import cache

import numpy as np

from napari_microwave import Result, Settings, load_phantom, place, reconstruct, simulate

SETTINGS = Settings.from_preset(
    "ring", antenna_count=10, sampling_mm=5, band_ghz=(0.8, 1.8), refinements=0, threads=1
)


def medium():
    disc = np.hypot(*(np.indices((21, 21, 1))[:2] - 10.0)) < 7
    phantom = load_phantom(
        10 + 10.0 * disc, conductivity=0.15 + 0.2 * disc, voxel_mm=3, labels="permittivity"
    )
    return place(phantom, SETTINGS)


@cache
def measurements():
    return simulate(medium(), SETTINGS)


@cache
def result():
    return Result.collect(reconstruct(measurements(), SETTINGS), SETTINGS)
