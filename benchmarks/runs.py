"""Time and memory of whole runs: python benchmarks/runs.py [PRESET ...] [--earlier FOLDER]

Each is the command `run` with its preset's defaults, simulation and outputs included, on an idle
machine. The first picture is the first iterate with a blurred error of at most 0.5. `--earlier`
names a folder that holds another release's package, whose runs then take turns with ours.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from statistics import median

from reporting import PHANTOMS, print_header, print_row, timed

from napari_microwave import Settings, load_result, score
from napari_microwave.io.results import load_truth
from napari_microwave.runs.forecast import forecast

RECOGNISABLE = 0.5
CASES = (("paper", "Test 1"), ("multiview", "synthetic breast"), ("tissue", "Pelicano 08"))


def measured(preset, phantom, package=None, *options):
    """Seconds in all and to the first picture, peak GB, the blurred error, and the truth."""
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    program = Path(sys.executable).with_name("napari-microwave")
    with tempfile.TemporaryDirectory() as out:
        command = [program, "run", PHANTOMS[phantom], "--preset", preset, "--out", out, *options]
        seconds, memory, lines = timed(command, environment)
        truth, result = load_truth(Path(out, "result.h5")), load_result(Path(out, "result.h5"))
    began = next(at for line, at in lines.items() if line.startswith("Reconstructing"))
    good = (it for it in result.iterates if score(it, truth)["blurred_error"] <= RECOGNISABLE)
    first = next((began + it.seconds - result.iterates[0].seconds for it in good), float("nan"))
    return seconds, first, memory, score(result.final, truth)["blurred_error"], truth


def medians(turns):
    return [median(column) for column in zip(*(turn[:-1] for turn in turns), strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=[*dict(CASES)], metavar="PRESET")
    parser.add_argument("--earlier", type=Path)
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    packages = [None, arguments.earlier] if arguments.earlier else [None]
    for package in packages:  # compiles the kernels
        measured(*CASES[0], package, "--set", "iterations=1", "--set", "algorithm=3")
    print_header(
        "preset", "phantom", "time (s)", "first picture (s)", "memory (GB)", "blurred error",
        "forecast", "earlier: time (s), blurred error", "its time over ours",
    )  # fmt: skip
    for case in (case for case in CASES if case[0] in arguments.presets):
        turns = [
            [measured(*case, package) for package in packages] for _ in range(arguments.repeats)
        ]
        ours, *others = map(medians, zip(*turns, strict=True))
        expected = forecast(turns[0][0][-1], Settings.from_preset(case[0]))
        compared = [(f"{o[0]:.0f}, {o[3]:.3f}", o[0] / ours[0]) for o in others] or [(None, None)]
        print_row(
            *case, *ours, f"{expected.seconds:.0f} s, {expected.memory_gb:.2f} GB", *compared[0]
        )


if __name__ == "__main__":
    main()
