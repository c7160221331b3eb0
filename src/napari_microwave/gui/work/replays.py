"""The traces of an earlier iterate. They take megabytes each, so they are solved again."""

from napari_microwave.gui.work.activities import await_compiler
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.tasks import Task
from napari_microwave.runs.computing import Simulation, simulate
from napari_microwave.simulation.fits import Traces
from napari_microwave.simulation.plane_waves import WaveEngine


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
    simulation = Simulation(run.measurements, settings.changed(scheduler=None))
    engine, scene, mesh = simulation.engine, simulation.scene, iterate.mesh
    assert isinstance(engine, WaveEngine)
    stage = engine.stage(engine.discretised(mesh), iterate.smoothing_ns / scene.time_unit_ns)
    nodal = iterate.nodal_permittivity, iterate.nodal_conductivity
    model = engine.materials.model_of(nodal[0], 0 * nodal[0] if nodal[1] is None else nodal[1])
    model = simulation.at(stage, model).start_model  # with the known σ
    fit = engine.shots[0].fit(stage, stage.solver(1, task.cancelled), model, with_traces=True)
    latest = max(run.data)
    run.data = {number: fit.traces, latest: run.data[latest]}
