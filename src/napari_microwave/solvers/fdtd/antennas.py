"""Ideal dipoles and wires with ports, and how each is driven and read on the grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from napari_microwave.errors import InputError
from napari_microwave.model.scanner import Wire
from napari_microwave.solvers.backend import NATIVE
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.kernels.stepping import Circuit, Rows
from napari_microwave.solvers.fdtd.scheme import IN_CELL_FARAD, Scheme
from napari_microwave.solvers.fdtd.skeletons import grouped
from napari_microwave.solvers.fdtd.thin_wire import ThinWires

_FAINT = 1e-9  # of a current's response to a voltage: beyond float32, so far along a wire


@dataclass(frozen=True)
class Terminals:
    """One row for each antenna: where a unit drive enters the state, and what is read from it."""

    sources: Rows
    receivers: Rows
    circuit: Circuit
    currents: np.ndarray  # (current,): the places of the thin wires' own in the state


@dataclass(frozen=True, eq=False)
class Dipoles:
    """Point currents that take nothing from the field. On a planar grid they are lines along z."""

    positions_mm: np.ndarray  # (antenna, 3)
    directions: np.ndarray  # (antenna, 3): unit vectors

    def __len__(self) -> int:
        return len(self.positions_mm)

    def wires_on(self, grid: YeeGrid) -> tuple[Wire, ...]:
        _check_inside(np.array(self.positions_mm)[:, None], grid)
        return ()

    def terminals(self, scheme: Scheme, rods: ThinWires) -> Terminals:
        """Driven by a current moment in A·m, they read E along themselves in V/m."""
        grid, positions = scheme.grid, np.array(self.positions_mm, dtype=float)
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
        receivers = Rows.of(matrix, scheme.places(matrix.indices))
        kicks = -receivers.weights * scheme.kicks[matrix.indices]
        circuit = _circuit(scheme, rods, sparse.csr_array((0, len(rods.gaps))))
        return Terminals(receivers._replace(weights=kicks), receivers, *circuit)


@dataclass(frozen=True, eq=False)
class Wires:
    """Thin wires, each with a port."""

    antennas: Sequence[Wire]

    def __len__(self) -> int:
        return len(self.antennas)

    def wires_on(self, grid: YeeGrid) -> tuple[Wire, ...]:
        if grid.is_planar:
            raise InputError("Wire antennas need three dimensions. Use ideal dipoles in a plane.")
        _check_inside([wire.points_mm for wire in self.antennas], grid)
        return tuple(self.antennas)

    def terminals(self, scheme: Scheme, wires: ThinWires) -> Terminals:
        """Driven by a voltage of √R behind the port's resistance R, they read √R × its current."""
        roots = np.sqrt([antenna.impedance_ohm for antenna in self.antennas])
        fed = np.flatnonzero(wires.gaps)
        entries = roots[wires.bodies[fed]] * wires.gaps[fed], (wires.bodies[fed], fed)
        ports = sparse.csr_array(entries, (len(self), len(wires.gaps)))
        circuit, currents = _circuit(scheme, wires, ports)
        read = currents[ports.indices]
        sources, receivers = Rows.of(ports, read + 3 * len(currents)), Rows.of(ports, read)
        return Terminals(sources, receivers, circuit, currents)


def _circuit(
    scheme: Scheme, wires: ThinWires, ports: sparse.csr_array
) -> tuple[Circuit, np.ndarray]:
    """The wires with ports (port, current) in √Ω, and each current's place in the state."""
    # Equal capacitors, charged like this, have the wires' elastance.
    weights = sparse.hstack([wires.weights, np.sqrt(IN_CELL_FARAD) * wires.charging], "csr")
    kicked = weights.copy()
    kicked.data *= scheme.kicks[weights.indices]
    flux, reaction = 4 / scheme.time_step_s * wires.inductance, kicked @ weights.T
    impedance = sparse.csr_array((flux + reaction) / 2 + ports.T @ ports)
    order = np.zeros(0, int)
    if len(wires.gaps):
        order = reverse_cuthill_mckee(abs(impedance), symmetric_mode=True)
    impedance, flux, reaction = (m[order][:, order] for m in (impedance, flux, reaction))
    groups = connected_components(abs(impedance), directed=False)[1]
    windows, responses = [], [np.zeros(0)]
    for own in grouped(groups):
        own_flux, own_reaction = flux[own][:, own], reaction[own][:, own]
        solve, shift = splu(impedance[own][:, own].tocsc()).solve, 3 * own[0] % NATIVE
        for first in range(0, len(own), 256):
            currents = solve(np.eye(len(own), min(256, len(own) - first), -first))
            found = np.array([currents, own_flux @ currents, own_reaction @ currents])
            matters = np.abs(found) > _FAINT * np.abs(found).max(axis=1, keepdims=True)
            for response, felt in zip(found.T, matters.any(axis=0).T, strict=True):
                lowest, highest = 3 * np.flatnonzero(felt)[[0, -1]] + shift
                start, stop = lowest - lowest % NATIVE, highest + 3 + -(highest + 3) % NATIVE
                responses.append(np.pad(response.ravel(), (shift, NATIVE))[start:stop].copy())
                windows.append(3 * own[0] - shift + np.array([start, stop]))
    weights = weights[order]
    voltages = Rows.of(weights, scheme.places(weights.indices))
    circuit = Circuit(
        voltages,
        voltages.weights * scheme.kicks[weights.indices],
        np.array(windows, np.int64).reshape(-1, 2),
        np.concatenate(responses, dtype=np.float32),
        scheme.size,
    )
    return circuit, scheme.size + np.argsort(order)


def _check_inside(antennas: Sequence[np.ndarray] | np.ndarray, grid: YeeGrid) -> None:
    lower, upper = grid.interior_mm + [[-1e-6], [1e-6]]
    for number, points in enumerate(antennas):
        if not ((points >= lower) & (points <= upper))[:, : grid.dimensions].all():
            raise InputError(f"Antenna {number + 1} lies outside the grid. Cover a larger box.")
