"""A known object, to check an image against: a volume on any voxels, or solids."""

from dataclasses import replace
from itertools import product

import numpy as np

from napari_microwave.analysis.scores import Scores, score
from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.phantoms.loading import load_phantom
from napari_microwave.io.toml_files import read_solids
from napari_microwave.model.materials import VACUUM_PERMITTIVITY
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.tissues import PERMITTIVITY, AmbiguousLabels
from napari_microwave.model.scene import Scene
from napari_microwave.results import Result
from napari_microwave.settings import Settings

_READING = {"labels", "breast", "crop", "voxel_mm", "variable", "override_voxel_mm"}


def read_truth(source: str, result: Result, reading: Settings | None = None) -> Medium:
    """On the image's voxels. Tissues get their values from the result's settings.

    Numbers that may be ε are ε, unless the `labels` of `reading` say otherwise.
    """
    scene, settings = result.final.scene, result.settings
    if source.lower().endswith(".toml"):
        return _of_solids(source, scene, 1e9 * settings.frequency_ghz)
    options = (reading or Settings(breast="whole")).model_dump(include=_READING)
    try:
        phantom = load_phantom(source, **options)
    except AmbiguousLabels as error:
        if PERMITTIVITY not in error.candidates:
            raise
        options["labels"] = PERMITTIVITY
        phantom = load_phantom(source, **options)
    permittivity, conductivity = phantom.properties(
        background=scene.background,
        background_conductivity=scene.background_conductivity,
        frequency_ghz=settings.frequency_ghz,
        table=settings.tissue_table,
    )
    truth = Medium(replace(scene, voxels=phantom.grid), permittivity, conductivity)
    truth = truth.resampled_to(scene)
    # A file of ε alone stays without σ, also where the liquid fills in round it.
    return truth if conductivity.any() else replace(truth, conductivity=0 * truth.conductivity)


def score_known(iterate: Iterate, truth: Medium) -> Scores:
    """Without the scores of σ, if the truth gives ε alone."""
    lossy = truth.conductivity.any()
    return {k: v for k, v in score(iterate, truth).items() if lossy or "conductivity" not in k}


def _of_solids(source: str, scene: Scene, hertz: float) -> Medium:
    """A later solid replaces an earlier one. Each voxel averages two points along each axis."""
    solids, voxels = read_solids(source), scene.voxels
    if any(solid.material.is_metal for solid in solids):
        raise InputError(f"{source}: metal has no ε to compare an image with. Leave it out.")
    centres = np.indices(voxels.shape).reshape(3, -1).T
    offsets = list(product(*((-0.25, 0.25) if size > 1 else (0,) for size in voxels.shape)))
    loss = 2 * np.pi * hertz * VACUUM_PERMITTIVITY  # S/m for each unit of ε″
    total, met = np.zeros(len(centres), complex), False
    for offset in offsets:
        points = scene.to_world((centres + offset) * voxels.spacing_mm)
        values = np.full(len(points), scene.background - 1j * scene.background_conductivity / loss)
        for solid in solids:
            inside = solid.contains(points)
            values[inside], met = solid.material.permittivity_at(hertz), met or bool(inside.any())
        total += values
    if not met:
        raise InputError(f"{source}: its solids lie outside the image. Give them in its frame.")
    mean = total.reshape(voxels.shape) / len(offsets)
    return Medium(scene, mean.real.astype(np.float32), np.abs(loss * mean.imag).astype(np.float32))
