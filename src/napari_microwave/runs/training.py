"""A training set: many scans in one scanner, each beside its truth, to train a learned method on.

The antennas and the voxels follow from the size of a box alone, so they tell nothing about any one
breast. Scan number n depends only on the settings and on n.
"""

import json
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from napari_microwave.cache import digest
from napari_microwave.errors import Cancelled, InputError
from napari_microwave.io.files import naming
from napari_microwave.io.outputs import save_volume
from napari_microwave.io.phantoms.loading import is_phantom_path
from napari_microwave.io.scans.native import save_measurements
from napari_microwave.io.summary import read_summary, require_type
from napari_microwave.io.writing import write_text
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.synthetic import synthetic_breast
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.runs.batches import Job, run_cases
from napari_microwave.runs.computing import engine_of
from napari_microwave.runs.placing import blank_measurements, place, read_phantom
from napari_microwave.runs.record import COMPUTER_SETTINGS
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.simulation.scenes import medium_of
from napari_microwave.survey.positioning import towards_chest
from napari_microwave.survey.scan import Measurements

FORMAT_VERSION = 2  # of training.json
MOST_SCANS = 100_000  # their folders have five digits
BOX_MM = (80.0, 110.0, 110.0)  # from the nipple to the chest, and twice across
_VOXEL_MM, _MARGIN = 2.0, 5  # the liquid round the box is in voxels
_TRUTHS = ("permittivity", "conductivity")


def training_set(
    folder: str | Path,
    count: int | None,
    settings: Settings,
    *,
    phantoms: Any = None,
    box_mm: Sequence[float] | None = None,
    progress: Callable[[int, int], None] = lambda done, count: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> list[Path]:
    """Simulates `count` scans, and returns their folders. Those that exist are kept.

    The breasts are synthetic, or the `phantoms` in turn: each once if `count` is None. Those are
    the files of a folder, or a list of what `place` takes. `box_mm` is the room for a breast: from
    the nipple to the chest, and twice across.
    """
    require_type("settings", settings, Settings)
    folder, box = Path(folder).expanduser(), np.array(BOX_MM if box_mm is None else box_mm, float)
    if isinstance(named := phantoms, str | PathLike):
        phantoms = sorted(filter(is_phantom_path, Path(named).expanduser().glob("*")))
        require(phantoms, f"{named}: it is no folder of phantoms. Name one that holds some.")
    require_type("phantoms", phantoms := [] if phantoms is None else phantoms, Sequence)
    if not 1 <= (count := len(phantoms) if count is None else count) <= MOST_SCANS:
        raise InputError(
            f"A training set needs a count of 1 to {MOST_SCANS:,}. For more scans, make several "
            "sets with different seeds."
        )
    is_box = box.shape == (3,) and all(40 <= side <= 400 for side in box)
    require(is_box, "The box needs three sides of 40 to 400 mm.")
    # A known σ would be stored with the scan, and give the phantom away.
    shared = settings.changed(conductivity="unknown", scheduler=None)
    room = _largest(box, is_dome=not phantoms or settings.scanner is not None)
    fitted = place(room, shared.changed(tumour_diameter_mm=0, slice_axis="z", slice_index=None))
    blank = blank_measurements(fitted, shared)
    _claim(folder, blank, box, phantoms, shared)
    cases = [folder / f"{number:05d}" for number in range(count)]
    missing = [number for number, case in enumerate(cases) if not (case / "scan.h5").exists()]

    def prepare(number: int) -> Job:
        phantom = read_phantom(phantoms[number % len(phantoms)], shared) if phantoms else None
        return Job(phantom, shared)

    progress(done := count - len(missing), count)
    made = run_cases(missing, prepare, partial(_scan, blank, box), settings.scheduler, cancelled)
    try:
        with closing(made):
            for number, _, outcome in made:
                if isinstance(outcome, InputError):
                    raise outcome
                truth, scan, credit = outcome
                for name in _TRUTHS:
                    path = cases[number] / f"true_{name}.nii.gz"
                    save_volume(path, getattr(truth, name), truth.scene.voxels, overwrite=True)
                # It comes last, and so marks the case as finished.
                save_measurements(cases[number] / "scan.h5", scan, settings=shared, credit=credit)
                progress(done := done + 1, count)
    except Cancelled:
        raise Cancelled(f"{done} of {count} scans are kept. Repeat this to resume.") from None
    return cases


def _claim(
    folder: Path, blank: Measurements, box: np.ndarray, phantoms: Sequence[Any], settings: Settings
) -> None:
    """Begins a set in the folder, or refuses to go on with one that was made from other input."""
    path = folder / "training.json"
    made = {int(scan.parent.name): scan.parent for scan in folder.glob("[0-9]" * 5 + "/scan.h5")}
    record = {
        "format_version": FORMAT_VERSION,
        "box_mm": box.tolist(),
        "phantoms": [getattr(phantom, "name", "") for phantom in phantoms],
        # Of what the scanner's file or the antenna table holds. Version 1 lacks it.
        "antennas": digest((blank.scene.scanner, blank.scan and blank.scan.antennas)).hex(),
        **settings.model_dump(mode="json", exclude=COMPUTER_SETTINGS),
    }
    other = "Choose another folder."
    if not (former := read_summary(path, FORMAT_VERSION)):
        require(not made, f"{folder}: it holds other scans, or a damaged {path.name}. {other}")
        write_text(path, json.dumps(record, indent=2) + "\n", overwrite=True)
    for key, value in former.items():
        is_same = key == "format_version" or record.get(key) == value
        require(is_same, f"{folder}: its scans were made with another `{key}`. {other}")
    # A phantom's file, or a table that the settings name, may have changed under its name.
    for turn, source in enumerate(phantoms):
        if own := [made[n] for n in range(turn, MOST_SCANS, len(phantoms)) if n in made]:
            medium = _placed(phantom := read_phantom(source, settings), blank.scene, settings)
        for case, name in product(own, _TRUTHS):
            with naming(path := case / f"true_{name}.nii.gz"):
                stored = np.ravel(nibabel.Nifti1Image.from_filename(path).dataobj)
            if not np.allclose(stored, getattr(medium, name).ravel(), rtol=1e-5):
                raise InputError(
                    f"{case}: its scan was made from another phantom than {phantom.name} now is. "
                    "Delete the folders of that phantom's scans, or choose another folder."
                )


def _scan(
    blank: Measurements, box: np.ndarray, number: int, job: Job, cancelled: Callable[[], bool]
) -> tuple[Medium, Measurements, str]:
    """The truth, the scan and the credit of one case. A job without a phantom draws a breast."""
    phantom, settings = job.source, job.settings
    anatomy, noise = (np.random.default_rng([settings.seed, number, n]) for n in (1, 2))
    if phantom is None:
        # docs/command-line.md states these ranges, and that half of the breasts have a tumour.
        size, gland, tumour = anatomy.uniform([0.7, 0.05, 6], [1, 0.5, 20]).tolist()
        sides = box * (size * anatomy.uniform(0.9, 1, 3))
        tumour = tumour if anatomy.random() < 0.5 else None
        phantom = _breast(sides, int(anatomy.integers(2**32)), gland_share=gland, tumour_mm=tumour)
    medium = _placed(phantom, blank.scene, settings)
    engine = engine_of(blank, settings.changed(seed=int(noise.integers(2**63))), cancelled)
    with closing(engine.executor), threadpool_limits(1, "blas"):
        return medium, engine.synthetic(medium, lambda _: None), phantom.credit


def _breast(sides_mm: np.ndarray, seed: int = 0, **anatomy: Any) -> Phantom:
    """A synthetic breast of this size, within the margin of liquid."""
    shape = (np.rint(sides_mm / _VOXEL_MM).astype(int) + 2 * _MARGIN).tolist()
    margin_mm = _MARGIN * _VOXEL_MM
    return synthetic_breast(seed, shape=shape, voxel_mm=_VOXEL_MM, margin_mm=margin_mm, **anatomy)


def _largest(box_mm: np.ndarray, is_dome: bool) -> Phantom:
    """What the array is fitted to: the largest synthetic breast, or else all of the box."""
    dome = _breast(box_mm)
    tissues, ends = np.array(dome.tissues), [_MARGIN, -_MARGIN - 1]
    # Four edges span the box, and leave the dome's chest as the fullest face.
    tissues[np.ix_(ends, ends, range(_MARGIN, tissues.shape[2] - _MARGIN))] = Tissue.FAT_MEDIAN
    return dome if is_dome else replace(dome, tissues=tissues)


def _placed(phantom: Phantom, scene: Scene, settings: Settings) -> Medium:
    """The medium of a phantom on the voxels that all scans of a set share."""
    if scene.flat:
        phantom = phantom.slice(settings.slice_axis, settings.slice_index)
    with naming(phantom.name):
        medium = medium_of(_centred(phantom, scene.voxels), settings, scene.scanner)
        require(medium.scene.voxels == scene.voxels, "it leaves the liquid. Give a smaller one.")
    return medium


def _centred(phantom: Phantom, grid: VoxelGrid) -> Phantom:
    """The phantom in the middle of the grid, by nearest neighbours.

    In 3D it is turned by right angles, and moved so that its chest ends the first axis.
    """
    require(grid.is_2d or not phantom.grid.is_2d, "it is one slice. Use the preset `ring`.")
    names = "tissues", "fraction", "permittivity", "conductivity"
    volumes = {name: v for name in names if (v := getattr(phantom, name)) is not None}
    liquid = {name: 0 if name == "tissues" else volume.flat[0] for name, volume in volumes.items()}
    telling = "tissues" if "tissues" in volumes else "permittivity"
    occupied = volumes[telling] != liquid[telling]
    require(occupied.any(), "it holds no tissue. Leave it out.")
    turn = np.eye(3) if grid.is_2d else np.roll(towards_chest(occupied), 1, axis=1)  # (own, grid's)
    (box,), own = ndimage.find_objects(occupied.view(np.uint8)), np.array(phantom.grid.spacing_mm)
    ends = np.array([(side.start, side.stop) for side in box]).T - 0.5
    sides, shape = np.ptp(ends * own @ turn, axis=0), np.array(grid.shape)
    spare = shape - 2 * _MARGIN - sides / _VOXEL_MM  # voxels
    size = " × ".join(f"{side:.0f}" for side in sides[shape > 1])
    require((spare[shape > 1] > -1e-3).all(), f"its {size} mm do not fit. Give a larger box.")
    middle = (shape - 1 + [0 if grid.is_2d else spare[0], 0, 0]) / 2
    steps = turn * _VOXEL_MM / own[:, None]
    offset = ends.mean(axis=0) - steps @ middle + 1e-3  # no sample lies between two voxels
    nearest = partial(ndimage.affine_transform, order=0, mode="grid-constant")
    moved = {n: nearest(v, steps, offset, grid.shape, cval=liquid[n]) for n, v in volumes.items()}
    return replace(phantom, grid=grid, **moved)
