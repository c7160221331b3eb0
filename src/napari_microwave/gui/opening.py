"""Opens a phantom, a measurement file or a result, with or without a window."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_microwave.errors import InputError
from napari_microwave.gui.canvas.layers import IN_MM
from napari_microwave.gui.canvas.phantom_layers import LayerData, Measured, Opened, layer_data
from napari_microwave.gui.dock.dialogs import ask, wait_for
from napari_microwave.gui.work.runs import Run
from napari_microwave.gui.work.tasks import Task
from napari_microwave.io.hdf5 import kind_of
from napari_microwave.io.phantoms.loading import load_phantom
from napari_microwave.io.phantoms.samples import PREFIX, SAMPLES, Progress
from napari_microwave.io.results.stored import load_result, load_truth
from napari_microwave.io.scans.native import (
    foreign_settings,
    load_credit,
    load_measurements,
    load_stored_settings,
)
from napari_microwave.phantoms.tissues import AmbiguousLabels
from napari_microwave.settings import Settings

if TYPE_CHECKING:
    from napari_microwave.gui.dock.workbench import Workbench

HDF5_SUFFIXES = (".h5", ".hdf5")
# The settings that a reader's message may ask for, with answers to suggest.
_QUESTIONS = {"voxel_mm": ("0.5 0.5 0.5", "1 1 1", "2 2 2"), "variable": ()}


def hdf5_file(source: str) -> Path | None:
    """The result or measurement file that a path means. A run's folder means its result."""
    path = Path(source)
    if path.is_dir():
        return path / "result.h5" if (path / "result.h5").is_file() else None
    return path if path.suffix.lower() in HDF5_SUFFIXES else None


def open_source(source: str, workbench: "Workbench | None" = None) -> list[LayerData]:
    """The layers to add. With a workbench, the window stays alive, the user is asked what the
    file leaves open, and a result goes to the workbench, which draws its layers."""
    if not source.startswith(PREFIX):
        source = str(Path(source).expanduser().absolute())
    if workbench is None:
        loaded = _load(source, {}, None)
        return _result_layers(loaded) if isinstance(loaded, Run) else [loaded]
    loaded = _load_asking(source, workbench)
    if isinstance(loaded, Run):
        workbench.form.settings = loaded.settings
        workbench.add_run(loaded)
        return []
    return [loaded]


def _load_asking(source: str, workbench: "Workbench") -> LayerData | Run:
    sample = SAMPLES.get(source.removeprefix(PREFIX))
    text = f"Opening {sample.title}\n\n{sample.credit}" if sample else f"Opening {source}"
    answers: dict[str, Any] = {}

    def work(task: Task) -> LayerData | Run:
        return _load(source, answers, partial(_tell, task))

    while True:
        try:
            return wait_for(workbench, text, work)
        except InputError as error:
            answers |= _answer(error, answers, partial(ask, workbench, str(error)))


def _answer(error: InputError, given: dict[str, Any], ask: Callable[..., str]) -> dict[str, Any]:
    """Asks for the setting that an error wants. Raises the error if it wants none."""
    if isinstance(error, AmbiguousLabels) and "labels" not in given:
        return {"labels": ask(error.candidates)}
    for key, suggestions in _QUESTIONS.items():
        if f"Set `{key}`" in str(error) and key not in given:
            answer: Any = ask(suggestions)
            if key == "voxel_mm":
                lengths = answer.replace(",", " ").split()
                answer = lengths * 3 if len(lengths) == 1 else lengths
            return {key: getattr(Settings().changed(**{key: answer}), key)}
    raise error


def _tell(task: Task, received: int, total: int) -> None:
    task.sleep(0)
    task.report((received, total))


def _load(source: str, answers: dict[str, Any], progress: Progress | None) -> LayerData | Run:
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
    return Run(name, result, truth=load_truth(path), traces=result.final.traces)


def _result_layers(run: Run) -> list[LayerData]:
    final = run.result.final
    style = {"scale": final.scene.voxels.spacing_mm, "colormap": "inferno", **IN_MM}
    volumes = {"Conductivity": final.conductivity(), "Permittivity": final.permittivity()}
    return [(v, {"name": name, **style}, "image") for name, v in volumes.items() if v is not None]
