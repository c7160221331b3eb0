"""The paper's Tables 2 to 5 anew, beside its own figures: python benchmarks/paper_tables.py"""

import argparse
from itertools import product
from pathlib import Path

from reporting import REAL_DATA, print_header, print_row

from napari_microwave import Result, Settings, load_phantom, place, reconstruct, simulate
from napari_microwave.io.summary import summary

# Beilina & Lindström 2022, Algorithm 4. For each mesh: nodes, iterations, peak ε, seconds.
PUBLISHED = {
    (1, 0.03): [(63492, 2, 6.535, 1183), (64206, 2, 7.865, 1199), (65284, 2, 10.0, 1212)],
    (1, 0.1): [(63492, 2, 7.019, 1180), (64766, 4, 7.481, 2415), (67965, 4, 9.234, 2525)],
    (2, 0.03): [(63492, 2, 6.874, 1186), (64096, 5, 7.558, 3588), (66112, 2, 10.0, 1228)],
    (2, 0.1): [(63492, 2, 5.350, 1214), (63968, 4, 9.450, 2384)],
}
# The full band, ε itself as the unknown, and as many steps a mesh as the paper takes.
LITERAL = {"continuation": False, "logarithmic": False, "smoothness": 0, "iterations": 4}


def meshes(medium, data, settings, journal=None):
    result = Result.collect(reconstruct(data, settings, journal=journal), settings)
    return summary(result, medium)["meshes"]


def print_meshes(case, method, rows, published=()):
    for row in rows:
        theirs, scores = published[row["level"] : row["level"] + 1], row["scores"]
        print_row(
            case, method, f"K{row['level']}", row["nodes"], row["iterations"], row["peak"],
            row["seconds"], scores["blurred_error"], scores["dice"], scores["centroid_mm"],
            "{:,}; {}; {:.2f}; {:,}".format(*theirs[0]) if theirs else None,
        )  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=REAL_DATA, help="the real phantoms")
    folder = parser.parse_args().data / "paper"
    print_header(
        "case", "algorithm", "mesh", "nodes", "iterations", "peak ε", "time (s)", "blurred error",
        "Dice", "centroid (mm)", "published nodes; iterations; peak; s",
    )  # fmt: skip
    for test, noise in product((1, 2), (0.03, 0.1)):
        case = f"Test {test}, {noise:.0%}"
        settings = Settings.from_preset("paper", noise=noise, refinements=2)
        medium = place(load_phantom(folder / f"test{test}.npz"), settings)
        data, journal = simulate(medium, settings), {}
        print_meshes(case, "4", meshes(medium, data, settings, journal), PUBLISHED[test, noise])
        # Both algorithms share the first mesh, whose solves the checkpoints in `journal` spare.
        print_meshes(case, "5", meshes(medium, data, settings.changed(algorithm=5), journal)[1:])
        if noise == 0.1:
            print_meshes(case, "4, literal", meshes(medium, data, settings.changed(**LITERAL))[-1:])


if __name__ == "__main__":
    main()
