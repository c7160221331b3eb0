"""Opens a phantom, a measurement file or a result. It needs no window."""

from functools import partial
from pathlib import Path
from typing import Any

from napari_microwave.gui.canvas.layers import IN_MM, WRITER
from napari_microwave.gui.canvas.phantom_layers import LayerData, Opened, layer_data, scan_layer
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.saving import write_volume
from napari_microwave.gui.work.subjects import Measured
from napari_microwave.io.downloads import PREFIX, Progress
from napari_microwave.io.phantoms.formats import HDF5_SUFFIXES
from napari_microwave.io.phantoms.loading import is_phantom_path, load_phantom
from napari_microwave.io.results.stored import load_result, load_truth
from napari_microwave.io.scans.assembly import Companions
from napari_microwave.io.scans.loading import MeasurementFile, find_companions, is_scan_path


def result_file(source: str) -> Path | None:
    """The result that a path may mean. A run's folder means its result."""
    path = Path(source)
    if path.is_dir():
        return path / "result.h5" if (path / "result.h5").is_file() else None
    other = is_phantom_path(path) or is_scan_path(path)
    return path if path.suffix.lower() in HDF5_SUFFIXES and not other else None


def is_scan(source: str) -> bool:
    return is_scan_path(source) and not result_file(source)


def absolute(source: str) -> str:
    return source if source.startswith(PREFIX) else str(Path(source).expanduser().absolute())


def without_companions(sources: list[str]) -> list[str]:
    """A scan that is dropped with its empty scan and its antenna table opens once."""
    found = [find_companions(source) for source in sources if is_scan(source)]
    taken = {path for each in found for path in (each.empty, each.antennas)}
    return [source for source in sources if Path(absolute(source)) not in taken]


def layers_of(source: str) -> list[LayerData]:
    """What a viewer without the workbench gets. Nothing is asked."""
    source = absolute(source)
    if is_scan(source):
        return [scan_layer(open_scan(source, find_companions(source), {}))]
    loaded = load(source, {}, None)
    return _result_layers(loaded) if isinstance(loaded, KeptRun) else [loaded]


def open_scan(
    source: str | Path,
    companions: Companions,
    answers: dict[str, Any],
    progress: Progress | None = None,
) -> Measured:
    """`answers` are settings, and perhaps a probe's table as `liquid`."""
    file = MeasurementFile.open(
        source,
        empty=companions.empty,
        antennas=companions.antennas,
        polarisation=answers.get("polarisation"),
        scanner=answers.get("scanner"),
        known=companions.known,
        known_object=companions.known_object,
        progress=progress,
    )
    settings = file.defaults.changed(**{k: v for k, v in answers.items() if k != "liquid"})
    if "liquid" in answers:
        file, settings = file.in_liquid(answers["liquid"], settings, noted=True)
    return Measured(str(source), file, companions, file.suiting(settings, answers))


def load(source: str, answers: dict[str, Any], progress: Progress | None) -> LayerData | KeptRun:
    """A phantom, or a result."""
    path = result_file(source)
    if path is None:
        # The whole exam is shown, so that the breast and the crop can be chosen on it.
        phantom = load_phantom(source, breast="whole", progress=progress, **answers)
        return layer_data(Opened.of(phantom, source, answers))
    return reopened(path)


def reopened(path: Path) -> KeptRun:
    name = path.parent.name if path.name == "result.h5" else path.stem
    run = KeptRun.reopened(name, load_result(path), load_truth(path))
    run.file, run.input_name = path, "a saved result"
    return run


def _result_layers(run: KeptRun) -> list[LayerData]:
    final = run.result.final
    voxels = final.scene.voxels
    style = {"scale": voxels.spacing_mm, "translate": run.placement.origin_mm, **IN_MM}
    volumes = {"Conductivity": final.conductivity(), "Permittivity": final.permittivity()}
    warning = " (not to be trusted)" if run.result.explained is False else ""
    layers: list[LayerData] = []
    for name, values in volumes.items():
        if values is not None:
            metadata = {WRITER: partial(write_volume, values, voxels)}
            own = {"name": name + warning, "colormap": "inferno", "metadata": metadata}
            layers.append((values, own | style, "image"))
    return layers
