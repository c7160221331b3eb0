"""How two solvers are timed and checked against each other."""

import time
from statistics import median

import numpy as np

THREADS = 2


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def processor_seconds(run):
    """Other work on the machine changes these far less."""
    start = time.process_time()
    run()
    return time.process_time() - start


def settled(run):
    time.sleep(0.05)  # OpenMP threads spin for a while, and would slow the next solver
    return seconds(run)


def medians_of(clocks, repeats):
    """Each clock runs a solver and returns its seconds. They take turns, after one to warm up."""
    turns = [[clock() for clock in clocks] for _ in range(1 + repeats)]
    return tuple(map(median, zip(*turns[1:], strict=True)))


def medians_in_turn(ours, theirs, repeats):
    return medians_of([lambda: settled(ours), lambda: settled(theirs)], repeats)


def checked(difference, bar, what):
    if not difference < bar:
        raise SystemExit(f"The fields differ by {difference:.2g} for {what}; the bar is {bar}.")
    return difference


def checked_difference(found, expected, bar, what):
    return checked(float(np.linalg.norm(found - expected) / np.linalg.norm(expected)), bar, what)
