"""How a scan's cost grows with its ports and cells: python benchmarks/scaling.py

Each case holds the sample breast on the top band. It times one misfit with all ports, and then one
evaluation of the linearised misfit, of which a Gauss-Newton step makes dozens without a solve. The
scan is the exact empty one with noise, since no time depends on what the data show.

Work is ports × cells × time steps, over that of the first case: finer cells take more steps too.
Each case runs in a fresh process, whose peak memory is given. On dask that is the client's alone.
"""

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from cluster import local_cluster, timed
from reporting import print_header, print_row
from scanning import held_model
from scipy.constants import speed_of_light
from threadpoolctl import threadpool_limits

import napari_microwave as mw
from napari_microwave.runs.choices import assigned
from napari_microwave.runs.placing import blank_measurements
from napari_microwave.survey.arrays import dipole_field

NOISE = 0.1  # of each channel
WORKERS = 2


class Cost(NamedTuple):
    ports: int
    cells: int
    work: float
    misfit_seconds: float
    evaluation_seconds: float
    memory_gb: float
    forecast_gb: float


def noisy_empty_scan(medium, settings):
    blank = blank_measurements(medium, settings)
    scan, hertz = blank.scan, 1e9 * blank.scan.frequencies_ghz
    liquid = blank.scene.liquid(settings.frequency_ghz).permittivity_at(hertz)
    metres, directions = scan.antennas.positions_mm / 1e3, scan.antennas.directions
    (sent, heard), wavenumber = scan.channels.T, 2 * np.pi * hertz / speed_of_light
    field = dipole_field(wavenumber, liquid, metres[heard] - metres[sent], directions[sent], False)
    empty = np.sum(field * directions[heard], axis=-1)
    values = empty * np.random.default_rng(0).normal(1, NOISE, empty.shape)
    return replace(blank, scan=replace(scan, values=values, empty=empty))


def measured(settings):
    medium = mw.place(mw.load_phantom("sample:breast"), settings)
    data = noisy_empty_scan(medium, settings)
    with mw.Simulation(data, settings) as simulation, threadpool_limits(1, "blas"):
        model, band = held_model(simulation, medium), simulation.stage
        band.fit(simulation.start_model)  # loads the kernels, and solves the empty scene
        misfit = timed(lambda: band.fit(model))[1]
        evaluation = timed(lambda: band.linearised(model).misfit(1.01 * model))[1]
        workers, _ = simulation.engine.executor.workers_for(band.footprint, settings.antenna_count)
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(
        settings.antenna_count,
        band.grids.solvers[0].grid.cell_count,
        settings.antenna_count * band.grids.solvers[0].likely_cell_updates,
        misfit,
        evaluation,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
        (band.footprint.shared + workers * band.footprint.solve) / 1e9,
    )


def printed(place, settings, usual=None):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        cost = pool.submit(measured, settings).result()
    usual = usual or cost
    work = cost.work / usual.work
    print_row(place, *cost._replace(work=work), cost.misfit_seconds / usual.misfit_seconds / work)
    return cost


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--factor", type=float, default=10.0, help="of the ports, and of the cells")
    parser.add_argument("--no-dask", action="store_true", help="leave out the cluster")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    settings = assigned(mw.Settings.from_preset("scanner"), options.set)
    print_header(
        *("on", "ports", "cells", "work", "misfit (s)", "evaluation (s)"),
        *("memory (GB)", "its forecast (GB)", "misfit over work"),
    )
    usual = printed("threads", settings)
    ports = round(options.factor * settings.antenna_count)
    printed("threads", settings.changed(antenna_count=ports), usual)
    # The absorbing layers keep their number of cells, so the step must shrink a little more.
    step_mm = settings.sampling_mm / options.factor**0.44
    printed("threads", settings.changed(sampling_mm=step_mm), usual)
    if not options.no_dask:
        printed("one thread", settings.changed(threads=1), usual)
        with local_cluster(WORKERS) as cluster:
            on_dask = settings.changed(scheduler=cluster.scheduler_address)
            printed(f"{WORKERS} dask workers", on_dask, usual)


if __name__ == "__main__":
    main()
