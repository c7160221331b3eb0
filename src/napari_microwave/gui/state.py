"""The window's one state, and the loop that keeps the views in step with it."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

from psygnal import SignalGroupDescriptor
from qtpy.QtCore import QObject, QTimer

from napari_microwave.gui.geometry import Points
from napari_microwave.gui.inputs import SCAN, ScanFile
from napari_microwave.gui.pictures.panels import Look, Panel, Picture, Volume
from napari_microwave.gui.pictures.result import ResultPicture
from napari_microwave.gui.pictures.setup import RadarPicture, SetupPicture
from napari_microwave.gui.runs import Activity, EmptyCheck, KeptRun
from napari_microwave.gui.tasks import Worker
from napari_microwave.model.phantoms.tissues import Tissue, tissue_values
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Scan

_TURN_SECONDS, _LONG_TURN_SECONDS = 0.01, 0.03
_PAINT_MS = 15  # a pause in which Qt paints the window


@dataclass(eq=False)
class State(Look):
    """All that the dock and the canvas show. It outlives the dock, and ends with the window.

    Setting a field to another value emits the event of its name. So a value is replaced, and never
    changed in place. Only a `KeptRun` changes by itself, and then `touch` says so.
    """

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor()

    # What is to be imaged, and how.
    layer: Any = None
    typed: dict[str, Any] = field(default_factory=lambda: dict(Settings.from_preset()))
    cells: dict[tuple[str, int], str] = field(default_factory=dict)  # a tissue's ε (0) or σ (1)
    setup: SetupPicture | None = None
    refusal: Exception | None = None  # why there is no newer set-up
    obstacle: str = ""  # why Run is off; any edit lifts it, until its preview says otherwise
    radar: RadarPicture | None = None
    empty_check: EmptyCheck | None = None

    # The runs, and which is on show.
    runs: tuple[KeptRun, ...] = ()
    started: int = 0  # counts them, for their names
    run: KeptRun | None = None  # None for the set-up
    number: int | None = None  # of its iterate; None follows the newest
    beside: KeptRun | None = None
    earlier: KeptRun | None = None
    result: ResultPicture | None = None  # of those four, once it is made

    # What the solver does, and what the dock says.
    busy: bool = False
    on_hold: bool = False  # the user has paused it
    running: KeptRun | None = None
    activity: Activity | None = None
    writing: str = ""  # the name of a file, while it is written
    message: str = ""
    error: Exception | None = None
    tab: str = "Plots"

    # The canvas as it was last drawn, and the mouse on it.
    view: Any = None  # a `Viewpoint`, while there is a picture
    banner: str = ""
    panels: tuple[Panel, ...] = ()
    volumes: tuple[Volume, ...] = ()
    tool: str = ""  # "line" or "spread", until the next click or drag
    line: tuple[float, ...] = ()  # the profile's start and end: x, y, z, x, y, z
    line_role: str = ""  # of the image that it was drawn on

    def update(self, **changes: Any) -> None:
        """Sets several fields."""
        for name, value in changes.items():
            setattr(self, name, value)

    def setter(self, name: str) -> Callable[[Any], None]:
        """A function that sets one field."""
        return partial(setattr, self, name)

    def set_line(self, ends_mm: Points) -> None:
        """The profile's line is rounded, so that its entries state it exactly."""
        self.line = tuple((ends_mm.round(1) + 0.0).ravel().tolist())

    def touch(self) -> None:
        """Announces that a run has changed, as by a new iterate or a new name."""
        self.events.runs.emit(self.runs)

    def fill(self, settings: Settings, kept: Iterable[str] = ()) -> None:
        """Puts settings into the form, but for the `kept` keys.

        A tissue's ε and σ go into `cells`. A dispersion curve has none, and holds until its
        tissue's cells are filled.
        """
        rows = settings.tissues.items()
        self.cells = {(key, n): str(row[n]) for key, row in rows if len(row) == 2 for n in (0, 1)}
        curves = {"tissues": {key: row for key, row in rows if len(row) > 2}}
        self.typed = dict(settings) | curves | {key: self.typed[key] for key in kept}

    @property
    def settings(self) -> Settings:
        """Those of the form. It raises `SettingError` while a field is wrong."""
        plain = Settings.from_preset(**self.typed)
        typed = {cell: text.replace(",", ".") for cell, text in self.cells.items() if text.strip()}
        cells = blank_cells(plain) | typed
        rows = {key: (cells[key, 0], cells[key, 1]) for key, _ in typed}
        return plain.changed(tissues=plain.tissues | rows)

    @property
    def picture(self) -> Picture | None:
        """What the canvas is to show."""
        return self.result or self.radar or self.setup

    @property
    def shown_number(self) -> int:
        """That of the iterate to show. A change is always the newest one's."""
        newest = max(len(self.run.iterates) - 1, 0) if self.run else 0
        return newest if self.number is None or self.earlier else self.number

    @property
    def measured(self) -> ScanFile | None:
        """The measurement file that the chosen layer stands for, if it is no phantom."""
        return self.layer and self.layer.metadata.get(SCAN)

    @property
    def scan(self) -> Scan | None:
        """Its spectra, unless it holds the traces of plane waves."""
        return self.measured.file.scan if self.measured else None

    @property
    def feeds_mm(self) -> Points | None:
        """(port, axis), if the set-up has a scanner."""
        setup = self.setup
        fed = setup and setup.transform.scene.scanner and setup.antennas
        return fed.positions_mm if fed else None

    @property
    def others(self) -> list[KeptRun]:
        """The runs that the one on show can be compared with."""
        drawn = [run for run in self.runs if run.iterates]
        return [run for run in drawn if run is not self.run and self.run in drawn]

    @property
    def alike(self) -> list[KeptRun]:
        """Those of them that have the same voxels, and can stand beside it as they are."""
        return [run for run in self.others if run.has_voxels_of(self.run)]


def blank_cells(settings: Settings) -> dict[tuple[str, int], Any]:
    """What each cell of the tissue table stands for while it is blank."""
    table, frequency = settings.tissue_table, settings.frequency_ghz
    return {
        (tissue.key, n): f"{value:.3g}"
        for tissue in list(Tissue)[1:]
        for n, value in enumerate(tissue_values(tissue, frequency, table))
    }


class Loop(QObject):
    """Calls the views' listeners, and owns every connection, timer and worker of one dock.

    A listener that `follow`s the state is called a moment after a change, and once for several. So
    it never sees half of an action. Long work on the layers is done `gradually`, in turns of a few
    milliseconds, so that no control holds the window.
    """

    def __init__(self, state: State, parent: Any) -> None:
        super().__init__(parent)
        self.state, self.closing = state, ExitStack()
        self.stepping = False  # a step of gradual work is under way
        self.spent_seconds = 0.0
        self._due: dict[Callable[[], object], None] = {}
        self._gradual: deque[Any] = deque()
        self._turns = self.timer(self._take_turn)

    def listen(self, listener: Callable[..., object], *events: Any, **options: Any) -> None:
        """Connects to events of napari or of the state, until the dock closes."""
        for event in events:
            event.connect(listener, **options)
            self.closing.callback(event.disconnect, listener)

    def follow(self, listener: Callable[[], object], *names: str) -> None:
        """Calls it soon, and after each change of these fields. With no name it follows all."""
        events: Any = [self.state.events[name] for name in names] or [self.state.events]
        self.listen(lambda: self.soon(listener), *events)
        self.soon(listener)

    def soon(self, listener: Callable[[], object]) -> None:
        """Calls it once, in the next turn."""
        self._due[listener] = None
        self._wake()

    def gradually(self, steps: Iterable[None]) -> None:
        """Goes through a generator, after those that were given before it."""
        self._gradual.append(steps)
        self._wake()

    def timer(self, listener: Callable[[], object]) -> QTimer:
        """A timer that calls it once for each start."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.timeout.connect(listener)
        return timer

    def worker(self, **undone: Any) -> Worker:
        """A worker whose error goes to the state, where it also sets the `undone` fields."""
        return Worker(self, lambda error: self.state.update(error=error, **undone))

    def close(self) -> None:
        """Ends it all, but finishes a layer that is half made."""
        if self._gradual and self._gradual[0].gi_suspended:
            list(self._gradual[0])
        self.closing.close()
        for timer in self.findChildren(QTimer):
            timer.cancel() if isinstance(timer, Worker) else timer.stop()
            timer.blockSignals(True)

    def _wake(self) -> None:
        if not self._turns.isActive():
            self._turns.start(1)

    def _take_turn(self) -> None:
        began, ended = time.perf_counter(), False
        self._wake()  # the others go on even if a listener fails
        while (self._due or self._gradual) and not ended:
            if self._due:
                del self._due[listener := next(iter(self._due))]
                listener()
            else:
                self.stepping = True
                try:
                    ended = next(self._gradual[0], True)
                finally:
                    self.stepping = False
                if ended:
                    self._gradual.popleft()
            if time.perf_counter() - began > _TURN_SECONDS:
                break
        self.spent_seconds += (seconds := time.perf_counter() - began)
        if not (self._due or self._gradual):
            self._turns.stop()
        elif ended or seconds > _LONG_TURN_SECONDS:
            self._turns.start(_PAINT_MS)
