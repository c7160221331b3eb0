"""Small meshes, media and loads that several test files share."""

import numpy as np

from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.solvers.fefd.sources import Load

GRID = Grid((17, 18, 19), (0.06, 0.05, 0.07), (4, 5, 4), (9, 8, 10))


def ragged_mesh(depth, seed=0, grid=GRID):
    """Refined at a few random nodes, and at the corners of Ω_IN."""
    rng, mesh = np.random.default_rng(seed), Mesh(grid)
    for _ in range(depth):
        marked = np.zeros(mesh.size, bool)
        marked[rng.integers(0, mesh.size, 4)] = marked[0] = True
        newest = np.arange(mesh.size)[mesh.added_by(mesh.depth)[0]]
        offset = mesh.points[newest] - mesh.points[: np.prod(grid.inner_shape)].mean(axis=0)
        marked[newest[np.argmin(np.linalg.norm(offset, axis=1))]] = True
        mesh = mesh.refined(marked)
    assert mesh.depth == depth
    return mesh


def rough_medium(mesh, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([rng.uniform(1, 9, mesh.size), rng.uniform(0, 10, mesh.size)])


def transposed(solver, load, nodes):
    """The transpose of `solver.forward`, as a map from a load to the field at some nodes."""
    schedule, _ = solver.discretisation.schedule(load.nodes, solver._lowest)
    *_, field = solver._march(load, nodes, schedule, adjoint=True)
    return field[::-1]


def face_nodes(grid, axis, side):
    nodes = np.argwhere(np.ones(grid.shape))
    return nodes[nodes[:, axis] == side * (grid.shape[axis] - 1)]


def random_load(grid, axis, side, steps, seed=0):
    nodes = face_nodes(grid, axis, side)
    values = np.random.default_rng(seed).standard_normal((steps, 3, len(nodes)))
    return Load(axis, nodes, (grid.cell_volume * values).astype(np.float32))
