"""Opens a phantom, a measurement file or a result. It needs no window."""

from pathlib import Path
from typing import Any

from napari_microwave.gui.canvas.layers import IN_MM
from napari_microwave.gui.canvas.phantom_layers import LayerData, Measured, Opened, layer_data
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.io.hdf5 import kind_of
from napari_microwave.io.phantoms.loading import is_phantom_path, load_phantom
from napari_microwave.io.phantoms.samples import PREFIX, Progress
from napari_microwave.io.results.stored import load_result, load_truth
from napari_microwave.io.scans.loading import load_measurements
from napari_microwave.io.scans.native import (
    foreign_settings,
    load_credit,
    load_stored_settings,
)

HDF5_SUFFIXES = (".h5", ".hdf5")


def hdf5_file(source: str) -> Path | None:
    """The result or measurement file that a path means. A run's folder means its result."""
    path = Path(source)
    if path.is_dir():
        return path / "result.h5" if (path / "result.h5").is_file() else None
    return path if path.suffix.lower() in HDF5_SUFFIXES and not is_phantom_path(path) else None


def absolute(source: str) -> str:
    return source if source.startswith(PREFIX) else str(Path(source).expanduser().absolute())


def layers_of(source: str) -> list[LayerData]:
    """What a viewer without the workbench gets. Nothing is asked."""
    loaded = load(absolute(source), {}, None)
    return _result_layers(loaded) if isinstance(loaded, KeptRun) else [loaded]


def load(source: str, answers: dict[str, Any], progress: Progress | None) -> LayerData | KeptRun:
    path = hdf5_file(source)
    if path is None:
        # The whole exam is shown, so that the breast and the crop can be chosen on it.
        phantom = load_phantom(source, breast="whole", progress=progress, **answers)
        return layer_data(Opened.of(phantom, source, answers))
    if kind_of(path) == "measurements":
        settings = load_stored_settings(path) or foreign_settings(path)
        measurements = load_measurements(path, sampling_mm=settings.sampling_mm)
        return Measured(measurements, path, settings).layer_data(load_credit(path))
    result = load_result(path)
    name = path.parent.name if path.name == "result.h5" else path.stem
    return KeptRun(name, result, truth=load_truth(path), traces=result.final.traces)


def _result_layers(run: KeptRun) -> list[LayerData]:
    final = run.result.final
    style = {"scale": final.scene.voxels.spacing_mm, "colormap": "inferno", **IN_MM}
    volumes = {"Conductivity": final.conductivity(), "Permittivity": final.permittivity()}
    return [(v, {"name": name, **style}, "image") for name, v in volumes.items() if v is not None]
