"""Many scans in one scanner, each beside its truth, to train and test a learned method on."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from threadpoolctl import threadpool_limits

from napari_microwave.errors import Cancelled, InputError
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.loading import is_phantom_path, load_phantom
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.io.scans.native import save_measurements
from napari_microwave.io.writing import AlreadyExists, atomic, write_text
from napari_microwave.model.medium import Medium, Prior
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.runs import training_phantoms
from napari_microwave.runs.blanks import blank_measurements
from napari_microwave.runs.computing import engine_of
from napari_microwave.runs.placing import place
from napari_microwave.runs.record import COMPUTER_SETTINGS, digest
from napari_microwave.schema import readable_version
from napari_microwave.settings import Settings, objects
from napari_microwave.settings.objects import medium_of
from napari_microwave.simulation.simulation import Simulation
from napari_microwave.solvers.cluster import Scheduler, task_dropped
from napari_microwave.survey.measurements import Measurements

FORMAT_VERSION = 2
MOST_SCANS = 100_000  # their folders have five digits
BOX_MM = (80.0, 110.0, 110.0)
_SCAN, _RECORD = "scan.h5", "training.json"
_TRUTHS = ("permittivity", "conductivity")
_READING = {"labels", "breast", "crop", "voxel_mm", "variable", "override_voxel_mm"}

Case = tuple[Medium, Measurements, str]  # the truth, its scan, and the phantom's credit


@dataclass(frozen=True, eq=False)
class _Setup:
    """All that the scans share. It is made before any phantom is."""

    settings: Settings
    box_mm: tuple[float, ...]
    blank: Measurements

    def medium(self, phantom: Phantom) -> Medium:
        settings, scene = self.settings, self.blank.scene
        if scene.flat:
            phantom = phantom.slice(settings.slice_axis, settings.slice_index)
        phantom = training_phantoms.on_voxels(phantom, scene.voxels)
        medium = medium_of(phantom, settings, scene.scanner)
        if medium.scene.voxels != scene.voxels:
            raise InputError(f"{phantom.name}: it leaves the scanner's liquid. Give a smaller one.")
        return medium

    def case(self, number: int, phantom: Phantom | None, cancelled: Callable[[], bool]) -> Case:
        settings = self.settings
        anatomy, noise = (np.random.default_rng([settings.seed, number, n]) for n in (1, 2))
        phantom = phantom or training_phantoms.drawn(anatomy, self.box_mm)
        medium = self.medium(phantom)
        recording = objects.recording(settings.changed(seed=int(noise.integers(2**63))))
        engine = engine_of(self.blank, settings, cancelled)
        with Simulation(engine, Prior()) as simulation, threadpool_limits(1, "blas"):
            return medium, simulation.synthetic(medium, recording, lambda _: None), phantom.credit


def training_set(
    folder: str | Path,
    count: int | None,
    settings: Settings,
    *,
    phantoms: str | Path | None = None,
    box_mm: Sequence[float] | None = None,
    progress: Callable[[int, int], None] = lambda done, count: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> list[Path]:
    """Simulates `count` scans, and returns their folders. Those that exist are kept.

    The breasts are synthetic, or the files of the folder `phantoms` in turn: each once if `count`
    is None. `box_mm` is the room for a breast: from the nipple to the chest, and twice across.
    """
    folder, box = Path(folder).expanduser(), tuple(map(float, box_mm or BOX_MM))
    files = [] if phantoms is None else _phantom_files(Path(phantoms).expanduser())
    if not 1 <= (count := len(files) if count is None else count) <= MOST_SCANS:
        raise InputError(
            f"A training set needs a count of 1 to {MOST_SCANS:,}. For more scans, make several "
            "sets with different seeds."
        )
    if len(box) != 3 or not all(40 <= side <= 400 for side in box):
        raise InputError("The box needs three sides of 40 to 400 mm.")
    # A known σ would be stored with the scan, and give the phantom away.
    shared = settings.changed(conductivity="unknown", scheduler=None)
    room = training_phantoms.largest(box, is_dome=not files or settings.scanner is not None)
    fitted = place(room, shared.changed(tumour_diameter_mm=0, slice_axis="z", slice_index=None))
    setup = _Setup(shared, box, blank_measurements(fitted, shared))
    _claim(folder, setup, files)
    cases = [folder / f"{number:05d}" for number in range(count)]
    missing = [number for number, case in enumerate(cases) if not (case / _SCAN).exists()]
    reading = settings.model_dump(include=_READING)
    _check_truths(folder, setup, files, reading)
    jobs = ((n, load_phantom(files[n % len(files)], **reading) if files else None) for n in missing)
    progress(done := count - len(missing), count)
    if settings.scheduler:
        made = _on_cluster(settings.scheduler, setup, jobs, cancelled)
    else:
        made = ((number, setup.case(number, phantom, cancelled)) for number, phantom in jobs)
    try:
        for number, (truth, scan, credit) in made:
            for name in _TRUTHS:
                with atomic(cases[number] / f"true_{name}.nii.gz", overwrite=True) as partial:
                    write_volume(partial, getattr(truth, name), truth.scene.voxels)
            # It comes last, and so marks the case as whole.
            save_measurements(cases[number] / _SCAN, scan, settings=shared, credit=credit)
            progress(done := done + 1, count)
    except Cancelled:
        raise Cancelled(f"{done} of {count} scans are kept. Repeat this to resume.") from None
    return cases


def _phantom_files(folder: Path) -> list[Path]:
    files = sorted(filter(is_phantom_path, folder.iterdir())) if folder.is_dir() else []
    if not files:
        raise InputError(f"{folder}: it is no folder of phantoms. Name one that holds some.")
    return files


def _claim(folder: Path, setup: _Setup, files: list[Path]) -> None:
    """Only the set that a folder holds already may go on in it."""
    scan, path = setup.blank.scan, folder / _RECORD
    record = {
        "format_version": FORMAT_VERSION,
        "box_mm": list(setup.box_mm),
        "phantoms": [file.name for file in files],
        # Of what the scanner's file or the antenna table holds. Version 1 lacks it.
        "antennas": digest((setup.blank.scene.scanner, scan and scan.antennas)).hex(),
        **setup.settings.model_dump(mode="json", exclude=set(COMPUTER_SETTINGS)),
    }
    if not path.exists():
        if any(folder.glob(f"*/{_SCAN}")):
            raise AlreadyExists(f"{folder}: it holds other scans. Choose another folder.")
        write_text(path, json.dumps(record, indent=2) + "\n", overwrite=False)
        return
    try:
        former = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        raise InputError(f"{path}: it cannot be read. Choose another folder.") from None
    with naming(path):
        readable_version(former.pop("format_version", None), FORMAT_VERSION)
    if changed := [key for key, value in former.items() if record.get(key) != value]:
        raise AlreadyExists(
            f"{folder}: its scans were made with another `{changed[0]}`. Choose another folder."
        )


def _check_truths(folder: Path, setup: _Setup, files: list[Path], reading: dict[str, Any]) -> None:
    """Refuses scans that the phantoms, or a table that the settings name, no longer give."""
    made = [scan.parent for scan in folder.glob(f"{'[0-9]' * 5}/{_SCAN}")]
    cases: dict[Path, list[Path]] = {}
    for case in made if files else ():
        cases.setdefault(files[int(case.name) % len(files)], []).append(case)
    for file, own in cases.items():
        medium = setup.medium(load_phantom(file, **reading))
        for case, name in product(own, _TRUTHS):
            with naming(path := case / f"true_{name}.nii.gz"):
                stored = np.ravel(nibabel.Nifti1Image.from_filename(path).dataobj)
            if not np.allclose(stored, getattr(medium, name).ravel(), rtol=1e-5):
                raise AlreadyExists(
                    f"{case}: its scan was made from another phantom than {file} now holds. "
                    "Delete the folders of that phantom's scans, or choose another folder."
                )


def _on_cluster(
    address: str,
    setup: _Setup,
    jobs: Iterator[tuple[int, Phantom | None]],
    cancelled: Callable[[], bool],
) -> Iterator[tuple[int, Case]]:
    """A whole scan for each worker thread. The workers need no shared disk."""
    alone = replace(setup, settings=setup.settings.changed(threads=1))
    running: dict[Any, int] = {}
    with closing(Scheduler(address, cancelled)) as scheduler:
        while True:
            for job in islice(jobs, max(0, sum(scheduler.workers().values()) - len(running))):
                running[scheduler.submit(_on_worker, alone, *job)] = job[0]
            if not running:
                return
            for future in scheduler.finished(running):
                if (case := scheduler.outcome(future)) is not None:
                    yield running.pop(future), case
                elif future.done():
                    scheduler.present()  # raises if it is the scheduler that was lost
                    raise InputError("A scan ended several workers. Give them more memory.")


def _on_worker(setup: _Setup, number: int, phantom: Phantom | None) -> Case:
    return setup.case(number, phantom, task_dropped())
