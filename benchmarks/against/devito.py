"""Our forward solve of the cube against Devito's generated C.

Devito solves our vector equation, σ∫E and boundaries included, by central differences, whose mixed
derivatives are cheaper than ours. It gets the fastest of two formulations and six block shapes.
"""

from itertools import product
from math import prod

import devito
import numpy as np

from against import machine
from against.cube import SIDE, Ours, Problem
from against.machine import DIFFERENCE_BYTES, DIFFERENCE_FLOPS, ELEMENT_BYTES, ELEMENT_FLOPS
from against.timing import THREADS, checked_difference, medians_in_turn, seconds
from napari_microwave.model.mesh import MIN_MARGIN, OVERLAP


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
            edge = MIN_MARGIN - OVERLAP + 1
            middle = "middle", edge, edge
            equations = with_medium(box("elements", grid, middle, middle, None))
            for side in ("left", "right"):
                equations += empty("x" + side, (side, edge), None, None, damping=loss)
                equations += empty("y" + side, middle, (side, edge), None)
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


def compare_in_tissue(nodes, repeats):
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


def empty_difference(nodes):
    """Here both solve one discrete equation, and may differ by rounding alone."""
    problem = Problem.with_tissue(nodes, contrast=0)
    generated = Devito(problem, split=True)
    generated.forward()
    return checked_difference(generated.traces, Ours(problem).forward(), 1e-4, "Devito")


def machine_shares(nodes, forward_seconds):
    discretisation = Problem.with_tissue(nodes).discretisation
    (i0, i1), (j0, j1) = discretisation.fem_rows
    total, elements = prod(discretisation.mesh.grid.shape), (i1 - i0) * (j1 - j0) * nodes
    rate = discretisation.steps / forward_seconds
    flops = ELEMENT_FLOPS * elements + DIFFERENCE_FLOPS * (total - elements)
    moved = ELEMENT_BYTES * elements + DIFFERENCE_BYTES * (total - elements)
    return {
        f"million_node_steps_per_second_{nodes}": total * rate / 1e6,
        f"share_of_bandwidth_{nodes}": moved * rate / machine.memory_bandwidth(),
        f"share_of_peak_arithmetic_{nodes}": flops * rate / machine.peak_arithmetic(),
    }


def compare(repeats):
    devito.configuration["log-level"] = "ERROR"
    results = {"devito_empty_difference": empty_difference(48)} | machine.limits()
    for nodes in (48, 96):
        results |= compare_in_tissue(nodes, repeats)
        results |= machine_shares(nodes, results[f"forward_seconds_{nodes}"])
    return results
