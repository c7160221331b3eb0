"""How far a run and a study scale: measures compute and transfers, and derives the rest."""

import argparse
import pickle
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from math import ceil
from statistics import mean, median
from unittest.mock import patch

from distributed import LocalCluster

import napari_microwave as mw
from napari_microwave.runs.choices import assigned
from napari_microwave.simulation.plane_wave_shots import ViewShot
from napari_microwave.simulation.plane_waves import TRACE_BYTES_A_FIT, WaveStage
from napari_microwave.simulation.residuals import Fit
from napari_microwave.solvers.cluster import Order, Scheduler

LINKS = {"1 Gbit/s": 1e9 / 8, "10 Gbit/s": 1e10 / 8}


def size(thing):
    return len(pickle.dumps(thing))


def timed(work):
    began = time.perf_counter()
    outcome = work()
    return outcome, time.perf_counter() - began


def measured_run(data, settings):
    """The result, its seconds, and for each mesh's node count the (c, m, g, t) of every misfit."""
    records, fit, bookkeeping = defaultdict(list), WaveStage.fit, []

    def recording(stage, model):
        found, seconds = timed(lambda: fit(stage, model))
        order = Order(ViewShot.fit, {0: (model, True)}, {}, None, False)
        travelling = order, Fit(0.0, 0.0, found.gradient), found.traces
        (out, back, traces), spent = timed(lambda: [size(thing) for thing in travelling])
        bookkeeping.append(spent)
        record = seconds / len(data.views), out, back, traces / ceil(traces / TRACE_BYTES_A_FIT)
        records[stage.mesh.node_count].append(record)
        return found

    with patch.object(WaveStage, "fit", recording):
        result, seconds = timed(lambda: mw.Result.collect(mw.reconstruct(data, settings), settings))
    return result, seconds - sum(bookkeeping), records


def local_cluster(workers):
    """On loopback, with one thread a worker."""
    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    return LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **options)


def round_trip():
    """Seconds for an empty task on loopback."""
    with (
        local_cluster(1) as cluster,
        closing(Scheduler(cluster.scheduler_address, lambda: False)) as scheduler,
    ):

        def once():
            scheduler.workers()
            scheduler.outcome(scheduler.submit(int))

        return median(timed(once)[1] for _ in range(30))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phantom", nargs="?", default="sample:breast")
    parser.add_argument("--preset", default="multiview")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    settings = assigned(mw.Settings.from_preset(arguments.preset, threads=1), arguments.set)
    medium = mw.place(mw.load_phantom(arguments.phantom), settings)
    warm_up = settings.changed(views=settings.views[:1], algorithm=3)
    next(mw.reconstruct(mw.simulate(medium, warm_up), warm_up))  # compiles the kernels

    data, simulating = timed(lambda: mw.simulate(medium, settings))
    result, total, records = measured_run(data, settings)
    with tempfile.TemporaryDirectory() as folder:
        mw.write_outputs(folder, result, medium)  # imports the writers
        writing = timed(lambda: mw.write_outputs(folder, result, medium, overwrite=True))[1]
    views, misfits = len(data.views), [record for mesh in records.values() for record in mesh]
    serial = (total - views * sum(c for c, *_ in misfits)) / len(misfits) + round_trip()

    print(f"{views} views, {size(data) / 1e6:.0f} MB sent once, s = {serial * 1e3:.0f} ms\n")
    print("| nodes | misfits | c (s) | m (MB) | g (MB) | t (MB) |\n|---|---|---|---|---|---|")
    for nodes, mesh in records.items():
        c, *sizes = map(mean, zip(*mesh, strict=True))
        megabytes = " | ".join(f"{value / 1e6:.2f}" for value in sizes)
        print(f"| {nodes:,} | {len(mesh)} | {c:.3f} | {megabytes} |")

    def derived_seconds(workers, bandwidth):
        return size(data) / bandwidth + sum(
            ceil(views / workers) * c + serial + (workers * m + views * g + t) / bandwidth
            for c, m, g, t in misfits
        )

    print(f"\nDerived speed-up over one thread ({total:.0f} s):\n")
    print(f"| workers | {' | '.join(LINKS)} |\n|---|---|---|")
    for workers in (count for count in range(1, views + 1) if views % count == 0):
        gains = (f"{total / derived_seconds(workers, link):.1f}" for link in LINKS.values())
        print(f"| {workers} | {' | '.join(gains)} |")

    case, moved = simulating + total, size(medium) + size(result)
    print(f"\nA study's case: {case:.0f} s, {moved / 1e6:.0f} MB moved, {writing:.1f} s to write.")
    for name, link in LINKS.items():
        print(f"At {name} the client keeps up with {case / (writing + moved / link):.0f} threads.")


if __name__ == "__main__":
    main()
