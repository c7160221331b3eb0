"""How an empty scanner's S changes as its wires move or its liquid changes, from one solve.

By reciprocity, moving a wire by δ changes S_ij by −2 δ · (I_i ∇V_j + I_j ∇V_i), summed along it.
I_i is its current while port i is driven, and V_j the voltage that port j's field induces.
"""

from dataclasses import replace

import numpy as np

from napari_microwave.model.scanner import Scanner
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd.antennas import Terminals, Wires
from napari_microwave.solvers.fdtd.kernels.stepping import Rows
from napari_microwave.solvers.fdtd.scheme import Scheme
from napari_microwave.solvers.fdtd.setups import Setup
from napari_microwave.solvers.fdtd.shots import Discretisation, Request
from napari_microwave.solvers.fdtd.synthetic import grid_for
from napari_microwave.solvers.fdtd.thin_wire import ThinWires

_ABOVE = 1.002  # a second frequency, for the slope


class ProbedWires(Wires):
    """After the ports it reads each current, and then the slopes of V along x, y and z, per mm."""

    def terminals(self, scheme: Scheme, wires: ThinWires) -> Terminals:
        plain, grid = super().terminals(scheme, wires), scheme.grid
        places, weights = [plain.receivers.places, plain.currents], [plain.receivers.weights]
        weights += [np.ones(len(plain.currents))]
        counts = [np.diff(plain.receivers.starts), np.ones(len(plain.currents), int)]
        on_grid = wires.weights[:, : grid.edge_count]
        for stride, step in zip(np.cumprod([1, *grid.shape[:2]]), grid.steps, strict=True):
            edges = (on_grid.indices[:, None] + [stride, -stride]) % grid.edge_count
            places.append(scheme.places(edges.ravel()))
            weights.append(np.outer(on_grid.data, [1, -1]).ravel() / (2 * step))
            counts.append(2 * np.diff(on_grid.indptr))
        receivers = Rows(
            np.append(0, np.concatenate(counts).cumsum()).astype(np.uint32),
            np.concatenate(places).astype(np.uint32),
            np.concatenate(weights).astype(np.float32),
        )
        return replace(plain, receivers=receivers)


def empty_with_slopes(
    scanner: Scanner, frequencies_hz: np.ndarray, step_mm: float, executor: Executor
) -> tuple[np.ndarray, np.ndarray]:
    """S (frequency, port, port), and its slopes (frequency, port, port, 1 + 3 ports).

    The first slope is by the liquid's complex ε, and the others are by each wire's x, y and z.
    """
    wires, hertz = ProbedWires(scanner.antennas), np.append(frequencies_hz, _ABOVE * frequencies_hz)
    setup, ports = Setup(wires, np.arange(len(wires)), scanner.liquid, scanner), len(wires)
    grid = grid_for(setup, np.sort(scanner.feeds_mm, axis=0)[[0, -1]], step_mm)
    solved, request = Discretisation(setup, grid, hertz, 1.0), Request(None, hertz, 1.0, None)
    executor.workers_for(solved.footprint, 1)  # refuses what would not fit
    solver = solved.solver(request)
    request = replace(request, duration_s=solver.decay_time(), key=request.key + "+")
    read, above = np.split(solved.columns(executor, solved.footprint, request)[0], 2)
    matrix, (currents, *gradients) = read[..., :ports], np.split(read[..., ports:], 4, axis=2)

    # Most of the way lies in the liquid, where a denser one acts as a higher frequency does.
    liquid = scanner.liquid.permittivity_at(hertz).reshape(2, -1)
    denser = _ABOVE**2 * liquid[1] - liquid[0]
    slopes = [(above[..., :ports] - matrix) / denser[:, None, None]]
    for own in solver.wires.bodies == np.arange(ports)[:, None]:
        for gradient in gradients:
            half = currents[..., own] @ gradient[..., own].swapaxes(1, 2)
            slopes.append(-(half + half.swapaxes(1, 2)) / 2)  # each reading holds a factor of −2
    return matrix, np.stack(slopes, axis=-1)
