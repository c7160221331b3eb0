"""Ideal dipoles and wires with ports, and how each is driven and read on the grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from napari_microwave.errors import InputError
from napari_microwave.forward.simd import NATIVE
from napari_microwave.forward.yee.grid import YeeGrid
from napari_microwave.forward.yee.kernels.stepping import Circuit, Rows
from napari_microwave.forward.yee.medium import EdgeMedium
from napari_microwave.forward.yee.scheme import IN_CELL_FARAD, Scheme
from napari_microwave.forward.yee.thin_wire import ThinWire, thin_wire
from napari_microwave.model.scanner import Material, Wire

_NEGLIGIBLE = 1e-3  # of the coupling of two segments' charges, against that of each with itself


@dataclass(frozen=True)
class Terminals:
    """One row for each antenna: where a unit drive enters the state, and what is read from it."""

    sources: Rows
    receivers: Rows
    circuit: Circuit
    currents: np.ndarray  # (current,): the places of the wires' own in the state, wire by wire


@dataclass(frozen=True, eq=False)
class Dipoles:
    """Point currents that take nothing from the field. On a planar grid they are lines along z."""

    positions_mm: np.ndarray  # (antenna, 3)
    directions: np.ndarray  # (antenna, 3): unit vectors

    def __len__(self) -> int:
        return len(self.positions_mm)

    def terminals(self, scheme: Scheme) -> Terminals:
        """Driven by a current moment in A·m, they read E along themselves in V/m."""
        grid, positions = scheme.grid, np.array(self.positions_mm, dtype=float)
        _check_inside(positions[:, None], grid)
        stencil = np.indices((4, 4, 1 if grid.is_planar else 4)).reshape(3, -1).T
        matrix = sparse.csr_array((len(self), grid.edge_count))
        for axis, half in enumerate(np.eye(3) / 2):
            at = grid.in_cells(positions) - half
            at[:, grid.dimensions :] = 1.0
            first = np.floor(at).astype(int) - 1
            u = at - first
            cubic = np.array(
                [np.prod([(u - m) / (n - m) for m in range(4) if m != n], axis=0) for n in range(4)]
            )
            weights = np.prod([cubic[stencil[:, a], :, a] for a in range(grid.dimensions)], axis=0)
            weights = weights.T * np.asarray(self.directions)[:, [axis]] * 1e3 / grid.steps[axis]
            edges = grid.edges_at(first[:, None] + stencil, axis)
            used = np.nonzero((edges >= 0) & (weights != 0))
            matrix += sparse.csr_array((weights[used], (used[0], edges[used])), shape=matrix.shape)
        receivers = _rows(matrix, scheme.places(matrix.indices))
        kicks = -receivers.weights * scheme.kicks[matrix.indices]
        none = np.zeros(0, np.float32)
        unwired = Circuit(_rows(matrix[:0], none), none, np.zeros(1, np.int64), none, scheme.size)
        return Terminals(receivers._replace(weights=kicks), receivers, unwired, none)


class Wires:
    """Thin wires, each with a port. Solvers that share them and a drawn scanner lay them once."""

    def __init__(self, antennas: Sequence[Wire]) -> None:
        self.antennas = tuple(antennas)
        self._laid: dict[object, list[ThinWire]] = {}

    def __len__(self) -> int:
        return len(self.antennas)

    def laid(self, grid: YeeGrid, medium: EdgeMedium) -> list[ThinWire]:
        if grid.is_planar:
            raise InputError("Wire antennas need three dimensions. Use ideal dipoles in a plane.")
        key = grid, medium.scanner
        if key not in self._laid:
            _check_inside([wire.points_mm for wire in self.antennas], grid)
            self._laid[key] = [thin_wire(wire, grid, medium) for wire in self.antennas]
        return self._laid[key]

    def surroundings(self, grid: YeeGrid, medium: EdgeMedium) -> list[Material]:
        """The material round each segment of each wire."""
        middles = np.concatenate([wire.middles_mm for wire in self.laid(grid, medium)])
        return [medium.liquid if m.is_metal else m for m in medium.materials_at(middles)]

    def terminals(self, scheme: Scheme, medium: EdgeMedium) -> Terminals:
        """Driven by a voltage of √R behind the port's resistance R, they read √R × its current."""
        wires = self.laid(scheme.grid, medium)
        weights = sparse.hstack(
            [
                sparse.vstack([_on_edges(wire, medium) for wire in wires]),
                sparse.block_diag([_on_capacitors(wire) for wire in wires]),
            ],
            format="csr",
        )
        roots = np.sqrt([antenna.impedance_ohm for antenna in self.antennas])
        gaps = [sparse.csr_array(r * wire.gap[None]) for r, wire in zip(roots, wires, strict=True)]
        ports = sparse.block_diag(gaps, format="csr")
        flux = sparse.block_diag([4 / scheme.time_step_s * w.inductance for w in wires], "csr")
        kicked = weights.copy()
        kicked.data *= scheme.kicks[weights.indices]
        reaction = kicked @ weights.T
        impedance = (flux + reaction) / 2 + ports.T @ ports

        labels = connected_components(abs(impedance), directed=False)[1]
        order = np.argsort(labels, kind="stable")
        groups, responses = np.r_[0, np.bincount(labels).cumsum()], []
        for members in np.split(order, groups[1:-1]):
            z, f, r = (m[members][:, members].toarray() for m in (impedance, flux, reaction))
            response = np.linalg.solve(z, np.hstack([np.eye(len(z)), f, r]))
            responses.append(np.pad(response, ((0, 0), (0, -3 * len(z) % NATIVE))).ravel())
        weights, ports = weights[order], ports[:, order]
        voltages = _rows(weights, scheme.places(weights.indices))
        circuit = Circuit(
            voltages,
            voltages.weights * scheme.kicks[weights.indices],
            groups,
            np.concatenate(responses, dtype=np.float32),
            scheme.size,
        )
        currents = scheme.size + ports.indices
        sources, receivers = _rows(ports, currents + 3 * len(order)), _rows(ports, currents)
        return Terminals(sources, receivers, circuit, scheme.size + np.argsort(order))


def _on_edges(wire: ThinWire, medium: EdgeMedium) -> sparse.csr_array:
    """(current, all edges)"""
    current, edge = np.nonzero(wire.weights * ~medium.is_metal[wire.edges])
    entries = wire.weights[current, edge], (current, wire.edges[edge])
    return sparse.csr_array(entries, shape=(len(wire.weights), len(medium.is_metal)))


def _on_capacitors(wire: ThinWire) -> sparse.csr_array:
    """(current, segment): equal capacitors, charged like this, have the wire's elastance."""
    root = wire.elastance_root
    own = np.sqrt(np.outer(root.diagonal(), root.diagonal()))
    near = np.where(np.abs(root) > _NEGLIGIBLE * own, root, 0.0)
    return sparse.csr_array(np.sqrt(IN_CELL_FARAD) * (near @ wire.charging).T)


def _rows(matrix: sparse.csr_array, places: np.ndarray) -> Rows:
    starts = matrix.indptr.astype(np.uint32)
    return Rows(starts, places.astype(np.uint32), matrix.data.astype(np.float32))


def _check_inside(antennas: Sequence[np.ndarray] | np.ndarray, grid: YeeGrid) -> None:
    lower, upper = grid.interior_mm + [[-1e-6], [1e-6]]
    for number, points in enumerate(antennas):
        if not ((points >= lower) & (points <= upper))[:, : grid.dimensions].all():
            raise InputError(f"Antenna {number + 1} lies outside the grid. Cover a larger box.")
