"""The traces of an earlier iterate. They take megabytes each, so they are solved again."""

import numpy as np

from napari_microwave.forward.engine import Lane, discretised
from napari_microwave.forward.fefd.engine import TraceData
from napari_microwave.forward.fefd.views import Stage
from napari_microwave.forward.fits import Traces
from napari_microwave.gui.work.activities import await_compiler
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.tasks import Task
from napari_microwave.model.resampling import to_nodes
from napari_microwave.runs.computing import simulate


def can_replay(run: KeptRun, number: int) -> bool:
    traced = isinstance(run.latest_data, Traces) and number not in run.data
    return traced and (run.measurements is not None or run.truth is not None)


def replay(run: KeptRun, number: int, task: Task) -> None:
    """Adds them to `run.data`, in place of the last that were replayed.

    A result file holds no raw data. Its truth and its seed give them again.
    """
    settings, iterate = run.settings, run.iterates[number]
    await_compiler(task)
    if run.measurements is None:
        assert run.truth is not None
        run.measurements = simulate(run.truth, settings, cancelled=task.cancelled)
    measurements, mesh = run.measurements, iterate.mesh
    scene, sources = measurements.scene, [view.source for view in measurements.views]
    conductivity = iterate.nodal_conductivity
    if conductivity is None:
        assert measurements.known_conductivity is not None
        liquid = scene.background_conductivity
        known = to_nodes(scene, measurements.known_conductivity - liquid, mesh) + liquid
        conductivity = known / scene.conductivity_unit
    data = TraceData(measurements.views, scene, settings)
    width = iterate.smoothing_ns / scene.time_unit_ns
    stage = Stage.of(discretised(mesh, data), width, sources, scene, settings)
    model = np.array([iterate.nodal_permittivity, conductivity], np.float32)
    fit = Lane(1, task.cancelled).fit(data.parts[0], stage, model, with_traces=True)
    latest = max(run.data)
    run.data = {number: fit.traces, latest: run.data[latest]}
