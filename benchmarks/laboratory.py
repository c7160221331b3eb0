"""A laboratory's routine: python benchmarks/laboratory.py [switch|drawn|liquid|known|info ...]

Each part but `known` and `info` makes whole images, with the defaults unless `--set` changes them.
"""

import argparse
import sys
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
from reporting import REAL_DATA, print_header, print_row, timed

import napari_microwave as mw
from napari_microwave.calibration.scattered_field import calibrate
from napari_microwave.calibration.self_calibration import self_calibrated
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.simulation.scans import ErrorModel

EXAM, TANKS = (
    REAL_DATA / "scanner" / "exam08",
    [REAL_DATA / "tank" / n for n in ("chamber-13", "bath-08")],
)
CHANGES = {}


def opened(folder, **given):
    scan, empty = (next(folder.glob(f"{name}.s*p")) for name in ("scan", "empty"))
    return mw.open_measurements(scan, empty=empty, **given, **CHANGES)


def exam(permittivity=10, conductivity=0.15):
    liquid = {"background_permittivity": permittivity, "background_conductivity": conductivity}
    return opened(EXAM, antennas=EXAM / "antennas.csv", **liquid)


def blurred_error(folder, true_scene, measurements, settings):
    """Against the true liquid, whichever one was stated or fitted."""
    *_, last = mw.reconstruct(measurements, settings)
    image = nibabel.load(folder / "true_permittivity.nii.gz")
    values = image.get_fdata(dtype=np.float32)
    truth = Medium(
        replace(true_scene, voxels=VoxelGrid(values.shape, image.affine)), values, 0 * values
    )
    return mw.score(last, truth)["blurred_error"]


@cache
def clean_exam():
    measurements, settings = exam()
    return measurements.scene, blurred_error(EXAM, measurements.scene, measurements, settings)


def print_against(case, error, clean, bar):
    print_row(case, error, clean, bar, "met" if error <= clean + bar else "MISSED")


def switch():
    print_header("Exam 08", "blurred error", "clean", "may cost", "")
    (measurements, settings), (scene, clean) = exam(), clean_exam()
    scan, rng = measurements.scan, np.random.default_rng(0)
    scan = scan.with_channels(scan.channels[:, 0] < scan.channels[:, 1])
    delays_ns = rng.normal(0, 0.15, len(scan.antennas))[scan.channels[:, 0]]
    paths = np.exp(-2j * np.pi * np.outer(scan.frequencies_ghz, delays_ns))
    switched = replace(
        measurements, scan=replace(scan, values=paths * scan.values, empty=paths * scan.empty)
    )
    print_against(
        "150 ps, one direction", blurred_error(EXAM, scene, switched, settings), clean, 0.05
    )


def drawn():
    print_header("as drawn", "blurred error", "exact file", "may cost", "")
    for folder in TANKS:
        exact, rough = (
            opened(folder, scanner=folder / f"scanner{n}.toml") for n in ("", "-as-drawn")
        )
        errors = (blurred_error(folder, exact[0].scene, *given) for given in (rough, exact))
        print_against(folder.name, *errors, 0.04)


def liquid():
    print_header("Exam 08, stated ε and σ", "blurred error", "true liquid", "may cost", "")
    scene, clean = clean_exam()
    for stated in ((11, 0.135), (9, 0.135)):
        print_against(
            "{:g}, {:g}".format(*stated), blurred_error(EXAM, scene, *exam(*stated)), clean, 0.03
        )


def known():
    """The mean error of three balls' calibrated field, against that between described antennas."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from references import laboratories as lab

    described = lab.chamber(12)
    balls = lab.ball((-8, -14, 6), 30), lab.ball((16, 10, -6), 5), lab.ball((0, 4, 0), 45)
    empty = lab.solved(described)
    fields = [lab.solved(described, ball) - empty for ball in balls]

    def error(field, rod, *matrices):
        scan = replace(lab.analysed(described, *matrices), known_object=rod)
        exact = {"sampling_mm": 4, "liquid_tolerance": 0, "antenna_tolerance_mm": 0}
        try:
            scan = self_calibrated(*lab.opened(scan, described, **exact)).scan
        except mw.InputError:
            return np.nan
        found = ErrorModel(calibrate(scan, empty[:, *scan.channels.T]))
        true = field[:, *found.scan.channels.T]
        left, whole = (found.whitened(found.weights * v) for v in (found.scan.values - true, true))
        return np.linalg.norm(left) / np.linalg.norm(whole)

    print_header(
        "antennas",
        "empty scan alone",
        "with a plastic rod",
        "with a metal rod",
        "plastic rod alone",
    )
    for name, built in (
        ("as described", described),
        ("other", lab.with_other_antennas(described, 1)),
    ):
        scans = [lab.solved(built, ball) for ball in balls]
        blank, plastic, metal = (lab.solved(built, *s) for s in ([], [lab.ROD], [lab.METAL_ROD]))
        ways = (
            ((), blank),
            ((lab.ROD,), blank, plastic),
            ((lab.METAL_ROD,), blank, metal),
            ((lab.ROD,), plastic),
        )
        errors = (
            [error(f, rod, s, *others) for f, s in zip(fields, scans, strict=True)]
            for rod, *others in ways
        )
        print_row(name, *(f"{np.mean(each):.2f}".replace("nan", "refused") for each in errors))


def info():
    print_header("`info`, as drawn", "first (s)", "again (s)", "")
    program = [sys.executable, "-c", "from napari_microwave.cli import main; main()", "info"]
    for folder in TANKS:
        command = [
            *program,
            next(folder.glob("scan.s*p")),
            "--scanner",
            folder / "scanner-as-drawn.toml",
        ]
        first, again = (timed(command)[0] for _ in range(2))
        print_row(folder.name, first, again, "met" if again < 5 else "MISSED")


def main():
    parts = {part.__name__: part for part in (switch, drawn, liquid, known, info)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts], metavar="PART")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    CHANGES.update(tomllib.loads("\n".join(arguments.set)))
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
