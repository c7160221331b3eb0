"""result.h5: the scene and settings of a run, its meshes and iterates, and its verdict.

docs/files.md describes the layout. Version 2 added the verdict, the notes, spectra, 2D grids,
absorbing layers and dispersive truths. Version 3 added the scanner and the error bars.
"""

import platform
from dataclasses import replace
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any, final, get_args

import numpy as np

from napari_microwave.inversion.iterates import Iterate, Verdict
from napari_microwave.io.hdf5 import Layout, dataset, load, optional, save
from napari_microwave.io.scenes import SceneLayout, scene_entries
from napari_microwave.io.toml_files import naming_settings
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.model.phantoms.voxels import checked_shape
from napari_microwave.results import Result
from napari_microwave.schema import require
from napari_microwave.simulation.residuals import Spectra, Traces

_TRACES = dataset(np.float32, "time", "receiver", "component")
_SPECTRA = dataset(float, "frequency", "channel", 2)  # the real and the imaginary part
_VOLUME = dataset(np.float32, "x", "y", "z", packed=True)


class HistoryLayout(Layout):
    """Fields of `Iterate`, each with one value for each iterate."""

    level: list[int]
    stage: list[int]
    iteration: list[int]
    smoothing_ns: list[float]
    misfit: list[float]
    noise_floor: list[float]
    gradient_norm: list[float]
    seconds: list[float]
    progress: list[float]
    stage_ended: list[str]
    stopped: list[str]


HISTORY = {name: get_args(kind)[0] for name, kind in HistoryLayout.__annotations__.items()}


class MeshLayout(Layout):
    """One mesh, as its `Grid` and its split cells by level, with the scaled ε and σ on it."""

    shape: tuple[int, ...]
    step: tuple[float, ...]
    inner_start: tuple[int, ...]
    inner_shape: tuple[int, ...]
    layers: int = 0
    depth: int
    splits: dict[str, np.ndarray] = optional(bool, "x", "y", "z", packed=True)
    permittivity: np.ndarray = dataset(np.float32, "iterate", "node", packed=True)
    conductivity: np.ndarray | None = optional(np.float32, "iterate", "node", packed=True)

    @classmethod
    def entries_of(cls, iterates: list[Iterate]) -> dict[str, Any]:
        mesh, conductivity = iterates[0].mesh, [each.nodal_conductivity for each in iterates]
        return vars(mesh.grid) | {
            "depth": mesh.depth,
            "splits": dict(enumerate(map(np.uint8, mesh.splits))),
            "permittivity": [each.nodal_permittivity for each in iterates],
            "conductivity": None if conductivity[0] is None else conductivity,
        }

    def models(self) -> list[tuple[Mesh, Any, Any]]:
        """The mesh, the nodal ε and the nodal σ of each iterate."""
        checked_shape(self.shape)
        mesh = Mesh(Grid(self.shape, self.step, self.inner_start, self.inner_shape, self.layers))
        for level in range(self.depth):
            cells = np.subtract(mesh.lattice_shape(level), 1)
            mesh = Mesh(mesh.grid, (*mesh.splits, self.splits[str(level)].reshape(cells)))
        count = len(self.permittivity)
        models = (
            # A broadcast view checks the number of nodes, and is read-only as an iterate must be.
            [None] * count if rows is None else np.broadcast_to(rows, (count, mesh.size))
            for rows in (self.permittivity, self.conductivity)
        )
        return list(zip([mesh] * count, *models, strict=True))


@final
class TracesLayout(Layout):
    """The fields of `Traces`."""

    times_ns: np.ndarray = dataset(float, "time")
    smoothed: np.ndarray = _TRACES
    predicted: np.ndarray = _TRACES


@final
class SpectraLayout(Layout):
    """The fields of `Spectra`, with each complex value as two real ones."""

    frequencies_ghz: np.ndarray = dataset(float, "frequency")
    ports: np.ndarray = dataset(int, "channel", 2)
    measured: np.ndarray = _SPECTRA
    predicted: np.ndarray = _SPECTRA

    @classmethod
    def entries_of(cls, spectra: Spectra) -> dict[str, Any]:
        both = np.array([spectra.measured, spectra.predicted])
        measured, predicted = np.stack([both.real, both.imag], axis=-1)
        return vars(spectra) | {"measured": measured, "predicted": predicted}

    def spectra(self) -> Spectra:
        """With complex values (frequency, channel) again."""
        values = np.array([self.measured, self.predicted]) @ [1, 1j]
        return Spectra(self.frequencies_ghz, self.ports, *values)


@final
class VerdictLayout(Layout):
    """The fields of `Verdict`."""

    explained: bool
    warnings: list[str] = []
    evidence: dict[str, float] = dataset(float, default={})


class TruthLayout(Layout):
    """The volumes of the `Medium` that the data were simulated from."""

    permittivity: np.ndarray = _VOLUME
    conductivity: np.ndarray = _VOLUME
    relaxation: np.ndarray | None = optional(np.float32, "x", "y", "z", packed=True)


class ResultLayout(SceneLayout):
    """The file. `traces` or `spectra`, `verdict` and the error bars `sd` are the last iterate's."""

    kind = "result"
    newest = 3

    seed: int = 0
    versions: dict[str, str] = {}
    history: HistoryLayout | None = None
    meshes: dict[str, MeshLayout] = {}
    traces: TracesLayout | None = None
    spectra: SpectraLayout | None = None
    verdict: VerdictLayout | None = None
    sd: np.ndarray | None = optional(np.float32, "quantity", "node", packed=True)
    notes: list[str] = []
    truth: TruthLayout | None = None


def versions() -> dict[str, str]:
    """The version of everything that the numbers depend on, by its name."""
    packages = ("napari-microwave", "numpy", "scipy", "numba")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def require_iterates(result: Result) -> None:
    """Refuses a result that has no image."""
    require(
        result.iterates, "The result has no iterate yet. Let the reconstruction run for longer."
    )


def save_result(
    path: str | Path,
    result: Result,
    *,
    truth: Medium | None = None,
    credit: str = "",
    overwrite: bool = False,
) -> None:
    """Writes every iterate of a result. The `truth` is kept on the voxels of the image."""
    require_iterates(result)
    final, iterates = result.final, result.iterates
    by_mesh = (list(same) for _, same in groupby(iterates, lambda iterate: iterate.mesh))
    entries = {
        "seed": result.settings.seed,
        "versions": versions(),
        "history": {name: [getattr(each, name) for each in iterates] for name in HISTORY},
        "meshes": dict(enumerate(by_mesh)),
        "sd": final.nodal_sd,
        "notes": result.notes,
        "truth": truth and truth.resampled_to(final.scene),
    }
    entries |= scene_entries(final.scene, result.settings, credit)
    save(path, ResultLayout, vars(final) | entries, overwrite)


def result_file(path: str | Path) -> Path:
    """The result.h5 of a run's folder. Any other path is taken for such a file itself."""
    path = Path(path).expanduser()
    file = path / "result.h5" if path.is_dir() else path
    is_begun = (path / "unfinished").is_dir() and not file.exists()
    require(not is_begun, f"{path}: its run is unfinished, and has no image yet. Resume it.")
    return file


def load_result(path: str | Path) -> Result:
    """Reads the result.h5 of a run, of this release or an earlier one, or the run's folder."""
    file = load(path := result_file(path), ResultLayout, "truth")
    with naming_settings(path):
        scene = file.scene()[0]
        models = [model for mesh in file.meshes.values() for model in mesh.models()]
        *earlier, last = (
            Iterate(scene, *model, **dict(zip(HISTORY, row, strict=True)))
            for model, *row in zip(models, *vars(file.needed("history")).values(), strict=True)
        )
        verdict = file.verdict
        last = replace(
            last,
            nodal_sd=None if file.sd is None else file.sd.reshape(-1, Mesh(last.mesh.grid).size),
            traces=file.traces and Traces(**vars(file.traces)),
            spectra=file.spectra and file.spectra.spectra(),
            verdict=verdict and Verdict(verdict.explained, (*verdict.warnings,), verdict.evidence),
        )
        return Result(file.stored_settings(), (*earlier, last), tuple(file.notes))


def load_truth(path: str | Path) -> Medium | None:
    """The medium that a result's data were simulated from, if it was saved with it."""
    file = load(path := result_file(path), ResultLayout, "meshes", "traces")
    with naming_settings(path):
        if file.truth is None:
            return None
        scene, shape = file.scene()[0], file.truth.permittivity.shape
        require(shape == scene.voxels.shape, "its `truth` does not lie on its `voxels`.")
        return Medium(scene, **vars(file.truth))
