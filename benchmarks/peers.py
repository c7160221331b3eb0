"""Our solver against others: python benchmarks/peers.py [--json] [COMPARISON ...]

It needs the dependency group `peers` and a C compiler, and installs nothing. Run it on an idle
machine: OpenMP loses far more than we do when a core is shared.

All solvers get float32, with denormals flushed to zero, and two threads. They run in turn, compiled
beforehand, and medians are compared. Each module in against/ gives its peer's settings.
"""

import argparse
import json
from importlib import import_module

import torch

COMPARISONS = "deepwave", "devito", "gprmax", "gprmax_accuracy"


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
    torch.set_flush_denormal(True)  # before any OpenMP starts its threads, which inherit the mode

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
