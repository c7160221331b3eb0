"""Dense breasts in a ring, which invite a false minimum: python benchmarks/dense.py [SEED]

The seed draws the breasts, their share of gland, the liquid and the number of antennas.
"""

import argparse

import numpy as np
from reporting import print_header, print_row

import napari_microwave as mw


def imaged(phantom, **changes):
    settings = mw.Settings.from_preset("ring", threads=1, **changes)
    truth = mw.place(phantom, settings)
    *_, last = mw.reconstruct(mw.simulate(truth, settings), settings)
    return mw.score(last, truth)["blurred_error"], str(last.verdict.explained)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    rng = np.random.default_rng(parser.parse_args().seed)
    print_header("breast", "liquid ε", "antennas", "blurred error", "explained")
    for seed in range(5):
        print_row("sample:dense", 10, 24, *imaged(mw.load_phantom("sample:dense"), seed=seed))
    for _ in range(12):
        share, liquid, count = rng.uniform(0.4, 0.7), rng.uniform(6, 25), int(rng.integers(14, 29))
        breast = mw.synthetic_breast(int(rng.integers(1000, 10**6)), gland_share=share)
        found = imaged(
            breast,
            background_permittivity=liquid,
            background_conductivity=0.018 * liquid,
            antenna_count=count,
        )
        print_row(f"{share:.0%} gland", liquid, count, *found)
