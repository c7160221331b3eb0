"""Our solver against others: python benchmarks/peers.py [--json] [COMPARISON ...]

It needs the dependency group `peers`, a C compiler and Debian's python3-openems, and installs
nothing. Run it on an idle machine: OpenMP loses far more than we do when a core is shared.

All solvers get float32, with denormals flushed to zero. Plane waves get two threads. One port gets
one, and is timed by the processor's clock. Solvers run in turn, compiled beforehand, and medians
are compared. Each module in against/ gives its peer's settings.
"""

import argparse
import json
from importlib import import_module

from numba import njit

from napari_microwave.solvers.backend import FLUSH_DENORMALS, swap_float_mode

COMPARISONS = "deepwave", "devito", "gprmax", "openems"


@njit
def flush_denormals():
    swap_float_mode(FLUSH_DENORMALS)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="COMPARISON", help=", ".join(COMPARISONS))
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--repeats", type=int, default=7, help="timed runs of each solver")
    options = parser.parse_args()
    if unknown := set(options.names) - set(COMPARISONS):
        parser.error(f"{unknown.pop()} is no comparison; choose among {', '.join(COMPARISONS)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    flush_denormals()  # before any OpenMP starts its threads, which inherit the mode

    results = {}
    for name in options.names or COMPARISONS:
        results |= import_module(f"against.{name}").compare(options.repeats)
    if options.json:
        print(json.dumps(results, indent=2))
    else:
        for name, value in results.items():
            print(f"{name:44} {value:.4g}")


if __name__ == "__main__":
    main()
