"""A result as files for other programs: one by its suffix, or a whole folder."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.results.stored import require_iterates, save_result
from napari_microwave.io.results.summary import history_rows, summary
from napari_microwave.io.writing import AlreadyExists, atomic, write_csv, write_text, writing
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import tetrahedra
from napari_microwave.results import Result
from napari_microwave.settings.model import settings_toml

VOLUME_SUFFIXES = (".nii.gz", ".nii", ".mha")
MESH_SUFFIXES = (".vtu", ".xdmf")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
EXPORT_SUFFIXES = (*VOLUME_SUFFIXES, *MESH_SUFFIXES, ".csv", *FIGURE_SUFFIXES)

QUANTITIES = ("permittivity", "conductivity", "permittivity_sd", "conductivity_sd")
INTENSITY = "intensity.nii.gz"
CHANGES = ("permittivity_change.nii.gz", "conductivity_change.nii.gz", "significance.nii.gz")
_VOLUMES = tuple(f"{quantity}.nii.gz" for quantity in QUANTITIES)
OUTPUT_NAMES = (
    "summary.json", "result.h5", *_VOLUMES, "mesh.vtu", "history.csv", "overview.png",
    "settings.toml",
)  # fmt: skip
_OF_ANY_IMAGE = (*OUTPUT_NAMES, INTENSITY, *CHANGES)


def refuse_earlier_outputs(folder: Path) -> None:
    if found := [name for name in _OF_ANY_IMAGE if os.path.lexists(folder / name)]:
        raise AlreadyExists(
            f"{folder}: it holds an earlier result ({found[0]}). Choose another folder, or replace "
            "that result with --overwrite."
        )


def discard_outputs(folder: Path, kept: tuple[str, ...] = ()) -> None:
    """The summary goes first and is written last, so it never describes a mixture of two runs."""
    with writing(folder):
        for name in _OF_ANY_IMAGE:
            if name not in kept:
                (folder / name).unlink(missing_ok=True)


def write_outputs(
    folder: str | Path,
    result: Result,
    truth: Medium | None = None,
    *,
    credit: str = "",
    inputs: dict[str, str] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes every file of a run, and returns the summary."""
    folder = Path(folder).expanduser()
    require_iterates(result)
    truth = truth and truth.resampled_to(result.final.scene)
    if not overwrite:
        refuse_earlier_outputs(folder)
    discard_outputs(folder, kept=("result.h5", "settings.toml"))  # until their successors are whole
    save_result(folder / "result.h5", result, truth=truth, credit=credit, overwrite=overwrite)
    with ThreadPoolExecutor(1, thread_name_prefix="mesh") as beside:
        # Its compression takes as long as the figure, and needs no GIL.
        mesh = beside.submit(export, result, folder / "mesh.vtu", overwrite=overwrite)
        for name in ("permittivity.nii.gz", "history.csv", "overview.png"):
            export(result, folder / name, truth=truth, overwrite=overwrite)
        for quantity in QUANTITIES[1:]:
            if getattr(result.final, quantity)() is not None:
                export(result, folder / f"{quantity}.nii.gz", quantity=quantity)
        mesh.result()
    write_text(folder / "settings.toml", settings_toml(result.settings), overwrite)
    described = summary(result, truth, credit, inputs)
    write_text(folder / "summary.json", json.dumps(described, indent=2) + "\n", overwrite)
    return described


def export(
    result: Result,
    path: str | Path,
    *,
    truth: Medium | None = None,
    quantity: str = "permittivity",
    overwrite: bool = False,
) -> None:
    """Writes a volume of `quantity`, the mesh, the history or a figure, as the suffix says."""
    require_iterates(result)
    suffix = next((s for s in EXPORT_SUFFIXES if str(path).lower().endswith(s)), None)
    if suffix is None:
        raise InputError(
            f"{path}: this kind of file is not written. Use {', '.join(EXPORT_SUFFIXES)}."
        )
    if suffix == ".csv":
        write_csv(path, history_rows(result), overwrite)
    elif suffix in FIGURE_SUFFIXES:
        # Matplotlib is slow to import.
        from napari_microwave.io.results.figures import save_overview

        save_overview(path, result, truth, overwrite)
    else:
        with atomic(path, overwrite) as partial:
            if suffix in MESH_SUFFIXES:
                _write_mesh(partial, result.final)
            else:
                _write_volume(partial, result.final, quantity)


def _write_volume(path: Path, iterate: Iterate, quantity: str) -> None:
    if path.suffix == ".mha":  # each is slow to import
        from napari_microwave.io.phantoms.volumes import write_volume as write
    else:
        from napari_microwave.io.phantoms.volumes import write_volume as write

    if quantity not in QUANTITIES:
        raise InputError(f"{quantity!r} is no quantity. Use {', '.join(QUANTITIES)}.")
    volume = getattr(iterate, quantity)()
    if quantity.endswith("_sd") and iterate.nodal_sd is None:
        raise InputError(
            "This result has no error bars, because its run is incomplete or was made by an "
            "earlier release. Repeat the run."
        )
    if volume is None:
        raise InputError("This run was given σ, and did not reconstruct it. Export permittivity.")
    write(path, volume, iterate.scene.voxels)


def _write_mesh(path: Path, iterate: Iterate) -> None:
    """Points are in mm, in the RAS frame of the NIfTI volumes. Values are unweighted."""
    import meshio

    scene, explicit = iterate.scene, tetrahedra(iterate.mesh)
    axes, origin = scene.voxels.affine[:3, :3], scene.voxels.affine[:3, 3]
    count = explicit.points.shape[1]  # a slice has two axes, and triangles
    along_mm = explicit.points * scene.unit_mm[:count] + scene.domain_mm[0, :count]
    points = (along_mm / scene.voxels.spacing_mm[:count]) @ axes[:, :count].T + origin
    cells = explicit.cells.astype(np.int32)
    if np.linalg.det(axes) < 0:  # a mirroring frame would turn every cell inside out
        cells[:, [-2, -1]] = cells[:, [-1, -2]]
    values = {"permittivity": explicit.at_points(iterate.nodal_permittivity, 1) * scene.background}
    if (conductivity := iterate.nodal_conductivity) is not None:
        liquid = scene.background_conductivity
        values["conductivity"] = explicit.at_points(conductivity * scene.conductivity_unit, liquid)
    mesh = meshio.Mesh(
        points,
        [("tetra" if count == 3 else "triangle", cells)],
        point_data=values,
        cell_data={"level": [explicit.levels.astype(np.int32)]},
    )
    if path.suffix == ".vtu":
        meshio.vtu.write(path, mesh)
    else:
        # By default the arrays would go to NAME.h5, which may well be the result itself.
        meshio.xdmf.write(path, mesh, data_format="XML")
