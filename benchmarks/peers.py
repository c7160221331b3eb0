"""Our kernels against Devito and Deepwave: python benchmarks/peers.py [--json]

It needs the dependency group `peers` and a C compiler, and installs nothing. Run it on an idle
machine: OpenMP loses far more than we do when a core is shared.

All solvers get the same grid, time steps, float32, two threads, a lit face as source and the far
face as receivers. Lossy tissue fills Ω_IN. Every node takes every step: our skipping
of the planes ahead of the wave front is off, and its saving is reported apart. They run in turn,
compiled beforehand, and medians are compared.

Devito solves our vector equation, σ∫E and boundaries included, by central differences, whose mixed
derivatives are cheaper than ours. It gets the fastest of two formulations and six block shapes.
Deepwave solves three scalar shots without loss or PML, and samples its gradient at our stride.

Flops are the additions, multiplications and divisions written in `kernels.scheme`. Bytes are each
array read or written once a step, as if neighbours always came from cache. A grid that fits in the
cache can therefore pass 100 % of the memory's bandwidth.
"""

import argparse
import json
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from math import prod
from statistics import median

import deepwave
import devito
import numpy as np
import torch
from numba import njit
from threadpoolctl import threadpool_limits

from napari_microwave.mesh.grid import MIN_MARGIN, OVERLAP, Grid
from napari_microwave.mesh.mesh import Mesh
from napari_microwave.solver.discretisation import Discretisation
from napari_microwave.solver.loads import Load
from napari_microwave.solver.solver import Solver

THREADS = 2
SIDE, DURATION, PULSE_LENGTH = 1.7, 3.0, 1.0
STRIDE = 4

# A node of three components: Laplacian 27, leapfrog 15, grad-div 69 + 3 to add it, W 15.
DIFFERENCE_FLOPS, ELEMENT_FLOPS = 27 + 15, 27 + 15 + 72 + 15
# Two levels of E read and one written; elements also read ε, σ and W, and write W.
DIFFERENCE_BYTES, ELEMENT_BYTES = 4 * 9, 4 * (9 + 2 + 6)


@dataclass(frozen=True)
class Problem:
    """A wave along the first axis, polarised along the second, in a cube."""

    discretisation: Discretisation
    permittivity: np.ndarray  # (x, y, z) on all of Ω
    conductivity: np.ndarray

    @classmethod
    def with_tissue(cls, nodes, contrast=1.0):
        step = SIDE / (nodes - 1)
        grid = Grid.around((nodes - 2 * MIN_MARGIN,) * 3, (step,) * 3, MIN_MARGIN)
        bump = np.sin(np.linspace(0, np.pi, grid.inner_shape[0] + 2)[1:-1]) ** 2
        tissue = contrast * np.pad(np.einsum("i,j,k", bump, bump, bump), MIN_MARGIN)
        return cls(Discretisation.stable(Mesh(grid), DURATION), 1 + 3 * tissue, 4 * tissue)

    @property
    def grid(self):
        return self.discretisation.mesh.grid

    @property
    def courant(self):
        return self.discretisation.time_step / self.grid.step[0]

    @property
    def kicks(self):
        """(step,): what the source adds to the second difference in time on the lit face."""
        times = self.discretisation.time_step * np.arange(-1, self.discretisation.steps + 1)
        incident = np.sin(np.pi * np.clip(times / PULSE_LENGTH, 0, 1)) ** 4
        return 2 * self.courant * (incident[2:] - incident[:-2])

    def face(self, index):
        return np.argwhere(np.ones((1, *self.grid.shape[1:]))) + (index, 0, 0)


class Ours:
    """Unless `skipping`, a silent source on the far face makes every step sweep every node."""

    def __init__(self, problem, skipping=False):
        grid = problem.grid
        self._solver = Solver(problem.discretisation, threads=THREADS)
        self._solver.set_medium(
            problem.permittivity[grid.inner].ravel(), problem.conductivity[grid.inner].ravel()
        )
        lit, self._receivers = problem.face(0), problem.face(grid.shape[0] - 1)
        mass = grid.cell_volume / 2.0 ** np.isin(lit, (0, grid.shape[0] - 1)).sum(axis=1)
        kicks = np.trim_zeros(problem.kicks.astype(np.float32), "b")
        values = np.zeros((len(kicks), 3, len(lit)), np.float32)
        values[:, 1] = np.outer(kicks, mass)
        if not skipping:
            lit = np.vstack([lit, self._receivers[:1]])
            values = np.pad(values, ((0, 0), (0, 0), (0, 1)))
        self._load = Load(0, lit, values)

    def forward(self, stride=0):
        return self._solver.forward(self._load, self._receivers, stride)

    def gradient(self):
        return self._solver.gradient(Load(0, self._receivers, self.forward(STRIDE)))


def box(name, grid, *extents):
    """A Devito subdomain; an extent is ("left" | "right", cells) or ("middle", cells, cells)."""

    def define(self, dimensions):
        return {d: extent or d for d, extent in zip(dimensions, extents, strict=True)}

    return type(name, (devito.SubDomain,), {"name": name, "define": define})(grid=grid)


class Devito:
    """With `split`, only the rows through Ω_FEM take the medium and G, as in our kernels."""

    def __init__(self, problem, split):
        n, self._steps = problem.grid.shape[0], problem.discretisation.steps
        grid = devito.Grid(problem.grid.shape, extent=(SIDE,) * 3, dtype=np.float32)
        t, step, (x, y, z) = grid.stepping_dim, grid.time_dim, grid.dimensions

        def functions(name, **options):
            return [devito.TimeFunction(name=name + a, grid=grid, **options) for a in "xyz"]

        # Two buffers are enough: the new level overwrites the oldest, node by node.
        e = functions("e", time_order=2, space_order=1, save=devito.Buffer(2))
        w = functions("w", time_order=1, space_order=1)
        eps, loss = (devito.Function(name=name, grid=grid) for name in ("eps", "loss"))
        eps.data[:] = problem.permittivity
        loss.data[:] = problem.conductivity * problem.discretisation.time_step / 2
        loss.data[[0, -1]] = problem.courant
        kick = devito.Function(name="kick", dimensions=(step,), shape=(self._steps,))
        kick.data[:] = problem.kicks / (1 + problem.courant)
        self._fields = *e, *w
        self._traces = [
            devito.Function(name="trace" + a, dimensions=(step, y, z), shape=(self._steps, n, n))
            for a in "xyz"
        ]
        unit, weight = np.eye(3, dtype=int), problem.courant**2

        def at(u, shift):
            return u[t, x + int(shift[0]), y + int(shift[1]), z + int(shift[2])]

        def pair(u, shift):
            return at(u, shift) + at(u, -shift)

        def laplacian(c):
            return sum(pair(e[c], a) for a in unit) - 6 * at(e[c], (0, 0, 0))

        def grad_div(c):
            mixed = sum(
                pair(w[o], unit[c] + unit[o]) - pair(w[o], unit[c] - unit[o])
                for o in range(3)
                if o != c
            )
            return pair(w[c], unit[c]) - 2 * at(w[c], (0, 0, 0)) + 0.25 * mixed

        def leapfrog(c, force, inertia, damping, where):
            old = e[c].backward
            new = old + (2 * inertia * (e[c] - old) + weight * force) / (inertia + damping)
            return devito.Eq(e[c].forward, new, subdomain=where)

        def with_medium(where):
            updates = [leapfrog(c, laplacian(c) + grad_div(c), eps, loss, where) for c in range(3)]
            for c in range(3):
                new = w[c] + (eps - 1 + loss) * e[c].forward - (eps - 1 - loss) * e[c]
                updates.append(devito.Eq(w[c].forward, new, subdomain=where))
            return updates

        def empty(name, *extents, damping=0):
            where = box(name, grid, *extents)
            return [leapfrog(c, laplacian(c), 1, damping, where) for c in range(3)]

        if split:
            rim = MIN_MARGIN - OVERLAP + 1
            middle = "middle", rim, rim
            equations = with_medium(box("elements", grid, middle, middle, None))
            for side in ("left", "right"):
                equations += empty("x" + side, (side, rim), None, None, damping=loss)
                equations += empty("y" + side, middle, (side, rim), None)
        else:
            equations = with_medium(box("interior", grid, ("middle", 1, 1), None, None))
            for side in ("left", "right"):
                equations += empty("x" + side, (side, 1), None, None, damping=loss)
        equations.append(devito.Eq(e[1][t + 1, 0, y, z], e[1][t + 1, 0, y, z] + kick[step]))
        for axis in range(3):
            for u, (ghost, image) in product(e, ((-1, 1), (n, n - 2))):
                before, after = (t + 1, x, y, z)[: axis + 1], (x, y, z)[axis + 1 :]
                equations.append(devito.Eq(u[*before, ghost, *after], u[*before, image, *after]))
        for trace, u in zip(self._traces, e, strict=True):
            equations.append(devito.Eq(trace, u[t + 1, n - 1, y, z]))
        self._operator = devito.Operator(equations, language="openmp", opt="advanced")
        self._use_blocks((8, 8))

    def _use_blocks(self, shape):
        """Arguments are checked here, so that Devito is timed on its C code alone."""
        parameters = self._operator.parameters
        blocks = {p.name: shape["xy".index(p.name[0])] for p in parameters if "_blk0_" in p.name}
        arguments = self._operator.arguments(
            time_m=0, time_M=self._steps - 1, nthreads=THREADS, **blocks
        )
        self._arguments = [arguments[p.name] for p in parameters]

    def tune(self):
        """Keeps the fastest block shape, and returns its time."""
        timed = []
        for shape in ((4, 4), (8, 8), (16, 16), (8, 32), (20, 40), (4, 40)):
            self._use_blocks(shape)
            timed.append((min(seconds(self.forward) for _ in range(2)), shape))
        best, shape = min(timed)
        self._use_blocks(shape)
        return best

    def forward(self):
        for field in self._fields:
            np.asarray(field.data_with_halo).fill(0)
        self._operator.cfunction(*self._arguments)

    @property
    def traces(self):
        return np.stack([np.asarray(t.data).reshape(self._steps, -1) for t in self._traces], axis=1)


def scalar_shots(problem, speed, sources, kicks, receivers, shots):
    """(shot, receiver, step) by Deepwave, whose traces start one step before ours."""
    dt = problem.discretisation.time_step
    amplitudes = torch.tensor(-kicks / dt**2, dtype=torch.float32)
    outputs = deepwave.scalar(
        speed,
        problem.grid.step,
        dt,
        source_amplitudes=amplitudes.expand(shots, len(sources), -1),
        source_locations=torch.tensor(sources).expand(shots, -1, -1),
        receiver_locations=torch.tensor(receivers).expand(shots, -1, -1),
        accuracy=2,
        pml_width=0,
        pml_freq=1 / PULSE_LENGTH,
        max_vel=1.0,
        courant_number=0.95,
        model_gradient_sampling_interval=STRIDE,
        check_output_finite=False,
    )
    if outputs.info.step_ratio != 1:
        raise SystemExit("Deepwave subdivided the time step, so the comparison is unfair.")
    return outputs[-1]


class Deepwave:
    def __init__(self, problem):
        self._problem = problem
        self._speed = torch.tensor(problem.permittivity**-0.5, dtype=torch.float32)
        self._survey = problem.face(0), problem.kicks, problem.face(problem.grid.shape[0] - 1)

    def gradient(self):
        speed = self._speed.clone().requires_grad_()
        traces = scalar_shots(self._problem, speed, *self._survey, shots=3)
        traces.backward(traces.detach())
        return speed.grad


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def medians_in_turn(ours, theirs, repeats):
    def settled(run):
        time.sleep(0.05)  # OpenMP threads spin for a while, and would slow the next solver
        return seconds(run)

    ours(), theirs()
    pairs = [(settled(ours), settled(theirs)) for _ in range(repeats)]
    return tuple(map(median, zip(*pairs, strict=True)))


def checked_difference(found, expected, bar, what):
    difference = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    if not difference < bar:
        raise SystemExit(f"The fields differ by {difference:.2g} for {what}; the bar is {bar}.")
    return difference


def compare_with_devito(nodes, repeats):
    problem = Problem.with_tissue(nodes)
    ours = Ours(problem)
    theirs = min((Devito(problem, split) for split in (True, False)), key=Devito.tune)
    our_time, their_time = medians_in_turn(ours.forward, theirs.forward, repeats)

    skipping, whole = medians_in_turn(Ours(problem, skipping=True).forward, ours.forward, repeats)

    incident = Ours(Problem.with_tissue(nodes, contrast=0)).forward()
    # The mixed derivatives differ, so the scattered fields agree to second order in the step.
    bar = 0.02 * (48 / nodes) ** 2
    difference = checked_difference(
        theirs.traces - incident, ours.forward() - incident, bar, "Devito in tissue"
    )
    return {
        f"forward_vs_devito_{nodes}": their_time / our_time,
        f"forward_seconds_{nodes}": our_time,
        f"saved_by_skipping_{nodes}": 1 - skipping / whole,
        f"devito_seconds_{nodes}": their_time,
        f"devito_scattered_difference_{nodes}": difference,
        f"steps_{nodes}": problem.discretisation.steps,
    }


def compare_with_deepwave(nodes, repeats):
    problem = Problem.with_tissue(nodes)
    our_time, their_time = medians_in_turn(
        Ours(problem).gradient, Deepwave(problem).gradient, repeats
    )
    return {
        "gradient_vs_deepwave": their_time / our_time,
        "gradient_seconds": our_time,
        "deepwave_seconds": their_time,
        "gradient_stride": STRIDE,
    }


def compare_empty_scenes(nodes):
    """Here all three solve one discrete equation, and may differ by rounding alone."""
    problem = Problem.with_tissue(nodes, contrast=0)
    ours, generated = Ours(problem).forward(), Devito(problem, split=True)
    generated.forward()
    return {
        "devito_empty_difference": checked_difference(generated.traces, ours, 1e-4, "Devito"),
        "deepwave_empty_difference": compare_scalar_waves(problem),
    }


def compare_scalar_waves(problem):
    """Deepwave's walls are not ours, so a point source is heard before any echo arrives."""
    discretisation, n = problem.discretisation, problem.grid.shape[0]
    steps = int(0.7 * n / 2 / problem.courant)
    source, receiver = np.array([[n // 2] * 3]), np.array([[n // 2 + 3, n // 2 + 2, n // 2 + 1]])
    kicks = np.sin(np.linspace(0, np.pi, steps, dtype=np.float32)) ** 4
    load = Load(0, source, np.tile(problem.grid.cell_volume * kicks[:, None, None], (1, 3, 1)))
    ours = Solver(discretisation).forward(load, receiver)[: steps - 1, 0, 0]
    theirs = scalar_shots(problem, torch.ones(problem.grid.shape), source, kicks, receiver, shots=1)
    return checked_difference(theirs[0, 0, 1:].numpy(), ours, 1e-4, "Deepwave")


@njit(nogil=True, fastmath=True)
def add_scaled(target, source):
    for i in range(len(target)):
        target[i] += np.float32(0.5) * source[i]


def memory_bandwidth():
    """Bytes a second: two reads and a write, over arrays far larger than the cache."""
    targets, sources = np.ones((2, THREADS, 2**25), np.float32)
    with ThreadPoolExecutor(THREADS) as pool:
        best = min(seconds(lambda: list(pool.map(add_scaled, targets, sources))) for _ in range(6))
    return 3 * targets.nbytes / best


def peak_arithmetic():
    """Flops a second of a float32 matrix product, which is all fused multiply-adds."""
    matrix = np.ones((2048, 2048), np.float32)
    with threadpool_limits(THREADS, "blas"):
        return 2 * len(matrix) ** 3 / min(seconds(lambda: matrix @ matrix) for _ in range(4))


def machine_shares(nodes, forward_seconds, bandwidth, peak):
    discretisation = Problem.with_tissue(nodes).discretisation
    (i0, i1), (j0, j1) = discretisation.fem_rows
    total, elements = prod(discretisation.mesh.grid.shape), (i1 - i0) * (j1 - j0) * nodes
    rate = discretisation.steps / forward_seconds
    flops = ELEMENT_FLOPS * elements + DIFFERENCE_FLOPS * (total - elements)
    moved = ELEMENT_BYTES * elements + DIFFERENCE_BYTES * (total - elements)
    return {
        f"million_node_steps_per_second_{nodes}": total * rate / 1e6,
        f"share_of_bandwidth_{nodes}": moved * rate / bandwidth,
        f"share_of_peak_arithmetic_{nodes}": flops * rate / peak,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--repeats", type=int, default=7, help="timed runs of each solver")
    options = parser.parse_args()
    devito.configuration["log-level"] = "ERROR"
    torch.set_flush_denormal(True)  # before OpenMP starts its threads, which inherit the mode
    torch.set_num_threads(THREADS)
    # Bare walls are Deepwave's fastest, and its advice on them and on sampling is beside the point.
    warnings.filterwarnings("ignore", "deepwave: zero-width PML|At least six grid cells")

    results = compare_empty_scenes(48) | compare_with_deepwave(48, options.repeats)
    bandwidth, peak = memory_bandwidth(), peak_arithmetic()
    results |= {"bandwidth_gb_per_second": bandwidth / 1e9, "peak_gflops": peak / 1e9}
    for nodes in (48, 96):
        results |= compare_with_devito(nodes, options.repeats)
        results |= machine_shares(nodes, results[f"forward_seconds_{nodes}"], bandwidth, peak)
    if options.json:
        print(json.dumps(results, indent=2))
    else:
        for name, value in results.items():
            print(f"{name:40} {value:.4g}")


if __name__ == "__main__":
    main()
