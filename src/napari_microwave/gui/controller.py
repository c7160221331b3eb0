"""The actions of the window. Each changes the state, at once or when its task has ended."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QObject

from napari_microwave.errors import Cancelled, InputError, SettingError
from napari_microwave.gui.canvas.canvas import Canvas
from napari_microwave.gui.geometry import Points
from napari_microwave.gui.inputs import SCAN, can_be_imaged, input_of, is_ours
from napari_microwave.gui.pictures.panels import Probe
from napari_microwave.gui.pictures.result import ChangePicture, ResultPicture
from napari_microwave.gui.pictures.setup import RadarPicture, SetupPicture, set_up
from napari_microwave.gui.runs import (
    Activity,
    KeptRun,
    WaveFrame,
    check_empty,
    play_wave,
    position,
    unique_name,
)
from napari_microwave.gui.state import Loop, State
from napari_microwave.gui.tasks import Work, Worker
from napari_microwave.results import Result
from napari_microwave.runs.choices import LIQUID
from napari_microwave.runs.record import COMPUTER_SETTINGS
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.settings.model import PhantomSettings
from napari_microwave.survey.plane_waves import AXES

NO_PHANTOM = "Drop a phantom or a scan here, or choose one under Files."
_EDITS = ("data", "paint", "scale", "translate", "affine")  # of a layer
_TYPING_MS = 250  # a preview waits so long for the next key or stroke
# A live iterate is followed by a rest of so many times its cost, to leave the cores to the solver.
_REST_OVER_COST, _REST_SECONDS = 8, (0.5, 5)


class Controller:
    """Holds the state, and all that the user can do to it.

    It also keeps the two pictures up to date in threads: the set-up follows the form and the layer,
    and the result follows the run and the iterate that are chosen. The solver does one job at a
    time: a run, a wave, a radar image, the check of an empty scan, or a point spread.
    """

    def __init__(self, viewer: ViewerModel, state: State, parent: QObject) -> None:
        self.viewer, self.state = viewer, state
        self.loop = loop = Loop(state, parent)
        self.canvas = Canvas(viewer, loop)
        self.job = Worker(loop, lambda error: self._end(error=error))
        self._previewer = Worker(loop, self._refuse)
        self._imager, self._replayer = loop.worker(earlier=None), loop.worker()
        self._typing, self._resting = loop.timer(self._preview), loop.timer(self._make_result)
        # On the monotonic clock. A pause turns `_began` into minus the seconds so far, and back.
        self._began = self._rested = 0.0
        self._slid: tuple[str, ...] = ()  # a ring's slice, as the viewer's slider last set it
        loop.follow(self._expect_preview, "layer", "typed", "cells")
        loop.follow(self._expect_result, "run", "number", "beside", "earlier", "runs")
        loop.follow(self._follow_slice, "panels")
        loop.listen(self._on_layers, viewer.layers.events)
        loop.closing.callback(self.cancel)
        self._choose_any()

    def attempt(self, action: Callable[[], Any]) -> Any:
        """Does what the user asked for. If it is refused, the dock says why, and this is None."""
        self.state.error = None
        try:
            return action()
        except Cancelled:
            pass
        except InputError as error:
            self.state.error = error

    # What is to be imaged, and how.

    def change(self, **values: Any) -> None:
        """Sets fields of the form. A scanner needs its preset, as on the command line."""
        state = self.state
        preset = "scanner" if values.get("scanner") else values.get("preset", state.typed["preset"])
        if preset != state.typed["preset"]:
            self._take_preset(Settings.from_preset(preset))
        state.typed = state.typed | values | {"preset": preset}
        self.edited()

    def change_tissue(self, cell: tuple[str, int], text: str) -> None:
        """Sets a tissue's ε or σ, or leaves it blank."""
        self.state.cells = self.state.cells | {cell: text}
        self.edited()

    def fill(self, settings: Settings) -> None:
        """Sets the whole form."""
        self.state.fill(settings)
        self.edited()

    def toggle_port(self, port: int) -> None:
        """Leaves a port out, or takes it in again."""
        with suppress(SettingError):  # the form shows it already
            self.change(ports_off=tuple(sorted({*self.state.settings.ports_off} ^ {port})))

    def edited(self) -> None:
        """Returns to the set-up, and drops what belongs to the old one. A run carries on."""
        self.state.update(error=None, radar=None, empty_check=None)
        if not self.state.running:
            self.cancel()
            self.select(None)

    def choose(self, layer: Any) -> None:
        """The layer to image. A measurement file brings its settings."""
        state = self.state
        self._take(layer)
        if state.measured:
            state.fill(state.measured.file.settings)
        if layer is not None:
            self.edited()
        if state.scan and not state.running:
            state.tab = "Scan"

    def checked_input(self) -> tuple[Any, Settings]:
        """The input and the settings of a job. It raises `InputError` if either is lacking."""
        settings = self.state.settings
        require(self.state.layer, f"There is no phantom. {NO_PHANTOM}")
        return input_of(self.state.layer, settings), settings

    def _take_preset(self, preset: Settings) -> None:
        """It leaves what describes the input and the machine, and a typed noise or ω."""
        state = self.state
        typed = [key for key in ("noise", "omega") if isinstance(state.typed[key], str)]
        kept = [*PhantomSettings.model_fields, *COMPUTER_SETTINGS, *typed]
        kept += [*LIQUID, "polarisation"] if state.scan else []
        state.fill(preset, kept + ["scanner"] * bool(state.scan or preset.preset == "scanner"))
        if typed:
            own = " and ".join(f"`{key}` {getattr(preset, key):g}" for key in typed)
            state.message = f"What you typed is kept. The preset has {own}."

    def _take(self, layer: Any) -> None:
        state = self.state
        if layer is not state.layer:
            state.update(layer=layer, setup=None, refusal=None, radar=None, empty_check=None)
            if self._slid:  # another phantom has other slices
                self._slid = ()
                state.typed = state.typed | {"slice_axis": "z", "slice_index": None}

    def _on_layers(self, event: Any) -> None:
        """The list passes on its layers' events too. What our reader opens is chosen at once."""
        if event.type == "inserted" and is_ours(event.value):
            self.choose(event.value)
        elif event.type in ("inserted", "removed"):
            self._choose_any()
        elif event.type in _EDITS and self.state.layer in event.sources:
            self.edited()
            self._expect_preview()

    def _choose_any(self) -> None:
        """If none is chosen: the topmost of ours, or else any that can be imaged."""
        state, layers = self.state, [*filter(can_be_imaged, self.viewer.layers)]
        if state.layer not in layers and (state.layer or not state.run):
            self.choose(max(layers[::-1], key=is_ours, default=None))

    def _expect_preview(self) -> None:
        self.state.obstacle = ""
        self._previewer.cancel()
        self._typing.start(_TYPING_MS)

    def _preview(self) -> None:
        layer = self.state.layer
        try:
            settings = self.state.settings
        except InputError as error:
            self._refuse(error)
            return
        if layer is None:
            self.state.update(setup=None, refusal=None)
            return
        work = partial(set_up, layer, input_of(layer, settings), settings)
        self._previewer.submit(work, self._show_setup, self._show_setup)

    def _show_setup(self, setup: SetupPicture) -> None:
        self.state.update(setup=setup, refusal=None, obstacle=setup.obstacle)

    def _refuse(self, error: Exception) -> None:
        self.state.update(refusal=error, obstacle=str(error))

    def _follow_slice(self) -> None:
        """A ring images the slice on show. One that is typed holds until the canvas turns to it."""
        state, view = self.state, self.state.view
        typed = state.typed["slice_axis"], str(state.typed["slice_index"])
        awaited = typed != self._slid and (self._typing.isActive() or self._previewer.isActive())
        crop = state.picture.crop_mm if state.picture and view else None
        if crop is not None and not (awaited or self.canvas.outdated):
            steps = (np.clip(view.position_mm, *crop) - crop[0]) / view.spacing_mm
            if (shown := (AXES[view.normal], str(round(steps[view.normal])))) != typed:
                self._slid = shown
                self.change(slice_axis=shown[0], slice_index=shown[1])

    # The runs.

    def select(self, run: KeptRun | None) -> None:
        """Shows a run with its own layer and settings, or else the set-up."""
        state = self.state
        if run is state.run:
            return
        self._imager.cancel()
        if not state.running:  # any other job belongs to what was on show
            self.cancel()
        state.update(run=run, number=None, spread=None)
        state.beside = state.beside if state.beside in state.alike else None
        state.earlier = state.earlier if state.earlier in state.others else None
        if not (run and run.iterates):
            state.result = None
        if not state.busy:
            state.message = run.outcome if run else ""
        if run is None:
            self._choose_any()
        elif run is not state.running:
            self._take(run.layer if run.layer in [*self.viewer.layers] else None)
            state.fill(run.settings, COMPUTER_SETTINGS)

    def keep(self, run: KeptRun) -> KeptRun:
        """Adds it to the list."""
        run.name = unique_name(run.name, self.state.runs)
        self.state.runs += (run,)
        return run

    def close_run(self) -> None:
        """Forgets the run on show, with its layers."""
        state, run = self.state, self.state.run
        if run is state.running:
            self.cancel()
        self.select(None)
        state.runs = tuple(other for other in state.runs if other is not run)
        self.canvas.untidy = True

    def pick(self, found: tuple[int, int] | None) -> None:
        """Plots a receiver or a channel, by its place in the data and its row in their panel."""
        state = self.state
        if found and state.result:
            state.update(probe=Probe(state.probe.moment, *found), tab="Plots")
        elif found and state.scan:
            state.update(channel=tuple(state.scan.ports[found[0]].tolist()), tab="Scan")

    def arm(self, tool: str) -> None:
        """Takes up a tool for the mouse, or puts it down again."""
        self.state.tool = "" if self.state.tool == tool else tool

    def _expect_result(self) -> None:
        """At once, but for a live iterate on the same mesh, which waits for the rest to end."""
        state, shown, wait = self.state, self.state.result, 0.0
        if shown and shown.run is state.run is state.running and state.number is None:
            same_mesh = shown.iterate.level == shown.run.result.final.level
            wait = max(self._rested - time.monotonic(), 0) * same_mesh
        self._replayer.cancel()
        self._resting.start(round(1000 * wait))

    def _make_result(self) -> None:
        state, run = self.state, self.state.run
        if self._imager.isActive():  # a slider that keeps moving still shows some iterates
            self._resting.start(25)
        elif run and run.iterates:
            kind = ChangePicture if state.earlier else ResultPicture
            given = run, state.shown_number, state.earlier or state.beside
            self._imager.submit(lambda _: kind(*given), self._show_result)

    def _show_result(self, result: ResultPicture) -> None:
        """Missing traces are solved, unless its run needs the cores."""
        state, loop, run = self.state, self.loop, result.run
        rest = np.clip(_REST_OVER_COST * (result.seconds + loop.spent_seconds), *_REST_SECONDS)
        new = not (state.result and state.result.run is run)
        self._rested = time.monotonic() + rest
        loop.spent_seconds = -np.inf if new else 0  # making the layers is paid for once
        if result.data and new:
            state.probe = result.data.first_probe
        state.result = result
        free = run is not state.running and not self._resting.isActive()
        if free and run.can_replay(result.number):
            self._replayer.submit(partial(run.replay, result.number), lambda _: state.touch())

    # The solver's jobs.

    def run(self, folder: Path | None = None) -> None:
        """Starts a new run, in place of any that is under way."""
        state = self.state
        given, settings = self.checked_input()
        self.cancel()
        state.runs = tuple(run for run in state.runs if run.iterates)
        # Raw data and a journal can take gigabytes, so only the last two runs keep theirs.
        for run in state.runs[:-1]:
            if run.truth:
                run.measurements, run.journal = None, {}
        state.started += 1
        name, command = f"Run {state.started}", given.command(settings)
        run = self.keep(KeptRun(name, Result(settings), state.layer, given, command, folder))
        self._start(run.advance, run)
        self.select(run)
        state.tab = "Plots"

    def pause_or_resume(self) -> None:
        """Holds the job or lets it go on. Without one, it takes up the run on show."""
        state = self.state
        if state.busy:
            state.on_hold = self.job.task.paused = not state.on_hold
            self._began += -time.monotonic() if state.on_hold else time.monotonic()
        elif state.run:
            self._start(state.run.advance, state.run)

    def cancel(self) -> None:
        """Ends the job. A run keeps its iterates."""
        if self.state.busy:
            self.job.cancel()
            self._end()

    def play_wave(self) -> None:
        """Plays the field of the sending port, or else of a plane wave."""
        state, port = self.state, None
        given, settings = self.checked_input()
        normal = state.view.normal if state.view else 2
        self.select(None)
        if state.feeds_mm is None:
            # A front that is parallel to the slice would only flash through it.
            name = min(settings.views, key=lambda name: name[1] == AXES[normal])
            settings = settings.changed(views=[name])
        else:
            port, state.tab, state.radar = state.channel[0], "Scan", None
            self.canvas.turn_to(normal, state.feeds_mm[port - 1, normal])
        self._start(partial(play_wave, given, settings, port))

    def beamform(self) -> None:
        """Makes the radar image of the scan."""
        given, settings = self.checked_input()
        self.select(None)
        self._start(lambda _: RadarPicture(given.file, settings), into="radar")
        self._hear("Focusing the echoes")

    def check_empty(self) -> None:
        """Compares the empty scan with the model of its scanner."""
        self._start(partial(check_empty, *self.checked_input()), into="empty_check")

    def image_point(self, point_mm: Points | None) -> None:
        """Shows the point spread at a place of the image, or removes it."""
        state = self.state
        if point_mm is None or state.result is None:
            state.spread = None
        elif state.running:
            state.error = InputError("The point spread needs the solver. Wait for the run to end.")
        else:
            scans = [layer.metadata[SCAN] for layer in self.viewer.layers if SCAN in layer.metadata]
            work = partial(state.result.run.spread_at, point_mm, scans[-1] if scans else None)
            self._start(work, into="spread")

    def _start(self, work: Work, run: KeptRun | None = None, into: str = "") -> None:
        """What `work` returns goes `into` that field of the state."""
        self.cancel()
        self.state.update(busy=True, running=run, error=None)
        self._hear("Starting")
        self.job.submit(work, lambda made: self._end(**{into: made} if into else {}), self._hear)

    def _hear(self, report: Any) -> None:
        """An activity or its text, a wave's frame, or an iterate."""
        state = self.state
        if isinstance(report, str):
            report = Activity(report)
        if isinstance(report, Activity):
            state.update(activity=report, message="")
            self._began = 0 if state.on_hold else time.monotonic()
        elif isinstance(report, WaveFrame):
            state.update(wave=report, activity=None)
        else:
            share, seconds = report.progress, time.monotonic() * (not state.on_hold) - self._began
            left = seconds * (1 - share) / share if 0.02 < share < 1 else None
            state.update(activity=Activity(position(report), share, left), message="")
            state.touch()

    def _end(self, **changes: Any) -> None:
        state, run = self.state, self.state.running
        state.update(busy=False, on_hold=False, running=None, wave=None, activity=None, **changes)
        state.message = run.outcome if run else getattr(changes.get("spread"), "message", "")
        if run:
            state.touch()
