"""A run in a folder, which survives being cancelled, killed, or stopped by a full disk.

with Run(folder, medium, settings) as run:
    for iterate in run.iterates():
        ...
"""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self

import filelock

from napari_microwave.errors import Cancelled, InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.results.outputs import refuse_earlier_outputs, write_outputs
from napari_microwave.io.scans.native import read_measurements
from napari_microwave.io.scans.saving import save_measurements
from napari_microwave.io.settings_files import settings_toml
from napari_microwave.io.writing import PARTIAL_PREFIX, AlreadyExists, write_text, writing
from napari_microwave.model.medium import Medium
from napari_microwave.results import Result
from napari_microwave.runs.computing import reconstruct, simulate
from napari_microwave.runs.digests import digest
from napari_microwave.runs.effects import Effects
from napari_microwave.runs.journal import DiskJournal, has_records
from napari_microwave.runs.record import Record, kept_from_earlier
from napari_microwave.settings import Settings, objects
from napari_microwave.settings.scenes import in_scanner
from napari_microwave.survey.arrays_for import ArrayLayout
from napari_microwave.survey.measurements import Measurements

WORKING_FOLDER = "unfinished"
# Only earlier releases wrote used.txt.
_WORKING_FILES = ("run.json", "settings.toml", "used.txt", "measurements.h5", "journal.bin")
_STARTS_AGAIN = (
    "An earlier release began this run. Its solver or its bounds have changed, so the run "
    "starts again."
)


def is_unfinished(folder: str | Path) -> bool:
    return (Path(folder).expanduser() / WORKING_FOLDER / "run.json").is_file()


def discard_working_files(folder: Path) -> None:
    working = folder / WORKING_FOLDER
    with suppress(OSError):
        for name in (*_WORKING_FILES, "lock"):
            (working / name).unlink(missing_ok=True)
        working.rmdir()


class Run:
    """A reconstruction that keeps its files in `folder`. A medium is simulated first.

    The same run, if it is unfinished there, is resumed. Any other run or result there raises
    `InputError`, unless `overwrite` is set. The sentences in `notes` are added to the result's
    warnings. The command line uses `effects` to warn of settings that had no effect.
    """

    def __init__(
        self,
        folder: str | Path,
        source: Medium | Measurements,
        settings: Settings,
        *,
        credit: str = "",
        notes: Iterable[str] = (),
        effects: Effects | None = None,
        overwrite: bool = False,
    ) -> None:
        self.folder = Path(folder).expanduser()
        self.truth = source if isinstance(source, Medium) else None
        self._working = self.folder / WORKING_FOLDER
        settings = in_scanner(settings, source.scene.scanner)
        begun, upgrade_notes = self._as_begun(source, settings, overwrite)
        self.restarted = self._is_outdated(source, begun)
        if self.restarted:
            upgrade_notes = [_STARTS_AGAIN]  # and with today's presets, which suit today's solver
        else:
            settings = begun
        self.result = Result(settings, notes=(*notes, *upgrade_notes))
        self._notes, self._effects = self.result.notes, effects
        self.summary: dict[str, Any] | None = None  # once outputs are written
        self._measurements = source if isinstance(source, Measurements) else None
        self._credit, self._record = credit, Record.of(source, settings)
        self._lock = filelock.FileLock(self._working / "lock", blocking=False, thread_local=False)
        if not (overwrite or is_unfinished(self.folder)):
            refuse_earlier_outputs(self.folder)
        with writing(self.folder):
            self._working.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire()
            except filelock.Timeout:
                raise InputError(
                    f"{self.folder}: another run is at work there. Wait for it, or choose another "
                    "folder."
                ) from None
            try:
                self.resumed = self._take_over(overwrite)
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Lets another run take the folder. Working files stay only if they would save work."""
        if not self._lock.is_locked:
            return
        simulated = (self._working / "measurements.h5").is_file()
        worth_keeping = simulated or has_records(self._working / "journal.bin")
        self._lock.release()
        if not worth_keeping:
            discard_working_files(self.folder)

    def measurements(
        self,
        *,
        progress: Callable[[float], None] = lambda share: None,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> Measurements:
        """Those given, or those kept in the folder, or else newly simulated ones."""
        if self._measurements is None:
            assert self.truth is not None
            path, settings = self._working / "measurements.h5", self.result.settings
            if path.is_file():
                self._measurements = read_measurements(path)
            else:
                simulated = simulate(self.truth, settings, progress=progress, cancelled=cancelled)
                save_measurements(path, simulated, settings=settings, credit=self._credit)
                self._measurements = simulated
        return self._measurements

    def iterates(
        self, *, cancelled: Callable[[], bool] = lambda: False
    ) -> Generator[Iterate, None, None]:
        """Like `reconstruct`, and then writes the outputs and removes the working files.

        Before it raises `Cancelled`, it writes the last iterate's outputs, marked incomplete.
        """
        measurements, settings = self.measurements(cancelled=cancelled), self.result.settings
        journal = DiskJournal(self._working / "journal.bin", digest(measurements))
        self.result = Result(settings, notes=self._notes)
        iterates = reconstruct(measurements, settings, cancelled=cancelled, journal=journal)
        try:
            with closing(iterates):
                for iterate in iterates:
                    self.result = self.result.extended(iterate)
                    if iterate.stopped and self._effects:
                        self.result = self._effects.added_to(self.result)
                    yield iterate
                    if cancelled() and not iterate.stopped:
                        raise Cancelled
        except Cancelled:
            if self.result.iterates:
                self._write_outputs()
            raise
        self._write_outputs()
        with writing(self._working):
            self._clear()
        self.close()

    def _write_outputs(self) -> None:
        self.summary = write_outputs(
            self.folder, self.result, self.truth, credit=self._credit, inputs=self._record.inputs,
            overwrite=True,
        )  # fmt: skip

    def _as_begun(
        self, source: Medium | Measurements, settings: Settings, overwrite: bool
    ) -> tuple[Settings, list[str]]:
        """The settings of this run if an earlier release began it here, and a note that says so.

        Another run gets them too if it is to be refused, so that it is told the true difference.
        """
        record = self._working / "run.json"
        kept = kept_from_earlier(settings, record)
        if not kept or (
            overwrite and Record.of(source, settings.changed(**kept)).difference(record)
        ):
            return settings, []
        keys = ", ".join(f"`{key}`" for key in sorted(kept))
        note = f"An earlier release began this run, so it keeps that release's {keys}."
        return settings.changed(**kept), [note]

    def _is_outdated(self, source: Medium | Measurements, begun: Settings) -> bool:
        """Whether this very run was begun here, by a solver or with defaults that are gone."""
        record = self._working / "run.json"
        if isinstance(source, Measurements):
            is_scan = source.scan is not None
        else:
            is_scan = isinstance(objects.layout(begun), ArrayLayout)
        return record.is_file() and Record.of(source, begun).is_outdated_in(record, is_scan)

    def _take_over(self, overwrite: bool) -> bool:
        """Returns whether this very run was begun here before."""
        settings, record = self.result.settings, self._working / "run.json"
        other = self._record.difference(record) if record.is_file() and not self.restarted else None
        if other and not overwrite:
            raise AlreadyExists(
                f"{self.folder}: it holds an unfinished run {other}. Repeat that run to finish it, "
                "choose another folder, or discard it with --overwrite."
            )
        for folder in (self.folder, self._working):
            for left_by_a_crash in folder.glob(f"{PARTIAL_PREFIX}*"):
                left_by_a_crash.unlink()
        if other == "":
            return True
        self._clear()
        write_text(self._working / "settings.toml", settings_toml(settings), overwrite=True)
        write_text(record, self._record.to_json(), overwrite=True)
        return False

    def _clear(self) -> None:
        for name in _WORKING_FILES:
            (self._working / name).unlink(missing_ok=True)
