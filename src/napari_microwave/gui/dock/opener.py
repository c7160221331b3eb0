"""Opens a file with the window alive, and asks what the file leaves open."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_microwave.errors import InputError
from napari_microwave.gui.canvas.phantom_layers import LayerData, scan_layer
from napari_microwave.gui.dock.dialogs import ask, wait_for
from napari_microwave.gui.dock.scan_dialog import ScanDialog
from napari_microwave.gui.opening import absolute, is_scan, load, open_scan
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.tasks import Task
from napari_microwave.io.downloads import PREFIX, SAMPLES
from napari_microwave.io.scans.antenna_tables import NeedsAntennas
from napari_microwave.io.scans.assembly import Companions
from napari_microwave.io.scans.formats import format_of
from napari_microwave.io.scans.loading import find_companions
from napari_microwave.io.scans.published import NeedsPolarisation, scan_sample
from napari_microwave.model.phantoms.tissues import AmbiguousLabels
from napari_microwave.settings import Settings

# The settings that a reader's message may ask for, with answers to suggest.
_QUESTIONS = {"voxel_mm": ("0.5 0.5 0.5", "1 1 1", "2 2 2"), "variable": ()}
# The errors' own words name options of the command line.
_LACKING: dict[type, str] = {
    NeedsAntennas: "Choose the antenna table or a scanner: the scan does not place its antennas.",
    NeedsPolarisation: "Choose TM or TE.",
}


def load_asking(source: str, parent: QWidget) -> LayerData | KeptRun:
    source = absolute(source)
    if is_scan(source):
        return _scan_asking(source, parent)
    answers: dict[str, Any] = {}

    def work(task: Task) -> LayerData | KeptRun:
        return load(source, answers, partial(_tell, task))

    while True:
        try:
            return wait_for(parent, _waiting_text(source), work)
        except InputError as error:
            answers |= _answer(error, answers, partial(ask, parent, str(error)))


def _scan_asking(source: str, parent: QWidget) -> LayerData:
    """Files that hold all that they need open at once. For others, one dialog asks for the rest."""
    name, found = Path(source).name, find_companions(source)

    def attempt(companions: Companions, answers: dict[str, Any]) -> LayerData:
        def work(task: Task) -> LayerData:
            return scan_layer(open_scan(source, companions, answers, partial(_tell, task)))

        return wait_for(parent, _waiting_text(source), work)

    polarised, known = False, format_of(Path(source))
    if scan_sample(source) or known is None or known.knows_liquid:
        try:
            return attempt(found, {})
        except NeedsPolarisation:
            polarised = True
    dialog, problem = ScanDialog(parent, name, found, polarised), ""
    try:
        while True:
            try:
                return attempt(*dialog.answers(problem))
            except InputError as error:
                problem = _LACKING.get(type(error), str(error))
    finally:
        dialog.deleteLater()


def _waiting_text(source: str) -> str:
    sample = SAMPLES.get(source.removeprefix(PREFIX)) or scan_sample(source)
    return f"Opening {sample.title}\n\n{sample.credit}" if sample else f"Opening {source}"


def _answer(error: InputError, given: dict[str, Any], ask: Callable[..., str]) -> dict[str, Any]:
    """Asks for the setting that an error wants. Raises the error if it wants none."""
    if isinstance(error, AmbiguousLabels) and "labels" not in given:
        return {"labels": ask(error.candidates)}
    for key, suggestions in _QUESTIONS.items():
        if f"Set `{key}`" in str(error) and key not in given:
            return {key: getattr(Settings().changed(**{key: ask(suggestions)}), key)}
    raise error


def _tell(task: Task, received: int, total: int) -> None:
    task.sleep(0)
    task.report((received, total))
