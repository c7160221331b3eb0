"""Opens a file with the window alive, and asks what the file leaves open."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_microwave.errors import InputError
from napari_microwave.gui.canvas.phantom_layers import LayerData
from napari_microwave.gui.dock.dialogs import ask, wait_for
from napari_microwave.gui.opening import absolute, load
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.tasks import Task
from napari_microwave.io.phantoms.samples import PREFIX, SAMPLES
from napari_microwave.phantoms.tissues import AmbiguousLabels
from napari_microwave.settings import Settings

# The settings that a reader's message may ask for, with answers to suggest.
_QUESTIONS = {"voxel_mm": ("0.5 0.5 0.5", "1 1 1", "2 2 2"), "variable": ()}


def load_asking(source: str, parent: QWidget) -> LayerData | KeptRun:
    source = absolute(source)
    sample = SAMPLES.get(source.removeprefix(PREFIX))
    text = f"Opening {sample.title}\n\n{sample.credit}" if sample else f"Opening {source}"
    answers: dict[str, Any] = {}

    def work(task: Task) -> LayerData | KeptRun:
        return load(source, answers, partial(_tell, task))

    while True:
        try:
            return wait_for(parent, text, work)
        except InputError as error:
            answers |= _answer(error, answers, partial(ask, parent, str(error)))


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
