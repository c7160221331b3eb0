"""A result in HDF5: settings, versions, meshes, every iterate, the last traces or spectra, and the
verdict.

Version 2 added the verdict, the notes, spectra, 2D grids, absorbing layers and dispersive truths.
Version 3 added the scanner and the error bars. A file without them reads as it always did.
"""

import platform
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Iterate, Verdict
from napari_microwave.io.hdf5 import Entries, creating, reading, storable
from napari_microwave.io.scenes import read_scene, write_scene
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.model.phantoms.voxels import checked_shape
from napari_microwave.results import Result
from napari_microwave.settings import Settings
from napari_microwave.simulation.fits import Traces
from napari_microwave.survey.scan import Spectra

KIND, FORMAT_VERSION = "result", 3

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

_TRUTH = ("permittivity", "conductivity", "relaxation")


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
    truth = truth and truth.resampled_to(result.final.scene)
    with creating(path, KIND, FORMAT_VERSION, overwrite) as file:
        write_scene(file, result.final.scene)
        file.attrs.update(seed=result.settings.seed, credit=storable(credit))
        file["settings"] = storable(result.settings.to_toml())
        file.create_group("versions").attrs.update(versions())
        for name, kind in HISTORY.items():
            column = [getattr(iterate, name) for iterate in result.iterates]
            dtype = h5py.string_dtype() if kind is str else kind
            file.create_dataset(f"history/{name}", data=column, dtype=dtype)
        for number, (_, iterates) in enumerate(groupby(result.iterates, lambda it: it.mesh)):
            _write_mesh(file.create_group(f"meshes/{number}"), list(iterates))
        if result.final.traces is not None:
            file.create_group("traces").update(asdict(result.final.traces))
        if result.final.spectra is not None:
            _write_spectra(file.create_group("spectra"), result.final.spectra)
        if result.final.verdict is not None:
            _write_verdict(file.create_group("verdict"), result.final.verdict)
        if result.final.nodal_sd is not None:
            file.create_dataset("sd", data=result.final.nodal_sd, compression=1, shuffle=True)
        _write_sentences(file, "notes", result.notes)
        for name in _TRUTH:
            if (volume := getattr(truth, name, None)) is not None:
                file.create_dataset(f"truth/{name}", data=volume, compression=1)


def load_result(path: str | Path) -> Result:
    """Reads the result.h5 of a run, of this release or an earlier one."""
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
        sought = 1 + (iterates[-1].nodal_conductivity is not None), Mesh(models[-1][0].grid).size
        last = replace(
            iterates[-1],
            nodal_sd=root.array("sd", sought, np.float32) if "sd" in root else None,
            traces=_read_traces(root.group("traces")) if "traces" in root else None,
            spectra=_read_spectra(root.group("spectra")) if "spectra" in root else None,
            verdict=_read_verdict(root.group("verdict")) if "verdict" in root else None,
        )
        # A file from someone else must not choose a machine to connect to.
        settings = Settings.from_toml(root.text("settings")).changed(scheduler=None)
        return Result(settings, (*iterates[:-1], last), _read_sentences(root, "notes"))


def load_truth(path: str | Path) -> Medium | None:
    """The medium that the result's data were simulated from, if it was saved with it."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        if "truth" not in root:
            return None
        scene, truth = read_scene(root)[0], root.group("truth")
        names = [name for name in _TRUTH if name in truth]
        volumes: dict[str, Any] = {n: truth.array(n, scene.voxels.shape, np.float32) for n in names}
        return Medium(scene, **volumes)


def _write_mesh(group: h5py.Group, iterates: list[Iterate]) -> None:
    mesh = iterates[0].mesh
    group.attrs.update(asdict(mesh.grid), depth=mesh.depth)
    for level, split in enumerate(mesh.splits):
        group.create_dataset(f"splits/{level}", data=split.astype(np.uint8), compression=1)
    for name in ("permittivity", "conductivity"):
        rows = [getattr(iterate, f"nodal_{name}") for iterate in iterates]
        if rows[0] is not None:
            group.create_dataset(name, data=np.stack(rows), compression=1, shuffle=True)


def _read_grid(group: Entries) -> Grid:
    axes = len(group.array("shape", ("axis",)))

    def by_axis(name: str, kind: type = int) -> tuple[Any, ...]:
        return tuple(group.array(name, (axes,), kind).tolist())

    checked_shape((*by_axis("shape"), 1)[: max(axes, 3)])
    layers = {"layers": int(group.number("layers"))} if "layers" in group else {}
    return Grid(
        by_axis("shape"), by_axis("step", float), by_axis("inner_start"), by_axis("inner_shape"),
        **layers,
    )  # fmt: skip


def _read_models(group: Entries) -> list[tuple[Mesh, np.ndarray, np.ndarray | None]]:
    """The mesh, nodal ε and nodal σ of each iterate on one mesh."""
    mesh = Mesh(_read_grid(group))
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


def _write_spectra(group: h5py.Group, spectra: Spectra) -> None:
    group.update(frequencies_ghz=spectra.frequencies_ghz, ports=spectra.ports)
    for name in ("measured", "predicted"):
        values = getattr(spectra, name)
        group[name] = np.stack([values.real, values.imag], axis=-1)


def _read_spectra(group: Entries) -> Spectra:
    frequencies = group.array("frequencies_ghz", ("frequency",))
    ports = group.array("ports", ("channel", 2), int)
    shape = (len(frequencies), len(ports), 2)
    measured, predicted = (group.array(name, shape) @ [1, 1j] for name in ("measured", "predicted"))
    return Spectra(frequencies, ports, measured, predicted)


def _write_verdict(group: h5py.Group, verdict: Verdict) -> None:
    group.attrs["explained"] = int(verdict.explained)
    _write_sentences(group, "warnings", verdict.warnings)
    group.create_group("evidence").update(verdict.evidence)


def _read_verdict(group: Entries) -> Verdict:
    evidence = group.group("evidence")
    figures = {name: evidence.number(name) for name in evidence.names()}
    return Verdict(bool(group.number("explained")), _read_sentences(group, "warnings"), figures)


def _write_sentences(group: h5py.Group, name: str, sentences: Sequence[str]) -> None:
    if sentences:
        encoded = list(map(storable, sentences))
        group.create_dataset(name, data=encoded, dtype=h5py.string_dtype())


def _read_sentences(group: Entries, name: str) -> tuple[str, ...]:
    return tuple(group.texts(name, ("sentence",))) if name in group else ()
