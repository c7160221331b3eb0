"""A run in a folder, which survives being cancelled, killed, or stopped by a full disk.

Until it ends, its subfolder `unfinished` holds what it needs to resume: its record, any simulated
measurements, and a checkpoint of each model that it has solved for.
"""

import shutil
from collections.abc import Callable, Generator, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import filelock
import numpy as np

from napari_microwave.errors import Cancelled, InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.objective import Checkpoint
from napari_microwave.io.outputs import refuse_earlier_outputs, write_outputs
from napari_microwave.io.scans.native import read_stored, save_measurements
from napari_microwave.io.writing import PARTIAL_PREFIX, AlreadyExists, write_text, writing
from napari_microwave.model.medium import Medium
from napari_microwave.results import Result
from napari_microwave.runs.computing import reconstruct, simulate
from napari_microwave.runs.record import FORMAT_VERSION, Record
from napari_microwave.settings import Settings
from napari_microwave.settings.model import settings_toml
from napari_microwave.simulation.scenes import in_scanner
from napari_microwave.survey.scan import Measurements

WORKING_FOLDER = "unfinished"
_CHECKPOINTS, _EARLIER_RESULT = "checkpoints", "earlier-result.h5"
# Only earlier releases wrote the last two.
_WORKING_FILES = "run.json", "settings.toml", "measurements.h5", "used.txt", "journal.bin"
_STARTS_AGAIN = (
    "An earlier release began this run. The solver has changed, so the run starts again."
)


def is_unfinished(folder: Path) -> bool:
    """Whether a run was begun in this folder, and has not ended."""
    return (folder / WORKING_FOLDER / "run.json").is_file()


def refuse_finished_run(folder: Path, overwrite: bool) -> None:
    """Raises `AlreadyExists` for outputs in the folder, but for those of an unfinished run."""
    refuse_earlier_outputs(folder, overwrite or is_unfinished(folder))


def discard_working_files(folder: Path) -> None:
    """Removes what an unfinished run keeps in this folder, and nothing else."""
    working = folder / WORKING_FOLDER
    with suppress(OSError):
        _clear(working)
        (working / "lock").unlink(missing_ok=True)
        working.rmdir()


def _clear(working: Path) -> None:
    shutil.rmtree(working / _CHECKPOINTS, ignore_errors=True)
    for name in _WORKING_FILES:
        (working / name).unlink(missing_ok=True)


@dataclass(frozen=True)
class DiskJournal:
    """A run's checkpoints, as numbered .npz files. One that is torn or damaged counts as absent."""

    folder: Path

    def get(self, number: int, /) -> Checkpoint | None:
        # A damaged zip file raises errors of many kinds.
        with suppress(Exception), (self.folder / f"{number}.npz").open("rb") as stream:
            return dict(np.load(stream))
        return None

    def __setitem__(self, number: int, checkpoint: Checkpoint, /) -> None:
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            np.savez(self.folder / f"{number}.npz", **checkpoint)


class Run:
    """A reconstruction that keeps its files in `folder`. A medium is simulated first.

    The same run, if it is unfinished there, is resumed. Any other run or result there raises
    `InputError`, unless `overwrite` is set. The sentences in `notes` are added to the result's
    warnings.
    """

    def __init__(
        self,
        folder: str | Path,
        source: Medium | Measurements,
        settings: Settings,
        *,
        credit: str = "",
        notes: Iterable[str] = (),
        overwrite: bool = False,
    ) -> None:
        self.folder = Path(folder).expanduser()
        self.truth = source if isinstance(source, Medium) else None
        self._working = self.folder / WORKING_FOLDER
        settings = in_scanner(settings, source.scene.scanner)
        self.summary: dict[str, Any] | None = None  # once outputs are written
        self._data = source  # a medium gives way to its measurements
        self._credit, self._record = credit, Record.of(source, settings)
        self._lock = filelock.FileLock(self._working / "lock", blocking=False, thread_local=False)
        refuse_finished_run(self.folder, overwrite)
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
                begun_by = self._take_over(settings, overwrite)
            except BaseException:
                self.close()
                raise
        self.resumed, self.restarted = begun_by == FORMAT_VERSION, 0 < begun_by < FORMAT_VERSION
        self.result = Result(settings, notes=(*notes, *[_STARTS_AGAIN] * self.restarted))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Lets another run take the folder. Working files stay only if they would save work."""
        if not self._lock.is_locked:
            return
        self._lock.release()
        if not any((self._working / name).exists() for name in ("measurements.h5", _CHECKPOINTS)):
            discard_working_files(self.folder)

    def measurements(
        self,
        *,
        progress: Callable[[float], None] = lambda share: None,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> Measurements:
        """Those given, or those kept in the folder, or else newly simulated ones."""
        if isinstance(self._data, Medium):
            path, settings = self._working / "measurements.h5", self.result.settings
            if path.is_file():
                self._data = read_stored(path).measurements(settings)
            else:
                made = simulate(self._data, settings, progress=progress, cancelled=cancelled)
                save_measurements(path, made, settings=settings, credit=self._credit)
                self._data = made
        return self._data

    def iterates(
        self, *, cancelled: Callable[[], bool] = lambda: False
    ) -> Generator[Iterate, None, None]:
        """Like `reconstruct`, and then writes the outputs and removes the working files.

        Before it raises `Cancelled`, it writes the last iterate's outputs, marked incomplete.
        """
        measurements, settings = self.measurements(cancelled=cancelled), self.result.settings
        journal = DiskJournal(self._working / _CHECKPOINTS)
        self.result = replace(self.result, iterates=())
        iterates = reconstruct(measurements, settings, cancelled=cancelled, journal=journal)
        try:
            with closing(iterates):
                for iterate in iterates:
                    self.result = self.result.extended(iterate)
                    yield iterate
                    if cancelled() and not iterate.stopped:
                        raise Cancelled
        except Cancelled:
            if self.result.iterates:
                self._write_outputs()
            raise
        self._write_outputs()
        with writing(self._working):
            _clear(self._working)
        self.close()

    def _write_outputs(self) -> None:
        self.summary = write_outputs(
            self.folder, self.result, self.truth, credit=self._credit, inputs=self._record.inputs,
            overwrite=True,
        )  # fmt: skip

    def _take_over(self, settings: Settings, overwrite: bool) -> int:
        """Claims the folder. Returns the version of the record if this run was begun here, or 0."""
        path, begun_by = self._working / "run.json", 0
        if path.is_file():
            found = Record.read(path)
            if (other := self._record.difference(found)) and not overwrite:
                raise AlreadyExists(
                    f"{self.folder}: it holds an unfinished run {other}. Repeat that run to finish "
                    "it, choose another folder, or discard it with --overwrite."
                )
            begun_by = found.format_version if found and not other else 0
        for folder in (self.folder, self._working):
            for left_by_a_crash in folder.glob(f"{PARTIAL_PREFIX}*"):
                left_by_a_crash.unlink()
        if begun_by == FORMAT_VERSION:
            return begun_by
        # An earlier release's input cannot be compared with ours, so its last image is kept.
        if begun_by and not overwrite and (self.folder / "result.h5").is_file():
            shutil.copyfile(self.folder / "result.h5", self.folder / _EARLIER_RESULT)
        _clear(self._working)
        write_text(self._working / "settings.toml", settings_toml(settings), overwrite=True)
        write_text(path, self._record.model_dump_json(), overwrite=True)
        return begun_by
