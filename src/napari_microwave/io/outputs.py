"""An image as files for other programs: one file by its suffix, or a whole folder.

A folder holds one of three kinds of image: a reconstruction, a radar image, or the difference of
two images. Each has its volumes, an overview.png and a summary.json. The summary is removed first
and written last, so it never describes a mixture of two images.
"""

import json
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.analysis.differences import Difference
from napari_microwave.analysis.radar import RadarImage
from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.figures import FIGURE_SUFFIXES, difference_overview, plot, save_figure
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.io.results import HISTORY, save_result
from napari_microwave.io.summary import (
    as_result,
    difference_summary,
    radar_summary,
    read_truth,
    require_type,
    summary,
)
from napari_microwave.io.writing import AlreadyExists, atomic, claim, write_csv, write_text, writing
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import tetrahedra
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.results import Result
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.settings.model import settings_toml

VOLUME_SUFFIXES, MESH_SUFFIXES = (".nii.gz", ".nii", ".mha"), (".vtu", ".xdmf")
QUANTITIES = ("permittivity", "conductivity", "permittivity_sd", "conductivity_sd")
INTENSITY = "intensity.nii.gz"

_CHANGES = ("permittivity_change", "conductivity_change", "significance")
_VOLUMES = [f"{name}.nii.gz" for name in (*QUANTITIES, *_CHANGES, "intensity")]
_REPLACED = ("summary.json", "overview.png", "mesh.vtu", "history.csv", *_VOLUMES)
# These stay until their successors are whole. The command may have read the settings, too.
_KEPT = ("result.h5", "settings.toml")
_OVERVIEW_DPI = 200


def export(
    result: Result | str | Path,
    path: str | Path,
    *,
    truth: Any = None,
    quantity: str = "permittivity",
    overwrite: bool = False,
) -> None:
    """Writes a volume of `quantity`, the mesh, the history or the overview, as the suffix says.

    The `result` may be a run's folder. The overview shows the `truth`, which is a medium, an array
    of ε on the image's voxels, or a file that the command `score` takes.
    """
    result, name = as_result(result), str(path).lower()
    require(quantity in QUANTITIES, f"{quantity!r} is no quantity. Use {', '.join(QUANTITIES)}.")
    if name.endswith(FIGURE_SUFFIXES):
        save_figure(path, plot(result, truth), overwrite, _OVERVIEW_DPI)
    elif name.endswith(".csv"):
        write_csv(path, [*map(_history_row, result.iterates)], overwrite)
    elif name.endswith(MESH_SUFFIXES):
        with atomic(path, overwrite) as partial:
            _write_mesh(partial, result.final)
    elif name.endswith(VOLUME_SUFFIXES):
        if quantity.endswith("_sd") and result.final.nodal_sd is None:
            raise InputError(
                "This result has no error bars, because its run is incomplete or was made by an "
                "earlier release. Repeat the run."
            )
        volume = getattr(result.final, quantity)()
        require(volume is not None, "This run was given σ, and did not seek it. Export ε.")
        save_volume(path, volume, result.final.scene.voxels, overwrite)
    else:
        suffixes = ", ".join(VOLUME_SUFFIXES + MESH_SUFFIXES + FIGURE_SUFFIXES)
        raise InputError(f"{path}: no such file is written. Use {suffixes} or .csv.")


def save_volume(path: str | Path, volume: np.ndarray, voxels: VoxelGrid, overwrite: bool) -> None:
    """Writes a volume whole or not at all, in the format that the suffix names."""
    with atomic(path, overwrite) as partial:
        write_volume(partial, volume, voxels)


def _history_row(iterate: Iterate) -> dict[str, Any]:
    return {
        "nodes": iterate.mesh.node_count,
        "peak": float(iterate.nodal_permittivity.max()),
        "residual_over_noise": iterate.residual_over_noise,
        **{name: kind(getattr(iterate, name)) for name, kind in HISTORY.items()},
    }


def _write_mesh(path: Path, iterate: Iterate) -> None:
    """The mesh with ε and σ (S/m) at its points, which are in mm in the volumes' RAS frame."""
    import meshio

    scene, explicit = iterate.scene, tetrahedra(iterate.mesh)
    count = explicit.points.shape[1]  # a slice has two axes, and triangles
    along_mm = explicit.points * scene.unit_mm[:count] + scene.domain_mm[0, :count]
    points = scene.to_world(np.pad(along_mm, [(0, 0), (0, 3 - count)]))
    cells = explicit.cells.astype(np.int32)
    if np.linalg.det(scene.voxels.affine) < 0:  # a mirroring frame turns every cell inside out
        cells[:, [-2, -1]] = cells[:, [-1, -2]]
    values = {"permittivity": explicit.at_points(iterate.nodal_permittivity, 1) * scene.background}
    if (conductivity := iterate.nodal_conductivity) is not None:
        liquid = scene.background_conductivity
        values["conductivity"] = explicit.at_points(conductivity * scene.conductivity_unit, liquid)
    levels = {"level": [explicit.levels.astype(np.int32)]}
    mesh = meshio.Mesh(points, {"tetra" if count == 3 else "triangle": cells}, values, levels)
    # By default, the arrays of XDMF would go to NAME.h5, which may well be the result itself.
    mesh.write(path, **{"data_format": "XML"} if path.suffix == ".xdmf" else {})


def write_outputs(
    folder: str | Path,
    result: Result | str | Path,
    truth: Medium | None = None,
    *,
    credit: str = "",
    inputs: dict[str, str] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes every file of a run, and returns the summary. The `result` may be a run's folder."""
    folder, result = Path(folder).expanduser(), as_result(result)
    if truth is not None:
        require_type("truth", truth, Medium)
    truth, final = read_truth(truth, result), result.final
    refuse_earlier_outputs(folder, overwrite)
    described = summary(result, truth, credit, inputs)
    volumes = {quantity: getattr(final, quantity)() for quantity in QUANTITIES}
    with (
        _filling(folder, described, volumes, final.scene.voxels, result.settings),
        ThreadPoolExecutor(1) as beside,
    ):
        save_result(folder / "result.h5", result, truth=truth, credit=credit, overwrite=True)
        # The mesh's compression takes as long as the figure, and needs no GIL.
        mesh = beside.submit(export, result, folder / "mesh.vtu")
        for name in ("history.csv", "overview.png"):
            export(result, folder / name, truth=truth)
        mesh.result()
    return described


def write_radar(folder: Path, image: RadarImage, settings: Settings, credit: str) -> None:
    """Writes the folder of a radar image, which `claim_folder` has allowed."""
    described = radar_summary(image) | {"beamformer": settings.beamformer, "credit": credit}
    with _filling(folder, described, {"intensity": image.intensity}, image.voxels, settings):
        save_figure(folder / "overview.png", plot(image), True, _OVERVIEW_DPI)


def read_radar(folder: Path) -> RadarImage:
    """The intensity in the folder of a radar image, without what its summary says."""
    import nibabel

    with naming(path := folder / INTENSITY):
        stored: Any = nibabel.load(path)
        values, voxels = np.atleast_3d(stored.get_fdata()), VoxelGrid(stored.shape, stored.affine)
    return RadarImage(values, voxels, (), None, True, np.nan, None, ())


def write_difference(
    folder: Path, difference: Difference, sources: dict[str, str], overwrite: bool
) -> None:
    """Writes the folder of a difference. `sources` name the "later" and the "earlier" input."""
    claim_folder(folder, overwrite)
    loss = difference.conductivity
    values = difference.permittivity.values, loss and loss.values, difference.significance
    volumes = dict(zip(_CHANGES, values, strict=True))
    with _filling(folder, difference_summary(difference) | sources, volumes, difference.voxels):
        save_figure(folder / "overview.png", difference_overview(difference), True, _OVERVIEW_DPI)


@contextmanager
def _filling(
    folder: Path,
    described: dict[str, Any],
    volumes: Mapping[str, Any],
    voxels: VoxelGrid,
    settings: Settings | None = None,
) -> Iterator[None]:
    """Clears a folder for the block's own files, and then adds those that every image has."""
    discard_outputs(folder, _REPLACED)
    yield
    for name, volume in volumes.items():
        if volume is not None:
            save_volume(folder / f"{name}.nii.gz", volume, voxels, overwrite=True)
    if settings is not None:
        write_text(folder / "settings.toml", settings_toml(settings), overwrite=True)
    described |= {"shape": list(voxels.shape), "spacing_mm": list(voxels.spacing_mm)}
    write_text(folder / "summary.json", json.dumps(described, indent=2) + "\n", overwrite=True)


def claim_folder(folder: Path, overwrite: bool, is_radar: bool = False) -> None:
    """Refuses a folder for a difference or a radar image. Call it before a long computation."""
    others = {"result.h5": "reconstruction", "unfinished": "reconstruction"}
    for name, kind in (others if is_radar else others | {INTENSITY: "radar image"}).items():
        is_free = not os.path.lexists(folder / name)
        require(is_free, f"{folder}: it holds a {kind}. Choose another folder.")
    refuse_earlier_outputs(folder, overwrite)
    claim(folder / "summary.json", overwrite)


def refuse_earlier_outputs(folder: Path, overwrite: bool) -> None:
    """Raises `AlreadyExists` if the folder holds a file of any image, unless that may go."""
    for name in _REPLACED + _KEPT:
        if os.path.lexists(folder / name) and not overwrite:
            raise AlreadyExists(
                f"{folder}: it holds an earlier result ({name}). Choose another folder, or replace "
                "that result with --overwrite."
            )


def discard_outputs(folder: Path, names: tuple[str, ...] = _REPLACED + _KEPT) -> None:
    """Removes the files of an image, and none of the user's."""
    with writing(folder):
        for name in names:
            (folder / name).unlink(missing_ok=True)
