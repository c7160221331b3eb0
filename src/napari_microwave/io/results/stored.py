"""A result in HDF5: settings, versions, meshes, every iterate, and the last traces."""

import platform
from dataclasses import asdict, replace
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.experiment.medium import Medium
from napari_microwave.inversion.iterates import Iterate, Result
from napari_microwave.inversion.misfit import Traces
from napari_microwave.io.hdf5 import Entries, creating, reading
from napari_microwave.io.scenes import read_scene, write_scene
from napari_microwave.mesh.grid import Grid
from napari_microwave.mesh.mesh import Mesh
from napari_microwave.phantoms.voxels import checked_shape
from napari_microwave.settings import Settings

KIND, FORMAT_VERSION = "result", 1

HISTORY: dict[str, type] = {
    "level": int,
    "stage": int,
    "iteration": int,
    "smoothing_ns": float,
    "misfit": float,
    "noise_floor": float,
    "gradient_norm": float,
    "seconds": float,
    "progress": float,
    "stage_ended": str,
    "stopped": str,
}


def versions() -> dict[str, str]:
    """Of everything that the numbers depend on."""
    packages = ("napari-microwave", "numpy", "scipy", "numba")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def require_iterates(result: Result) -> None:
    if not result.iterates:
        raise InputError("The result has no iterate yet. Let the reconstruction run for longer.")


def save_result(
    path: str | Path,
    result: Result,
    *,
    truth: Medium | None = None,
    credit: str = "",
    overwrite: bool = False,
) -> None:
    require_iterates(result)
    with creating(path, KIND, FORMAT_VERSION, overwrite) as file:
        write_scene(file, result.final.scene)
        file.attrs.update(seed=result.settings.seed, credit=credit)
        file["settings"] = result.settings.to_toml()
        file.create_group("versions").attrs.update(versions())
        for name, kind in HISTORY.items():
            column = [getattr(iterate, name) for iterate in result.iterates]
            dtype = h5py.string_dtype() if kind is str else kind
            file.create_dataset(f"history/{name}", data=column, dtype=dtype)
        for number, (_, iterates) in enumerate(groupby(result.iterates, lambda it: it.mesh)):
            _write_mesh(file.create_group(f"meshes/{number}"), list(iterates))
        if result.final.traces is not None:
            file.create_group("traces").update(asdict(result.final.traces))
        if truth is not None:
            file.create_dataset("truth/permittivity", data=truth.permittivity, compression=1)
            file.create_dataset("truth/conductivity", data=truth.conductivity, compression=1)


def load_result(path: str | Path) -> Result:
    with reading(path, KIND, FORMAT_VERSION) as root:
        scene, _ = read_scene(root)
        meshes, history = root.group("meshes"), root.group("history")
        models = [model for name in meshes.names() for model in _read_models(meshes.group(name))]
        shape = (len(models),)
        columns: dict[str, list[Any]] = {
            name: history.texts(name, shape)
            if kind is str
            else history.array(name, shape, kind).tolist()
            for name, kind in HISTORY.items()
        }
        iterates = [
            Iterate(scene, *model, **{name: column[row] for name, column in columns.items()})
            for row, model in enumerate(models)
        ]
        traces = _read_traces(root.group("traces")) if "traces" in root else None
        last = replace(iterates[-1], traces=traces)
        # A file from someone else must not choose a machine to connect to.
        settings = Settings.from_toml(root.text("settings")).changed(scheduler=None)
        return Result(settings, (*iterates[:-1], last))


def load_truth(path: str | Path) -> Medium | None:
    """The medium that the result's data were simulated from, if it was saved with it."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        if "truth" not in root:
            return None
        scene, truth = read_scene(root)[0], root.group("truth")
        names = ("permittivity", "conductivity")
        return Medium(scene, *(truth.array(name, scene.voxels.shape, np.float32) for name in names))


def _write_mesh(group: h5py.Group, iterates: list[Iterate]) -> None:
    mesh = iterates[0].mesh
    group.attrs.update(asdict(mesh.grid), depth=mesh.depth)
    for level, split in enumerate(mesh.splits):
        group.create_dataset(f"splits/{level}", data=split.astype(np.uint8), compression=1)
    for name in ("permittivity", "conductivity"):
        rows = [getattr(iterate, f"nodal_{name}") for iterate in iterates]
        if rows[0] is not None:
            group.create_dataset(name, data=np.stack(rows), compression=1, shuffle=True)


def _read_models(group: Entries) -> list[tuple[Mesh, np.ndarray, np.ndarray | None]]:
    """The mesh, nodal ε and nodal σ of each iterate on one mesh."""

    def triple(name: str, kind: type = int) -> tuple[Any, ...]:
        return tuple(group.array(name, (3,), kind).tolist())

    mesh = Mesh(
        Grid(triple("shape"), triple("step", float), triple("inner_start"), triple("inner_shape"))
    )
    checked_shape(mesh.grid.shape)
    for level in range(int(group.number("depth"))):
        cells = [nodes - 1 for nodes in mesh.lattice_shape(level)]
        split = group.group("splits").array(str(level), cells, bool)
        mesh = Mesh(mesh.grid, (*mesh.splits, split))
    permittivity = group.array("permittivity", ("iterate", mesh.size), np.float32)
    permittivity.flags.writeable = False
    if "conductivity" not in group:
        return [(mesh, row, None) for row in permittivity]
    conductivity = group.array("conductivity", permittivity.shape, np.float32)
    conductivity.flags.writeable = False
    return [(mesh, *rows) for rows in zip(permittivity, conductivity, strict=True)]


def _read_traces(group: Entries) -> Traces:
    times_ns = group.array("times_ns", ("time",))
    smoothed = group.array("smoothed", (len(times_ns), "receiver", "component"), np.float32)
    return Traces(times_ns, smoothed, group.array("predicted", smoothed.shape, np.float32))
