"""Rods of any material in three liquids, from the exact series: python benchmarks/rods.py [SEED]

Each gets a random place and radius, and the preset `ring` with no other option than the liquid.
"""

import sys
from pathlib import Path

import numpy as np
from reporting import print_header, print_row

import napari_microwave as mw

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references.rods import means_within, rod_scan  # noqa: E402

LIQUIDS = {"oil": (2.8, 0.01), "glycerine and water": (20, 0.6), "water": (78, 0.4)}
RODS = (1, 0), (3, 0), (12, 0.8), (35, 0), (55, 1.8), (80, 0.1)

if __name__ == "__main__":
    rng = np.random.default_rng(int(sys.argv[1]) if sys.argv[1:] else 0)
    print_header("liquid", "rod", "radius, mm", "ε", "σ", "within the bars", "explained")
    for name, liquid in LIQUIDS.items():
        for rod in RODS:
            centre, radius = rng.uniform(-15, 15, 2), rng.uniform(10, 16)
            *_, last = mw.reconstruct(*rod_scan(liquid, rod, centre, radius, threads=1))
            found = means_within(last, centre, radius - 4)
            met = abs(found[0] / rod[0] - 1) < 0.15 and abs(found[1] - rod[1]) < 0.1 + 0.2 * rod[1]
            print_row(name, str(rod), radius, *found, str(met), str(last.verdict.explained))
