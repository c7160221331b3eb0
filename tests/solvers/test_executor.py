"""On made-up /proc and /sys trees, laid out as Docker and SLURM lay them out."""

from types import SimpleNamespace

import pytest
from references import tiny_run

from napari_microwave import InputError, Settings
from napari_microwave.runs.forecast import forecast
from napari_microwave.solvers import executor
from napari_microwave.solvers.executor import Executor, Footprint, shared_threads

HOST_BYTES, HOST_CORES = 500_000_000_000, 32


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setattr(executor, "ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(2 * HOST_CORES), raising=False)
    monkeypatch.setattr("psutil.cpu_count", lambda logical: HOST_CORES)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=HOST_BYTES))

    def lay_out(membership, files):
        named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        named |= {"proc/self/cgroup": membership}
        for name, text in named.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("\n\n", "\n"))

    return lay_out


def version_1(folder):
    return {
        f"memory/{folder}memory.limit_in_bytes": 4000,
        f"memory/{folder}memory.usage_in_bytes": 3000,
        f"memory/{folder}memory.stat": "inactive_file 1\ntotal_inactive_file 2000",
        f"cpu,cpuacct/{folder}cpu.cfs_quota_us": 250_000,
        f"cpu,cpuacct/{folder}cpu.cfs_period_us": 100_000,
    }


def version_2(folder):
    return {
        f"{folder}memory.max": 4000,
        f"{folder}memory.current": 3000,
        f"{folder}memory.stat": "anon 1000\nactive_file 500\ninactive_file 1500",
        f"{folder}cpu.max": "250000 100000",
    }


UNLIMITED_STEP = {"job/step/memory.max": "max", "job/step/cpu.max": "max 100000"}
IN_V1 = "5:cpuset:/other\n4:memory:{0}\n3:cpu,cpuacct:{0}"
# Some systems list joint controllers in another order than their folder, and link each to it.
LINKED = {name.replace("cpu,cpuacct", "cpu"): text for name, text in version_1("job/").items()}
LAYOUTS = {
    "job, v1, linked": ("4:memory:/job\n3:cpuacct,cpu:/job", LINKED),
    "container, v2": ("0::/", version_2("")),
    "job, v2": ("0::/job/step", version_2("job/") | UNLIMITED_STEP),
    "container, v1": (IN_V1.format("/docker/a"), version_1("")),
    "job, v1": (IN_V1.format("/slurm/job/step"), version_1("slurm/job/")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_limits_of_a_control_group_hold(host, layout):
    host(*LAYOUTS[layout])
    assert (executor.usable_cores(), executor.free_bytes()) == (3, 3000)


def test_without_limits_the_host_and_the_affinity_decide(host, monkeypatch):
    assert (executor.usable_cores(), executor.free_bytes()) == (HOST_CORES, HOST_BYTES)
    none = {"memory/memory.limit_in_bytes": 2**63 - 4096, "cpu,cpuacct/cpu.cfs_quota_us": -1}
    host(IN_V1.format("/"), version_1("") | none)
    assert (executor.usable_cores(), executor.free_bytes()) == (HOST_CORES, HOST_BYTES)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {4, 5})
    assert executor.usable_cores() == 2


def test_short_of_memory_fewer_shots_run_on_more_threads():
    footprint = Footprint(shared=1e9, solve=1e9)
    assert Executor(Settings(threads=4, memory_gb=9)).workers_for(footprint, 6) == (4, 1)
    assert Executor(Settings(threads=4, memory_gb=3.5)).workers_for(footprint, 6) == (2, 2)


def test_threads_and_forecast_follow_the_limits(host):
    host(*LAYOUTS["job, v2"])
    assert shared_threads(Executor(Settings()).threads, 6) == (3, 1)
    with pytest.raises(InputError, match="GB are free"):
        forecast(tiny_run.medium(), tiny_run.SETTINGS)
