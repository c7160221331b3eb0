"""Antennas that are designs, laid on a grid that is far too coarse to draw them.

Each mode of a design is a current like those of thin_wires.py, and obeys the same equation. It
reaches the grid by weights W that conserve charge, so the grid carries its waves to the tank, the
object and the other antennas. What the grid cannot resolve is static: the inductance L and the
elastance P of the design's own lattice, less those that this grid gives the same currents.

A mode in a dielectric has no inductance. It charges a capacitor that holds the dielectric's ε less
that of the surroundings, which may be negative. The whole is passive as long as those capacitors
take no more out of the surroundings than is there, and their weights are scaled to make sure.

A design that touches the scanner's metal shares its currents with it. That one is drawn on the
grid like any solid, and its port becomes a thin wire.
"""

from dataclasses import replace

import numpy as np
from scipy.constants import epsilon_0
from scipy.sparse import csr_array

from napari_microwave.model.scanner import Placement, Scanner, Solid, Wire
from napari_microwave.model.shapes import CORNERS, Cylinder, box_round, norm
from napari_microwave.schema import require, within
from napari_microwave.solvers.fdtd.antenna_modes import modes_of, static_energies
from napari_microwave.solvers.fdtd.drawing import Drawing
from napari_microwave.solvers.fdtd.fine_lattice import Rims
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.kernels import deposit
from napari_microwave.solvers.fdtd.thin_wires import CAPACITOR_FARAD, Currents, joined, thin_wires

_FAINT = 1e-3  # of the greatest weight: edges with less are left out
_BEYOND = np.cumsum(1.45 ** np.arange(1, 9))  # cells: planes that stand for the rest of the grid
_MOST_HIDDEN = 0.1  # of the squared weights may fall on other metal, as they do 0.8 cells from it
_MOST_UNLIKE = 1.0  # the spread of log |ε| round a design: half in air and half in ε = 7
_UNRESOLVED = 0.75  # cells: how far from metal the field reaches that the grid lacks
_LEAST_LEFT = 0.1  # of the surroundings is taken to be on any edge, lest a faint weight decide
_FINEST_DRAWN, _LEAST_CELLS_A_WAVE = 0.5, 5.0  # for a design that is drawn on the grid
_PORT_RADIUS_MM = 0.25


def drawn_scanner(grid: YeeGrid, scanner: Scanner, top_hz: float) -> tuple[Drawing, Currents]:
    """A scanner on a grid, and the currents of its antennas and thin metal up to a frequency."""
    drawing = Drawing(grid, _with_joined_designs(scanner, grid, top_hz))
    wires, parts = thin_wires(drawing), []
    is_hidden = (drawing.pieces.spans != [0, 1]).any(axis=1)
    is_hidden[wires.weights.indices] = True
    for placed in drawing.metal.scanner.placements:
        with within(_name(placed)):
            parts.append(_laid(placed, drawing, is_hidden, top_hz))
    return drawing, joined([*parts, wires])


def _name(placed: Placement) -> str:
    return f"The design `{placed.design.name}` of port {placed.port}"


def _with_joined_designs(scanner: Scanner, grid: YeeGrid, top_hz: float) -> Scanner:
    """The scanner in which each design that touches metal has become solids and a wire."""
    solids, antennas, step = list(scanner.solids), list(scanner.antennas), grid.step_mm.max()
    for placed in scanner.joined:
        design = placed.design
        waves = [grid.cells_per_wavelength(material, top_hz) for material in design.dielectrics]
        finest = min(design.thinnest_mm, Rims(design, step).narrowest_mm) / _FINEST_DRAWN
        needed = min(finest, step * min(waves, default=np.inf) / _LEAST_CELLS_A_WAVE)
        require(
            needed >= step,
            f"{_name(placed)} touches the scanner's metal, so the grid itself must hold it. That "
            f"needs cells of {needed:.2g} mm, and these have {step:.2g}. Lower `sampling_mm`, or "
            "leave a gap of two cells and make the metal near it a part of the design.",
        )
        antennas[placed.port - 1], others = _port_wire(placed)
        solids += others
    return replace(scanner, solids=tuple(solids), antennas=tuple(antennas))


def _port_wire(placed: Placement) -> tuple[Wire, list[Solid]]:
    """A design's port as a wire, and its other solids. A probe on the port is part of the wire."""
    ends, radius_mm, solids = placed.to_scanner(placed.design.port_mm), _PORT_RADIUS_MM, []
    gap_mm = float(norm(ends[1] - ends[0]))
    for solid in placed.solids:
        rod = solid.shape
        if isinstance(rod, Cylinder) and solid.material.is_metal and not solid.holes:
            apart = norm(ends[:, None] - rod.ends_mm)
            end, foot = np.unravel_index(apart.argmin(), apart.shape)
            is_in_line = abs(rod.axis @ placed.direction) > 0.999 and apart.min() < _PORT_RADIUS_MM
            if is_in_line and rod.radius_mm < gap_mm:  # a thicker one is a body
                ends[end], radius_mm = rod.ends_mm[1 - foot], rod.radius_mm
                continue
        solids.append(solid)
    return Wire(placed.port, ends, radius_mm, placed.feed_mm, gap_mm), solids


def _laid(placed: Placement, drawing: Drawing, is_hidden: np.ndarray, top_hz: float) -> Currents:
    """One design's modes on a grid. They keep off the pieces that are marked as hidden."""
    grid, design = drawing.grid, placed.design
    host, permittivity = _surroundings(placed, drawing, top_hz)
    modes = modes_of(design, permittivity, top_hz)
    on_metal, count = modes.dielectrics < 0, len(modes.gaps)

    segments = grid.in_cells(placed.to_scanner(modes.segments_mm))
    first, last = np.floor(box_round(segments.reshape(-1, 3))).astype(int) + [[-1], [3]]
    laid = np.zeros((3, *last - first, count), np.float32)
    deposit(segments - first, modes.currents, laid)
    cells = [np.r_[-_BEYOND[::-1], :size, size - 1 + _BEYOND] for size in last - first]
    lines_mm = [*map(np.multiply, cells, grid.steps)]
    on_grid = static_energies(lines_mm, 3 * [len(_BEYOND)], np.moveaxis(laid, -1, 0))
    inductance, elastance = (modes.inductance, modes.elastance) - on_grid
    inductance = _root(inductance * np.outer(on_metal, on_metal)) * on_metal[:, None]
    charging = _root(elastance)

    axes, *nodes = np.nonzero(abs(laid).max(axis=-1) > _FAINT * abs(laid).max())
    weights, edges = laid[axes, *nodes].T, grid.edges_at(np.transpose(nodes) + first, axes)
    is_kept, powers = ~is_hidden[edges], np.sum(weights**2, axis=0)
    require(
        powers[~is_kept].sum() <= _MOST_HIDDEN * powers.sum(),
        f"it lies too near to other metal for cells of {grid.step_mm.max():.2g} mm. Move it two "
        "cells away, lower `sampling_mm`, or make that metal a part of the design.",
    )
    weights, edges, axes = weights[:, is_kept].astype(float), edges[is_kept], axes[is_kept]

    # A unit field in the grid and the capacitors must give at most a unit field in the dielectrics.
    own = drawing.values_of([design.dielectrics[index] for index in modes.dielectrics[~on_metal]])
    contrast, step = own - host[:, None], 1e-3 * grid.step_mm
    taken = -contrast.min(axis=1, initial=0, keepdims=True)
    left = (drawing.values[:, edges] + 1e-9) / (taken + 1e-9)
    farad = (epsilon_0 * step.prod() / step**2)[axes] * left.min(axis=0).clip(_LEAST_LEFT, 1)
    reads = np.hstack([weights / np.sqrt(farad), charging])[~on_metal]
    shares, patterns = np.linalg.eigh(CAPACITOR_FARAD * reads @ reads.T)
    for rows in (weights, charging):
        rows[~on_metal] = patterns / np.sqrt(shares.clip(1)) @ patterns.T @ rows[~on_metal]

    places = np.tile(edges, count), len(edges) * np.arange(count + 1)
    contrast[0] += 1e-4 * host[0] * ~contrast.any(axis=0)  # a capacitor of nothing divides by zero
    return Currents(
        csr_array((weights.ravel(), *places), (count, len(drawing.pieces))),
        csr_array(inductance @ inductance.T),
        csr_array(np.c_[charging, np.eye(count)[:, ~on_metal] / np.sqrt(CAPACITOR_FARAD)]),
        modes.gaps,
        np.full(count, placed.port - 1),
        np.vstack([np.tile(host, (count, 1)), contrast.T]),
    )


def _surroundings(placed: Placement, drawing: Drawing, top_hz: float) -> tuple[np.ndarray, complex]:
    """The mean material beside a design's metal: as a row of `Drawing.values`, and its rough ε.

    The field that the grid cannot resolve lies round the edges of the metal, so it is sampled
    there. The ε is rounded, so that similar places and liquids share their modes.
    """
    design, scanner = placed.design, drawing.metal.bulk.without_patient()
    edges = design.edges_mm[design.drawn.is_metal_at(design.edges_mm.mean(axis=1))]
    points = (
        np.linspace(edges[:, 0], edges[:, 1], 7)[1::2, :, None]
        + (2 * CORNERS - 1) * _UNRESOLVED * drawing.grid.step_mm
    )
    is_outside = design.drawn.solid_at(points) < 0
    # Metal that lies deep within the design's own dielectric counts only if all does.
    weights = norm(edges[:, 1] - edges[:, 0])[:, None] * (is_outside + 1e-6)
    shares = np.bincount(scanner.material_at(placed.to_scanner(points)).ravel(), weights.ravel())
    found = [
        (m, share) for m, share in zip(scanner.materials, shares, strict=False) if not m.is_metal
    ]
    materials, shares = [m for m, _ in found], np.array([share for _, share in found])
    shares = (shares + 1e-12) / (shares + 1e-12).sum()
    values = np.array([material.permittivity_at(0.6 * top_hz) for material in materials])
    logs = np.log(abs(values))
    require(
        shares @ (logs - shares @ logs) ** 2 <= _MOST_UNLIKE**2,
        "its metal lies partly in one material and partly in a very different one, such as a "
        "liquid and air. Move it, or make the material beside it a part of the design.",
    )
    mean = np.log(shares @ values)
    rough = np.exp(complex(round(4 * mean.real), round(4 * mean.imag)) / 4)
    return drawing.values_of(materials) @ shares, complex(rough)


def _root(matrix: np.ndarray) -> np.ndarray:
    """R, such that R Rᵀ is the nearest matrix that stores no negative energy."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0))
