import numpy as np
import pytest
from references.assembled import AssembledSolver
from references.cases import GRID, ragged_mesh
from references.grids import grid_around

from napari_microwave.model import mesh as lattice
from napari_microwave.model.mesh import BUFFER, OVERLAP, Mesh, tetrahedra


def volumes(fem):
    corners = fem.points[fem.cells]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6


def test_papers_grid_has_its_node_count():
    assert Mesh(grid_around((35, 40, 33), (0.0368, 0.0326, 0.0389), 7)).node_count == 63_492


@pytest.mark.parametrize("depth", [0, 1, 3])
def test_tetrahedra_fill_the_fem_box_once(depth):
    mesh = ragged_mesh(depth)
    fem = tetrahedra(mesh)
    assert volumes(fem).min() == pytest.approx(GRID.cell_volume / 6 / 8**depth)
    cells = np.add(GRID.inner_shape, 2 * OVERLAP - 1)
    assert volumes(fem).sum() == pytest.approx(np.prod(cells * GRID.step))
    assert len(fem.points) == mesh.node_count


def test_refining_everywhere_leaves_the_overlap_alone():
    mesh = Mesh(GRID)
    for _ in range(2):
        mesh = mesh.refined(np.ones(mesh.size, bool))
    fem = tetrahedra(mesh)
    centres = fem.index[fem.cells].mean(axis=1) / 2**mesh.depth
    in_overlap = ((centres < 0) | (centres > np.subtract(GRID.inner_shape, 1))).any(axis=1)
    assert centres.min() < 1 - OVERLAP
    assert (fem.levels[in_overlap] == 0).all()
    assert (fem.levels[~in_overlap] >= 1).all()


@pytest.mark.parametrize("seed", range(4))
def test_each_level_is_surrounded_by_the_coarser_one(seed):
    mesh = ragged_mesh(3, seed)
    for level in range(1, mesh.depth):
        needed = lattice.grown_nodes(np.pad(mesh.splits[level], BUFFER), BUFFER)
        assert not (needed & ~np.pad(mesh.cells(level), BUFFER)).any()


def test_axis_edges_join_nearest_free_nodes_once():
    mesh = ragged_mesh(2)
    for axis in range(3):
        edges = [edge for edge in mesh.axis_edges() if edge[1] == axis]
        for level, _, tails, heads in edges:
            step = np.eye(3)[axis] * mesh.grid.step[axis] / 2**level
            assert len(tails)
            assert np.allclose(mesh.points[heads] - mesh.points[tails], step)
        tails = np.concatenate([edge[2] for edge in edges])
        assert len(np.unique(tails)) == len(tails)


def test_mass_equals_the_assembled_one():
    mesh = ragged_mesh(2)
    reference = AssembledSolver(mesh)
    assert mesh.mass == pytest.approx(reference.mass[reference.unknown])


def test_transfer_is_exact_for_linear_functions():
    coarse, fine = ragged_mesh(1, seed=1), ragged_mesh(3, seed=2)
    slope = np.array([1.0, -2.0, 3.0])
    assert coarse.transfer(coarse.points @ slope, fine) == pytest.approx(fine.points @ slope)
    assert fine.transfer(fine.points @ slope, coarse) == pytest.approx(coarse.points @ slope)


def test_refining_keeps_any_function_and_its_integral():
    rng = np.random.default_rng(0)
    mesh = ragged_mesh(1)
    values = rng.uniform(1, 10, mesh.size)
    finer = mesh.refined(rng.random(mesh.size) < 0.02)
    carried = mesh.transfer(values, finer)
    assert finer.on_lattice(carried, 2) == pytest.approx(mesh.on_lattice(values, 2))
    assert finer.mass @ carried == pytest.approx(mesh.mass @ values)
