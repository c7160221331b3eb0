"""A plain finite element solver on all of Ω: assembled sparse matrices, float64, no stencils."""

from itertools import permutations

import numpy as np
from scipy import sparse

from napari_microwave.model.mesh import tetrahedra


def kuhn_cells(corners, flip=(0, 0, 0)):
    """(tetrahedron, 4, axis) for the unit cells at `corners`, mirrored along the flipped axes."""
    paths = [
        np.vstack([[0, 0, 0], np.eye(3, dtype=int)[list(order)].cumsum(axis=0)])
        for order in permutations(range(3))
    ]
    return (corners[:, None, None] + np.abs(np.array(paths) - flip)).reshape(-1, 4, 3)


def assemble(points, cells):
    """Lumped mass, L = (∇u, ∇v), and G = (∇·u, ∇·v) with the components one after another."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    volume = np.abs(np.linalg.det(edges)) / 6
    slopes = np.linalg.inv(edges)
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    rows = np.repeat(np.arange(len(cells)), 4)
    shape = len(cells), len(points)
    partial = [
        sparse.csr_array((slopes[:, axis].ravel(), (rows, cells.ravel())), shape)
        for axis in range(3)
    ]
    weight = sparse.diags_array(volume)
    divergence = sparse.hstack(partial)
    mass = np.bincount(cells.ravel(), np.repeat(volume / 4, 4), len(points))
    return mass, sum(d.T @ weight @ d for d in partial), divergence.T @ weight @ divergence


class AssembledSolver:
    """Free nodes are numbered as the grid of Ω in C order, then the mesh's added nodes."""

    def __init__(self, mesh):
        self.mesh, grid, scale = mesh, mesh.grid, 2**mesh.depth
        coarse = np.argwhere(np.ones(grid.shape))
        all_cells = np.argwhere(np.ones(np.subtract(grid.shape, 1)))
        fem = tetrahedra(mesh)
        fem_index = fem.index + scale * np.array(grid.inner_start)
        low, high = fem_index.min(axis=0) // scale, fem_index.max(axis=0) // scale
        outside = all_cells[((all_cells < low) | (all_cells >= high)).any(axis=1)]
        corners = np.concatenate([scale * kuhn_cells(outside), fem_index[fem.cells]])
        shape = np.array(grid.shape) * scale
        keys, cells = np.unique(np.ravel_multi_index(corners.T, shape).T, return_inverse=True)
        index, cells = np.stack(np.unravel_index(keys, shape), axis=1), cells.reshape(-1, 4)

        on_mesh = np.rint(mesh.points / grid.step * scale).astype(int)
        free = np.concatenate([scale * coarse, on_mesh[np.prod(grid.inner_shape) :]])
        number = {tuple(node): n for n, node in enumerate(free.tolist())}
        self.unknown = np.array([number[tuple(node)] for node in on_mesh.tolist()])
        constraint = self._constraint(index, number)
        mass, stiffness, grad_div = assemble(index / scale * grid.step, cells)
        self.mass = constraint.T @ mass
        self.stiffness = constraint.T @ stiffness @ constraint
        constraint3 = sparse.block_diag([constraint] * 3)
        self.grad_div = (constraint3.T @ grad_div @ constraint3).tocsr()
        self._even_out_box_edges(coarse, all_cells)

        levels = np.concatenate([np.zeros(6 * len(outside), int), fem.levels])
        finest = np.zeros(len(index), int)
        np.maximum.at(finest, cells.ravel(), np.repeat(levels, 4))
        coarsest = np.full(len(index), mesh.depth)
        np.minimum.at(coarsest, cells.ravel(), np.repeat(levels, 4))
        at_free = np.searchsorted(keys, np.ravel_multi_index(free.T, shape))
        self.finest_level, self.on_interface = finest[at_free], (finest > coarsest)[at_free]

    @staticmethod
    def _constraint(index, number):
        def shares(node, share):
            if node in number:
                return [(number[node], share)]
            half = min(c & -c for c in node if c)
            edge = [half if c // half % 2 else 0 for c in node]
            return [
                entry
                for sign in (-1, 1)
                for entry in shares(
                    tuple(c + sign * e for c, e in zip(node, edge, strict=True)), share / 2
                )
            ]

        entries = [
            (row, *entry)
            for row, node in enumerate(index.tolist())
            for entry in shares(tuple(node), 1.0)
        ]
        rows, columns, values = zip(*entries, strict=True)
        return sparse.csr_array((values, (rows, columns)), (len(index), len(number)))

    def _even_out_box_edges(self, coarse, all_cells):
        """Averages M and L over the four cell diagonals, which matters on the edges of Ω alone."""
        grid = self.mesh.grid
        for flip, share in [((0, 0, 0), -0.75), *((row, 0.25) for row in np.eye(3, dtype=int))]:
            cells = np.ravel_multi_index(kuhn_cells(all_cells, flip).T, grid.shape).T
            mass, stiffness, _ = assemble(coarse * grid.step, cells)
            stiffness.resize(self.stiffness.shape)
            self.mass[: len(mass)] += share * mass
            self.stiffness = (self.stiffness + share * stiffness).tocsr()

    def solve(self, discretisation, permittivity, conductivity, load, nodes):
        grid, dt = self.mesh.grid, discretisation.time_step
        eps, sigma, absorption = np.ones(len(self.mass)), *np.zeros((2, len(self.mass)))
        eps[self.unknown], sigma[self.unknown] = permittivity, conductivity
        faces = np.moveaxis(absorption[: np.prod(grid.shape)].reshape(grid.shape), load.axis, 0)
        faces[[0, -1]] = 2 / grid.step[load.axis]
        damping = (sigma + absorption) * dt / 2

        def operator(e, w):
            both = (self.stiffness @ e.T).T + (self.grad_div @ w.ravel()).reshape(3, -1)
            return -(dt**2) * both / self.mass

        def substepped(force, level):
            if level > self.mesh.depth:
                return force
            force = substepped(force, level + 1)
            flux = force * (self.finest_level >= level)
            extra = substepped(operator(flux / eps, flux - flux / eps), level + 1)
            return force + discretisation.substep_factors[level] * extra

        driven = np.ravel_multi_index(load.nodes.T, grid.shape)
        recorded = np.ravel_multi_index(nodes.T, grid.shape)
        old, now, integral, acceleration = np.zeros((4, 3, len(self.mass)))
        interface = self.on_interface * min(discretisation.duration / 9, 1)
        inertia = eps + interface * np.where(self.finest_level == 1, 0.0, 0.2)
        lag = interface * np.where(self.finest_level == 1, 0.15, 0.2)
        traces = []
        for step in range(discretisation.steps):
            integral += dt * (old + now) / 2
            force = substepped(operator(now, (eps - 1) * now + sigma * integral), 1)
            if step < len(load.values):
                force[:, driven] += load.values[step] / self.mass[driven]
            force -= lag * acceleration
            new = (2 * inertia * now - (inertia - damping) * old + force) / (inertia + damping)
            old, now, acceleration = now, new, new - 2 * now + old
            traces.append(now[:, recorded])
        return np.array(traces)
