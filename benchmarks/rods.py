"""Rods of any material in three liquids, from the exact series: python benchmarks/rods.py [SEED]

The seed draws the liquids, the materials, the places, the radii and the noise. Each rod gets the
preset `ring` with no other option than the liquid.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from reporting import print_header, print_row

import napari_microwave as mw

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references.rods import means_within, rod_scan  # noqa: E402

# The least and the most ε and σ of oil, of glycerine with water, and of water.
LIQUIDS = ((2.3, 0), (3.2, 0.03)), ((12, 0.3), (35, 1)), ((72, 0.2), (80, 0.6))
STEPS = np.geomspace(1.3, 80, 8)  # a rod of air, and one from each interval


def rods(rng):
    """Liquid, rod, centre and radius. Every other rod is salty."""
    for number, limits in enumerate(LIQUIDS):
        for step, permittivity in enumerate([1, *rng.uniform(STEPS[:-1], STEPS[1:])]):
            is_salty = step and (step + number) % 2
            rod = permittivity, is_salty * rng.uniform(0.05, 0.22) * permittivity**0.5
            yield rng.uniform(*limits).tolist(), rod, rng.uniform(-18, 18, 2), rng.uniform(9, 18)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=3)
    rng = np.random.default_rng(parser.parse_args().seed)
    print_header("liquid", "rod", "radius, mm", "found", "within the bars", "explained")
    for liquid, rod, centre, radius in rods(rng):
        scan = rod_scan(liquid, rod, centre, radius, seed=rng.integers(2**31), threads=1)
        *_, last = mw.reconstruct(*scan)
        found = means_within(last, centre, radius - 4)
        met = abs(found[0] / rod[0] - 1) < 0.15 and abs(found[1] - rod[1]) < 0.1 + 0.2 * rod[1]
        liquid, rod, found = ("{:.3g}, {:.2f}".format(*pair) for pair in (liquid, rod, found))
        print_row(liquid, rod, f"{radius:.1f}", found, str(met), str(last.verdict.explained))
