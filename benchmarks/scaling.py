"""How the scanner's cost grows with antennas and nodes: python benchmarks/scaling.py

Each case holds the sample breast on the top band. It times the set-up with its calibration, one
misfit with all antennas, and then one Gauss-Newton step, which needs no further solve. The scan is
the exact empty one with noise, since no time depends on what the data show.

Work is antennas × nodes × time steps, over that of the first case: a finer mesh takes more steps
too. Where cost is in proportion, the columns "over work" stay at 1. A step that outlasts
`--step-seconds` is cut short, so steps are compared by the time of one inner evaluation, over
antennas × free nodes. On a cluster the step runs on the client as before, and is left out.
"""

import argparse
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from unittest.mock import patch

import numpy as np
from cluster import local_cluster, timed
from reporting import print_header, print_row
from scanning import held_model
from threadpoolctl import threadpool_limits

import napari_microwave as mw
from napari_microwave.errors import Cancelled
from napari_microwave.forward.execution.machine import usable_cores
from napari_microwave.inversion.objective import Objective
from napari_microwave.model.materials import Materials
from napari_microwave.runs.blanks import blank_measurements
from napari_microwave.runs.command_line import assigned
from napari_microwave.settings import objects
from napari_microwave.survey.fields import couplings, scaled_antennas, scaled_omega

NOISE = 0.1  # of each channel


@dataclass(frozen=True)
class Cost:
    """Times are in seconds."""

    antennas: int
    nodes: int
    free_nodes: int
    steps: int
    set_up: float
    misfit: float
    solves: float  # the part of `misfit` that the solver takes
    step: float | None = None  # None if it was cut short
    evaluation: float | None = None  # one of those inside a step

    @property
    def work(self):
        return self.antennas * self.nodes * self.steps


def noisy_empty_scan(medium, settings):
    blank = blank_measurements(medium, settings)
    scan, scene = blank.scan, blank.scene
    omega = scaled_omega(scan.frequencies_ghz, scene)
    liquid = Materials.of(scene, objects.materials(settings)).liquid.at(omega)
    empty = couplings(omega, liquid, scaled_antennas(scan.antennas, scene), scan.channels, False)
    values = empty * np.random.default_rng(0).normal(1, NOISE, empty.shape)
    return replace(blank, scan=replace(scan, values=values, empty=empty))


def measured(medium, settings, step_seconds):
    """With `step_seconds` of 0, no step is taken."""
    data = noisy_empty_scan(medium, settings)
    solves, evaluations = [], []  # their seconds, and the times at which they began

    def cancelled():
        """A step asks this before each of its evaluations."""
        evaluations.append(time.perf_counter())
        return len(evaluations) > 1 and evaluations[-1] - evaluations[0] > step_seconds

    def timed_map(*arguments):
        outcomes, seconds = timed(lambda: type(executor).map(executor, *arguments))
        solves.append(seconds)
        return outcomes

    began = time.perf_counter()
    with mw.Simulation(data, settings) as simulation, threadpool_limits(1, "blas"):
        stage, mesh, free = simulation.stage, simulation.mesh, simulation.free
        held = simulation.at(stage, held_model(simulation, medium))
        objective = Objective(held, objects.method(False, settings))
        set_up, step, executor = time.perf_counter() - began, None, simulation.engine.executor
        with patch.object(executor, "map", timed_map):
            point, misfit = timed(lambda: objective(objective.x0))
        if step_seconds:
            with suppress(Cancelled), patch.object(executor, "cancelled", cancelled):
                step = timed(lambda: objective.newton_point(point))[1]
    evaluation = float(np.diff(evaluations).mean()) if len(evaluations) > 1 else None
    sizes = prod(mesh.grid.shape), int(free.sum()), stage.discretisation.steps
    return Cost(settings.antenna_count, *sizes, set_up, misfit, sum(solves), step, evaluation)


def print_cost(place, cost, usual):
    work, evaluation = cost.work / usual.work, None
    if cost.evaluation and usual.evaluation:
        size = cost.antennas * cost.free_nodes / (usual.antennas * usual.free_nodes)
        evaluation = cost.evaluation / usual.evaluation / size
    print_row(
        *(place, cost.antennas, cost.nodes, work, cost.set_up),
        *(cost.misfit, cost.solves, cost.misfit / usual.misfit / work),
        *(cost.step, cost.evaluation, evaluation),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--antennas", type=int, nargs="*", default=[120, 400])
    parser.add_argument("--sampling-mm", type=float, nargs="*", default=[3.0, 2.0])
    parser.add_argument("--step-seconds", type=float, default=10.0)
    parser.add_argument("--cluster-work", type=float, default=4.0, help="the most work on dask")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    settings = assigned(mw.Settings.from_preset("scanner"), options.set)
    medium = mw.place(mw.load_phantom("sample:breast"), settings)
    cases = [
        settings,
        *(settings.changed(antenna_count=count) for count in options.antennas),
        *(settings.changed(sampling_mm=step) for step in options.sampling_mm),
    ]
    warm_up = settings.changed(antenna_count=12, sampling_mm=8)
    measured(medium, warm_up, 0)  # compiles the kernels

    print_header(
        *("on", "antennas", "nodes", "work", "set-up (s)"),
        *("misfit (s)", "its solves (s)", "misfit over work"),
        *("step (s)", "evaluation (s)", "evaluation over work"),
    )
    costs = []
    for case in cases:
        costs.append(measured(medium, case, options.step_seconds))
        print_cost("threads", costs[-1], costs[0])
    most = options.cluster_work * costs[0].work
    if small := [case for case, cost in zip(cases, costs, strict=True) if cost.work <= most]:
        with local_cluster(settings.threads or usable_cores()) as cluster:
            address = cluster.scheduler_address
            measured(medium, warm_up.changed(scheduler=address), 0)  # the workers load the kernels
            for case in small:
                print_cost("dask", measured(medium, case.changed(scheduler=address), 0), costs[0])


if __name__ == "__main__":
    main()
