from dataclasses import replace

import pytest
from napari.components import ViewerModel
from references.mouse import show

from napari_microwave import Result, Settings, load_phantom, place, reconstruct, simulate
from napari_microwave.gui.compilation import compiler
from napari_microwave.gui.dock.workbench import Workbench
from napari_microwave.gui.runs import KeptRun
from napari_microwave.model.scene import Placement

PATIENCE_MS = 120_000  # only a failing test waits this long


@pytest.fixture(scope="session")
def tiny():
    """The real solver, on a mesh so coarse that a run takes a moment."""
    compiler().wait()
    return Settings.from_preset(
        sampling_mm=10,
        omega=16,
        views="+z/y -y/z",
        iterations=2,
        refinements=1,
        stop_at_noise=False,
        threads=1,
    )


@pytest.fixture(scope="session")
def computed_run(tiny):
    truth = place(load_phantom("sample:breast"), tiny)
    measurements = simulate(truth, tiny)
    result = Result.collect(reconstruct(measurements, tiny), tiny)
    data = {len(result.iterates) - 1: result.final.traces}
    return KeptRun(
        "Done", result, placement=Placement(), truth=truth, measurements=measurements, data=data
    )


@pytest.fixture
def finished_run(computed_run):
    """A copy, since the workbench notes in a run what it has saved or solved again."""
    return replace(computed_run)


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)


@pytest.fixture
def settle(until):
    return lambda workbench: until(lambda: workbench.settled)


@pytest.fixture
def empty_workbench(qtbot, tiny):
    """The real widget on a viewer without a canvas, which would take most of a test's time."""
    workbench = Workbench(ViewerModel())
    qtbot.addWidget(workbench)
    workbench.controller.fill(tiny)
    workbench.show()
    return workbench


@pytest.fixture
def showing(empty_workbench, finished_run, settle):
    show(empty_workbench, finished_run)
    settle(empty_workbench)
    return empty_workbench


@pytest.fixture
def workbench(empty_workbench, settle):
    empty_workbench.files.open("sample:breast")
    settle(empty_workbench)
    return empty_workbench
