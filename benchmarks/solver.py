"""The solver's speed and memory at every size: python benchmarks/solver.py [CASE ...]

Each case runs in a fresh process on two threads, with lossy tissue filling Ω_IN.
"""

import os
import sys
import tempfile
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from timeit import timeit

import numpy as np
from reporting import timed

from napari_microwave import Settings
from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.simulation.scenes import scene_around
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.sources import Load, plane_wave_load
from napari_microwave.survey.plane_waves import Smoothing, pulse

SETTINGS = Settings.from_preset("paper")
SCENE = scene_around(VoxelGrid.from_spacing((39, 44, 37), 4), SETTINGS)
PAPER_GRID, SOURCE = SCENE.grid(4), pulse("+z/y", 40, SCENE)


class Problem:
    def __init__(self, discretisation, threads=2):
        self.discretisation, mesh = discretisation, discretisation.mesh
        self.solver = Solver(discretisation, threads)
        self.solver.set_medium(np.full((2, mesh.size), [[4], [1]], np.float32))
        self.load = plane_wave_load(SOURCE, SCENE, discretisation, np.ones_like)
        self.receivers = self.load.nodes + (0, 0, mesh.grid.shape[2] - 1)

    def forward(self, stride=0):
        return self.solver.forward(self.load, self.receivers, stride)

    def gradient(self, stride):
        return self.solver.gradient(Load(2, self.receivers, self.forward(stride)))


def in_turn(works, repeats=9):
    """Median seconds. Taking turns lets a busy spell of the machine slow all of them alike."""
    return np.median([[timeit(work, number=1) for work in works] for _ in range(repeats)], axis=0)


def seconds(work, repeats=5):
    return in_turn([work], repeats)[0]


def cube(nodes):
    return Mesh(Grid((nodes,) * 3, (1.77 / (nodes - 1),) * 3, (7,) * 3, (nodes - 14,) * 3))


def paper():
    problem = Problem(Discretisation.stable(Mesh(PAPER_GRID), 3))
    print(f"forward to T = 3 on the paper's mesh: {seconds(problem.forward, 15):.3f} s")


def level():
    sizes = 50, 63, 80, 108
    problems = [Problem(Discretisation.stable(cube(nodes), 3)) for nodes in sizes]
    times = in_turn([problem.forward for problem in problems])
    for nodes, problem, taken in zip(sizes, problems, times, strict=True):
        cost = taken / (nodes**3 * problem.discretisation.steps)
        print(f"{nodes}³: {1e9 * cost:.2f} ns a node and step")


def local():
    """One thread, as a view has when views run side by side."""
    coarse = mesh = Mesh(PAPER_GRID)
    cells = prod(np.subtract(PAPER_GRID.inner_shape, 1))
    for _ in range(2):
        offset = mesh.points / PAPER_GRID.step - np.array(PAPER_GRID.shape) // 2
        mesh = mesh.refined(((offset > -4.6) & (offset < 4.4)).all(axis=1))
    plain, stepped = (Discretisation.stable(m, 3) for m in (coarse, mesh))
    # Without local time stepping, every node would take the finest level's steps.
    hurried = replace(plain, steps=4 * plain.steps)
    cases = (plain, 1, 2), (stepped, 1, 2), (hurried, 1, 8), (stepped, 2, 2)
    costs = in_turn([partial(Problem(d, threads).gradient, stride) for d, threads, stride in cases])
    print(
        f"{mesh.splits[1].sum() / 8 / cells:.1%} of Ω_IN refined twice: a gradient takes "
        f"{costs[1]:.2f} s, {costs[1] / costs[0]:.1f} times the unrefined one. The unrefined "
        f"mesh alone, at the finest time step, takes {costs[2] / costs[0]:.1f} times. Two threads "
        f"take the refined gradient {costs[1] / costs[3]:.2f} times as fast as one"
    )


def gradient96():
    discretisation = Discretisation.stable(cube(96), 3)
    smoothing = Smoothing(0.023, discretisation.duration, SETTINGS.cutoff)
    stride = smoothing.stride(SOURCE.band() * SCENE.time_unit_ns, discretisation.time_step)
    problem = Problem(discretisation)
    print(f"gradient at 96³, stride {stride}: {seconds(lambda: problem.gradient(stride), 3):.1f} s")


def full():
    """The paper's 34,036,992 FE nodes, and 500 steps."""
    step = tuple(h / 8 for h in PAPER_GRID.step)
    inner = 316 - 4, 352 - 4, 306 - 4
    mesh = Mesh(Grid(tuple(n + 14 for n in inner), step, (7,) * 3, inner))
    stable = Discretisation.stable(mesh, 3)
    problem = Problem(replace(stable, duration=500 * stable.time_step, steps=500))
    # A load on both faces, so that no part of the grid waits for the wave.
    load = problem.load
    nodes = np.vstack([load.nodes, problem.receivers])
    problem.load = Load(
        2, nodes, load.values, np.tile(load.waves, 2), np.tile(load.weights, (2, 1))
    )
    print(f"{mesh.node_count:,} FE nodes, 500 steps: {seconds(problem.forward, 1):.0f} s")


def starting():
    with tempfile.TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty
        cold, warm = (timed([sys.executable, __file__, "--here", "paper"])[0] for _ in range(2))
    program = Path(sys.executable).with_name("napari-microwave")
    answer = seconds(lambda: timed([program, "--help"]))
    print(f"compiling: {cold - warm:.0f} s; --help: {answer:.2f} s")


CASES = {case.__name__: case for case in (paper, level, local, gradient96, full, starting)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        CASES[sys.argv[2]]()
    else:
        for name in sys.argv[1:] or CASES:
            _, memory, lines = timed([sys.executable, __file__, "--here", name])
            print(f"{''.join(lines).rstrip()}  [peak {memory:.2f} GB]", flush=True)
