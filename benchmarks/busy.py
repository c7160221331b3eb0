"""How a run slows beside other work: python benchmarks/busy.py [PRESET ...] [--iterations N]

A run simulates and reconstructs the sample breast: alone, then beside busy processes. Under `paper`
the threads share one solve, and under `multiview` the views run side by side. Nothing else should
be running.

With fair scheduling, t threads on c cores beside b busy processes get min(t, c·t / (t + b)) cores.
The fair slowdown is the cores that they get alone over that, which is what the lost share of the
CPU must cost. A run is allowed a quarter of its time alone on top of it.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from statistics import median

from reporting import print_header, print_row

import napari_microwave as mw
from napari_microwave.runs.choices import assigned
from napari_microwave.solvers.executor import usable_cores

ALLOWANCE = 0.25
# It ends by itself if this process is killed.
SPIN = """
import os, sys
print(flush=True)
while os.getppid() == int(sys.argv[1]):
    sum(range(100_000))
"""


@contextmanager
def busy_processes(count):
    with ExitStack() as stack:
        for _ in range(count):
            command = [sys.executable, "-c", SPIN, str(os.getpid())]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            process.stdout.readline()
        yield


def fair_slowdown(threads, cores, busy):
    return min(threads, cores) / min(threads, cores * threads / (threads + busy))


def run_seconds(medium, settings, busy):
    with busy_processes(busy):
        start = time.perf_counter()
        mw.Result.collect(mw.reconstruct(mw.simulate(medium, settings), settings), settings)
        return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("presets", nargs="*", default=["paper", "multiview"], metavar="PRESET")
    parser.add_argument("--busy", type=int, nargs="+", default=[1, 4], help="busy processes")
    parser.add_argument("--iterations", type=int, help="the most of a stage, to shorten the runs")
    parser.add_argument("--repeats", type=int, default=1, help="turns, whose medians are compared")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    if min(options.repeats, *options.busy) < 1:
        parser.error("--repeats and --busy must be at least 1")

    print_header("preset", "busy", "alone (s)", "beside (s)", "slowdown", "fair", "allowed", "met")
    for preset in options.presets:
        settings = assigned(mw.Settings.from_preset(preset), options.set)
        if options.iterations is not None:
            settings = settings.changed(iterations=options.iterations)
        medium = mw.place(mw.load_phantom("sample:breast"), settings)
        warm_up = settings.changed(views=settings.views[:1], algorithm=3, iterations=1)
        run_seconds(medium, warm_up, 0)  # compiles the kernels
        turns = [
            [run_seconds(medium, settings, busy) for busy in (0, *options.busy)]
            for _ in range(options.repeats)
        ]
        alone, *others = map(median, zip(*turns, strict=True))
        for busy, beside in zip(options.busy, others, strict=True):
            fair = fair_slowdown(settings.threads or usable_cores(), usable_cores(), busy)
            slowdown, allowed = beside / alone, fair + ALLOWANCE
            met = "yes" if slowdown <= allowed else "no"
            print_row(preset, busy, alone, beside, slowdown, float(fair), allowed, met)


if __name__ == "__main__":
    main()
