"""On a real scheduler with worker processes, all on loopback."""

import csv
import gc
import importlib.metadata
import os
import signal
import socket
import sys
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
import tomli_w
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from references import tiny_ring, tiny_run
from references.small_runs import ball_medium
from references.tiny_run import SETTINGS

from napari_microwave import (
    Cancelled,
    InputError,
    Result,
    Settings,
    Simulation,
    reconstruct,
    score,
    simulate,
)
from napari_microwave.cache import digest
from napari_microwave.cli import main
from napari_microwave.simulation.plane_wave_shots import ViewShot
from napari_microwave.solvers.cluster import RemoteWorker, Scheduler, shares, task_dropped
from napari_microwave.solvers.executor import Footprint

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@pytest.fixture(scope="module")
def client():
    tiny_run.result()  # so that the workers find the kernels compiled
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def settings(client):
    client.wait_for_workers(2)
    return SETTINGS.changed(scheduler=client.scheduler.address)


def assert_same_as_threads(iterates):
    expected = tiny_run.result()
    assert [it.misfit for it in iterates] == [it.misfit for it in expected.iterates]
    assert iterates[-1].verdict == expected.final.verdict
    assert_array_equal(iterates[-1].nodal_permittivity, expected.final.nodal_permittivity)


def eventually(condition):
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.1)
    return False


def test_shares_follow_the_threads():
    found = shares({"b": 1, "a": 2}, {"a": 9, "b": 9}, Footprint(), 6)
    assert sorted(number for share in found for number in share.numbers) == list(range(6))
    assert [(share.address, len(share.numbers)) for share in found] == [
        ("a", 2),
        ("a", 2),
        ("b", 2),
    ]
    assert [share.threads for share in shares({"a": 4}, {"a": 9}, Footprint(), 2)] == [2, 2]


def test_shares_keep_within_each_workers_memory():
    footprint = Footprint(shared=1e9, solve=1e9)
    budgets = {"tight": 2.5e9, "full": 1.3e9, "large": 99e9}
    found = shares(dict.fromkeys(budgets, 2), budgets, footprint, 4)
    assert [(share.address, share.threads, len(share.numbers)) for share in found] == [
        ("large", 1, 1), ("large", 1, 1), ("tight", 2, 2),
    ]  # fmt: skip


def test_workers_with_too_little_memory_are_given_nothing(client, settings):
    def limit(dask_worker, size):
        dask_worker.memory_manager.memory_limit = size

    client.run(limit, size=300e6)
    try:
        with pytest.raises(InputError, match=r"no worker may use over 0.24 GB.*--memory-limit"):
            next(reconstruct(tiny_run.measurements(), settings))
    finally:
        client.run(limit, size=None)


@pytest.mark.parametrize("fault", ["another version", "not installed"])
def test_a_worker_without_this_version_is_refused(client, settings, fault):
    def spoil(dask_worker):
        ours, dask_worker.patch = importlib.metadata.distribution, pytest.MonkeyPatch()

        def distribution(name):
            if name != "napari-microwave":
                return ours(name)
            if fault == "not installed":
                raise importlib.metadata.PackageNotFoundError(name)
            return SimpleNamespace(version="0")

        dask_worker.patch.setattr(importlib.metadata, "distribution", distribution)

    client.run(spoil)
    try:
        with pytest.raises(InputError, match="lacks napari-microwave"):
            next(reconstruct(tiny_run.measurements(), settings))
    finally:
        client.run(lambda dask_worker: dask_worker.patch.undo())


def test_same_result_and_data_travel_once(client, settings, monkeypatch):
    orders, submit = [], Scheduler.submit

    def noting(self, work, *arguments, worker):
        orders.extend(arguments[1:])
        return submit(self, work, *arguments, worker=worker)

    monkeypatch.setattr(Scheduler, "submit", noting)
    monkeypatch.setattr("napari_microwave.simulation.plane_waves.TRACE_BYTES_A_FIT", 20_000)
    iterates = list(reconstruct(tiny_run.measurements(), settings))
    assert_same_as_threads(iterates)
    assert [list(order.shots) for order in orders if order.shots] == [[0], [1]]
    assert sum(order.work is not None for order in orders) == 2 * (iterates[-1].stage + 1)
    with_traces = [o.arguments[0][1] for o in orders if o.job is ViewShot.fit and 0 in o.arguments]
    assert 0 < sum(with_traces) < len(with_traces)

    def workers_held():
        gc.collect()
        return sum(type(thing) is RemoteWorker for thing in gc.get_objects())

    assert eventually(lambda: not any(client.run(workers_held).values()))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_same_result_when_a_worker_is_killed_with_a_task_in_hand(client, settings, monkeypatch):
    victims, finished, iterates = [min(client.run(os.getpid).values())], Scheduler.finished, []

    def killing(self, futures):
        if len(iterates) == 2 and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return finished(self, futures)

    monkeypatch.setattr(Scheduler, "finished", killing)
    for iterate in reconstruct(tiny_run.measurements(), settings):
        iterates.append(iterate)
    assert not victims
    assert_same_as_threads(iterates)


def test_same_result_when_a_worker_spills_what_it_holds(client, settings):
    def spill(dask_worker):
        for key, held in list(dask_worker.data.items()):
            if isinstance(held, RemoteWorker):
                make, arguments = held.__reduce__()
                dask_worker.data[key] = make(*arguments)
                return True
        return False

    iterates = reconstruct(tiny_run.measurements(), settings)
    first = next(iterates)
    assert all(client.run(spill).values())
    assert_same_as_threads([first, *iterates])


@pytest.mark.parametrize("case", [tiny_run, tiny_ring], ids=["plane waves", "scan"])
def test_a_simulation_gives_the_numbers_of_threads(settings, case):
    def numbers(chosen):
        with Simulation(case.measurements(), chosen) as simulation:
            m = simulation.start + 0.2
            predicted, jacobian = simulation.predict(m), simulation.jacobian(m)
            return simulation.observed, predicted, jacobian @ m, jacobian.T @ predicted

    theirs = numbers(case.SETTINGS.changed(scheduler=settings.scheduler))
    for found, expected in zip(theirs, numbers(case.SETTINGS), strict=True):
        assert expected.any()
        assert_array_equal(found, expected)


@pytest.mark.parametrize("case", [tiny_run, tiny_ring], ids=["plane waves", "scan"])
def test_simulated_data_are_those_of_threads(settings, case):
    theirs = simulate(case.medium(), case.SETTINGS.changed(scheduler=settings.scheduler))
    assert digest(theirs) == digest(case.measurements())


def test_cancelling_ends_the_run(settings):
    seen = []
    with pytest.raises(Cancelled):
        for iterate in reconstruct(tiny_run.measurements(), settings, cancelled=lambda: bool(seen)):
            seen.append(iterate)
    assert not Result.collect(seen, settings).final.stopped


def test_a_task_learns_that_its_run_has_gone(settings, tmp_path):
    def wait(folder):
        dropped = task_dropped()
        (folder / "began").touch()
        while not dropped():
            time.sleep(0.01)
        (folder / "ended").touch()

    with closing(Scheduler(settings.scheduler, lambda: False)) as scheduler:
        future = scheduler.submit(wait, tmp_path)
        assert eventually((tmp_path / "began").exists)
        assert not future.done()
    assert eventually((tmp_path / "ended").exists)


def test_a_workers_error_reaches_the_user(settings):
    with pytest.raises(InputError, match="receivers lie outside"):
        data = tiny_run.simulate(tiny_run.medium(), SETTINGS)
        data.views[1].positions_mm[0] = 999
        list(reconstruct(data, settings))


def test_study(settings, tmp_path):
    tiny_run.write_phantom(tmp_path / "block.npz")
    variants = {"good": {}, "bad": {"duration": 0.1}}
    study = {"phantoms": "block.npz", "seeds": [0, 1], "settings": SETTINGS.differences()}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(study | {"variants": variants}))
    line = ["study", tmp_path / "s.toml", "--out", tmp_path, "--scheduler", settings.scheduler]
    assert main(list(map(str, line))) == 2
    with (tmp_path / "study.csv").open(newline="", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["complete"] for row in rows] == ["True", "True", "False", "False"]
    assert float(rows[0]["error"]) == score(tiny_run.result().final, tiny_run.medium())["error"]


def test_a_cluster_without_workers_and_one_that_goes_away(monkeypatch):
    monkeypatch.setattr("napari_microwave.solvers.cluster.WORKER_WAIT_SECONDS", 0)
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        scheduler = Scheduler(cluster.scheduler_address, lambda: False)
        with pytest.raises(InputError, match="dask worker"):
            scheduler.workers()
    with closing(scheduler), pytest.raises(InputError, match="stopped answering"):
        scheduler.workers()


def test_an_address_that_does_not_answer(monkeypatch):
    monkeypatch.setattr("napari_microwave.solvers.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        for wrong in (address, "nonsense://"):
            with pytest.raises(InputError, match=f"no scheduler answers at {wrong}"):
                next(reconstruct(tiny_run.measurements(), SETTINGS.changed(scheduler=wrong)))


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"napari-microwave\[cluster\]"):
        next(reconstruct(tiny_run.measurements(), SETTINGS.changed(scheduler="unused")))


def test_scan_between_antennas_gives_the_same_image_as_with_threads(client):
    here = Settings.from_preset("ring", antenna_count=8, sampling_mm=5, iterations=1, threads=1)
    data = simulate(ball_medium(here, permittivity=25), here)
    there = here.changed(scheduler=client.scheduler.address)
    ours, theirs = (Result.collect(reconstruct(data, s), s).final for s in (here, there))
    assert ours.level == 1
    assert_array_equal(theirs.nodal_permittivity, ours.nodal_permittivity)
