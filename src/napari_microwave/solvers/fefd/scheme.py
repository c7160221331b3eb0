"""The update tables that the kernels are handed, and the discrete equation at one vector of nodes.

With the time step τ, leapfrog turns ε E_tt + σ E_t = ΔE + ∇∇·W into

    ε (Eⁿ⁺¹ − 2Eⁿ + Eⁿ⁻¹) + (στ/2) (Eⁿ⁺¹ − Eⁿ⁻¹) = f,      f = −τ² M⁻¹ (L Eⁿ + G Wⁿ).

We call f the *force*. M is the lumped mass, L = (∇u, ∇v) and G = (∇·u, ∇·v). The polarisation
W = (ε − 1) E + σ ∫E follows E by the trapezoidal rule. The adjoint field λ obeys the transposed
equation, backwards in time.

Each update has a plain form, for a lossless liquid and no Debye pole, and a *relaxing* form, which
equals it there and costs two more arrays.

A *slot* is a node's place in the arrays. The coarse grid comes first, and then the refined region.
A *buffer* holds the three components of one field in all slots.
"""

from typing import NamedTuple

import numpy as np

from napari_microwave.solvers.backend import (
    LANES,
    Pointer,
    Vec,
    Vec3,
    address,
    component_sum,
    inlined,
    load,
    load3,
    shifted,
    store,
    store3,
    table_row,
    vec3,
)

Range = tuple[int, int]  # start and stop

Rows = tuple[int, ...]
"""The slots of a node, and of its neighbours at ±x, ±y and ±(x + y). Those at ±z are adjacent."""

ORIGIN = 16
"""The slot of the coarse node (0, 0, 0). Node (i, j, k) is at ORIGIN + (i ny + j) pitch + k."""

EPS, LOSS, POLE, INERTIA, DAMPING, PLAIN, MEDIUM_ROWS = range(7)
"""The rows of the update coefficients: ε∞, στ/2, and Δε τ/(2τ_D + τ) for a pole of time τ_D.

Only the refined region has the other three, which `Discretisation.fine_coefficients` explains.
"""

FIELD, MEMORY, HISTORY, CURRENT, LAG, SUBSTEPS = 0, 2, 3, 4, 5, 6
"""The buffers. FIELD is the first of two time levels of E or λ.

MEMORY is W, or the adjoint's sum of Gλ over later steps. The coarse grid keeps two levels of W. The
refined region keeps one, and the HISTORY of its damping. CURRENT is a pole's memory of E or λ, and
LAG its memory of the other quantity. From SUBSTEPS on, each refined level has three buffers: the E
of its substep, a force, and the W of its substep. So W always lies MEMORY buffers after its E.
"""

COARSE_TAPE, FINE_TAPE, FINE_STEPS, SCHEDULE_COLUMNS = range(6, 10)
"""The last columns of a schedule. The first six are the start and stop of a box on each axis."""


class Liquid(NamedTuple):
    """The update coefficients outside Ω_IN, and what all Debye poles share."""

    eps: float
    loss: float
    pole: float
    decay: float  # of a pole's memory in one step: (2τ_D − τ) / (2τ_D + τ)
    relaxing: bool  # False where the liquid is lossless and no node has a pole


class Port(NamedTuple):
    """Nodes where the field is driven or recorded. A node may occur more than once."""

    sites: np.ndarray  # (site, 2): the slot, in rising order, and the column of `values`
    row_starts: np.ndarray  # (row + 1,): the first site of each row, and of the refined region
    values: np.ndarray  # (step, column); a source may end before the last step
    offsets: tuple[int, ...]  # from a site's column to that of each component
    # The rest is for a source.
    targets: np.ndarray  # (target, 2): a buffer that a source adds to, and a further offset
    gains: np.ndarray  # (target, site, component): what its values are multiplied by


class Solve(NamedTuple):
    """What the coarse grid and the refined region share in one solve."""

    fields: np.ndarray  # (buffer, component, slot)
    medium: np.ndarray  # (row, slot): the update coefficients
    gradient: np.ndarray  # (row, slot): the misfit's derivative by them, per unit mass
    weights: np.ndarray  # (level, 6): `Discretisation.stencil_weights`
    liquid: Liquid
    tape: np.ndarray  # (number,): E of the forward solve, as far as the gradient needs it
    source: Port
    record: Port
    schedule: np.ndarray  # (step, column): `Discretisation.schedule`
    adjoint: bool


class State(NamedTuple):
    """A `Solve` as one time step sees it, on one level of the mesh."""

    n: int  # slots from one component, or one row of coefficients, to the next
    fields: Pointer
    medium: Pointer
    gradient: Pointer
    tape: Pointer
    is_taped: bool
    now: int  # the buffer of Eⁿ
    old: int  # that of Eⁿ⁻¹, which Eⁿ⁺¹ is written over
    memory: int  # that of Wⁿ
    new_memory: int
    weights: tuple[float, ...]
    liquid: Liquid


@inlined
def state_at(solve: Solve, step: int, level: int, is_coarse: bool) -> State:
    """The `State` of the coarse grid, or of one level of the refined region."""
    now, alternates = step % 2, is_coarse and not solve.adjoint
    taped = solve.schedule[step, COARSE_TAPE if is_coarse else FINE_TAPE]
    arrays = address(solve.fields, 0), address(solve.medium, 0), address(solve.gradient, 0)
    tape = address(solve.tape, taped), taped >= 0
    buffers = now, 1 - now, MEMORY + alternates * now, MEMORY + alternates * (1 - now)
    constants = table_row(solve.weights, level, 6), solve.liquid
    return State(solve.fields.shape[2], *arrays, *tape, *buffers, *constants)


@inlined
def buffer(s: State, index: int) -> Pointer:
    """The first slot of a buffer."""
    return shifted(s.fields, 3 * s.n * index)


@inlined
def read(s: State, index: int, at: int) -> Vec3:
    """A buffer's values at the vector of nodes that starts at slot `at`."""
    return load3(buffer(s, index), at, s.n)


@inlined
def write(s: State, index: int, at: int, value: Vec3) -> None:
    """Stores what `read` reads."""
    store3(buffer(s, index), at, s.n, value)


@inlined
def coefficient(s: State, row: int, at: int) -> Vec:
    """One row of the update coefficients, at a vector of nodes."""
    return load(shifted(s.medium, row * s.n), at)


# In space


@inlined
def laplacian(s: State, u: int, rows: Rows) -> Vec3:
    """−τ² M⁻¹ L u of a buffer. On a Kuhn mesh that is the usual stencil of seven points."""
    here, xp, xm, yp, ym, _, _ = rows
    wx, wy, wz = s.weights[:3]
    return (
        -2.0 * (wx + wy + wz) * read(s, u, here)
        + wx * (read(s, u, xp) + read(s, u, xm))
        + wy * (read(s, u, yp) + read(s, u, ym))
        + wz * (read(s, u, here + 1) + read(s, u, here - 1))
    )


@inlined
def _opposite_pairs(u: Pointer, rows: Rows) -> tuple[Vec, ...]:
    """One component at the node, then summed over its neighbours at ± x, y, z, xy, xz, yz, xyz."""
    here, xp, xm, yp, ym, dp, dm = rows
    return (
        load(u, here),
        load(u, xp) + load(u, xm),
        load(u, yp) + load(u, ym),
        load(u, here + 1) + load(u, here - 1),
        load(u, dp) + load(u, dm),
        load(u, xp + 1) + load(u, xm - 1),
        load(u, yp + 1) + load(u, ym - 1),
        load(u, dp + 1) + load(u, dm - 1),
    )


@inlined
def _derivatives(u: Vec, a: Vec, ab: Vec, ac: Vec, abc: Vec) -> tuple[Vec, Vec, Vec]:
    """∂aa, 6 ∂ab and 6 ∂ac at unit step. `ab` is the pair at ±ab less the pair at ±b, and so on."""
    aa = a - 2.0 * u
    shared = abc - 2.0 * aa
    return aa, 2.0 * ab + (shared - ac), 2.0 * ac + (shared - ab)


@inlined
def grad_div(s: State, index: int, rows: Rows) -> Vec3:
    """−τ² M⁻¹ G u of a buffer, which approximates τ² ∇∇·u by fifteen points of each component."""
    (wxx, wyy, wzz, wxy, wxz, wyz), u = s.weights, buffer(s, index)
    here, x, y, z, xy, xz, yz, xyz = _opposite_pairs(u, rows)
    dxx, dxy, dxz = _derivatives(here, x, xy - y, xz - z, xyz - yz)
    here, x, y, z, xy, xz, yz, xyz = _opposite_pairs(shifted(u, s.n), rows)
    dyy, dyx, dyz = _derivatives(here, y, xy - x, yz - z, xyz - xz)
    here, x, y, z, xy, xz, yz, xyz = _opposite_pairs(shifted(u, 2 * s.n), rows)
    dzz, dzx, dzy = _derivatives(here, z, xz - x, yz - y, xyz - xy)
    return vec3(
        wxx * dxx + wxy * dyx + wxz * dzx,
        wxy * dxy + wyy * dyy + wyz * dzy,
        wxz * dxz + wyz * dyz + wzz * dzz,
    )


# In time


@inlined
def leapfrog(s: State, at: int, force: Vec3, eps: Vec, loss: Vec) -> Vec3:
    """Eⁿ⁺¹ = Eⁿ⁻¹ + (2ε (Eⁿ − Eⁿ⁻¹) + f) / (ε + στ/2). Nothing is stored."""
    old = read(s, s.old, at)
    return old + ((eps + eps) * (read(s, s.now, at) - old) + force) * (1.0 / (eps + loss))


@inlined
def relaxing_leapfrog(
    s: State, at: int, force: Vec3, eps: Vec, loss: Vec, pole: Vec
) -> tuple[Vec3, Vec3]:
    """Eⁿ⁺¹ with a Debye pole, and the pole's new memory J, which is stored.

    With the decay d, Jⁿ⁺¹ = d Jⁿ + Eⁿ⁺¹ − Eⁿ⁻¹. The pole adds p (Jⁿ⁺¹ − Jⁿ) to the left side of the
    equation, where p is its update coefficient.
    """
    old, current, decay = read(s, s.old, at), read(s, CURRENT, at), s.liquid.decay
    new = leapfrog(s, at, force + (pole - pole * decay) * current, eps, loss + pole)
    current = decay * current + (new - old)
    write(s, CURRENT, at, current)
    return new, current


@inlined
def forward_update(s: State, at: int, force: Vec3, inertia: Vec, wall: Vec, relaxing: bool) -> Vec3:
    """Takes E and W one step on, and returns Eⁿ.

    `inertia` is added to ε and `wall` to the loss, for E alone. In a liquid b, the polarisation of
    a medium m obeys b W = (m − b) E. That is written so that W stays exactly zero in the liquid.
    """
    eps, loss, b = coefficient(s, EPS, at), coefficient(s, LOSS, at), s.liquid
    field, w = read(s, s.now, at), read(s, s.memory, at)
    if relaxing:
        pole, damping = coefficient(s, POLE, at), b.loss + b.pole
        new, current = relaxing_leapfrog(s, at, force, eps + inertia, loss + wall, pole)
        change = (b.eps - damping) * w + (eps - b.eps) * (new - field)
        change = change + (loss - b.loss) * (new + field)
        if b.pole == 0:
            new_w = (change + pole * current) * (1.0 / (b.eps + damping))
        else:
            lag, driven = read(s, LAG, at), (pole - b.pole) * (new + field)
            new_w = (change + driven + (b.decay - 1.0) * lag) * (1.0 / (b.eps + damping))
            write(s, LAG, at, b.decay * lag + driven - b.pole * (new_w + w))
    else:
        new = leapfrog(s, at, force, eps + inertia, loss + wall)
        new_w = w + (eps - 1.0 + loss) * new - (eps - 1.0 - loss) * field
    write(s, s.new_memory, at, new_w)
    write(s, s.old, at, new)
    return field


@inlined
def correlate(s: State, row: int, at: int, place: int, term: Vec3, scale: float = 1.0) -> None:
    """Adds E · `term` to a row of the gradient, if this step's E lies on the tape at `place`."""
    if s.is_taped:
        gradient, product = shifted(s.gradient, row * s.n), load3(s.tape, place, LANES) * term
        store(gradient, at, load(gradient, at) + scale * component_sum(product))


@inlined
def adjoint_update(
    s: State, at: int, lap: Vec3, div: Vec3, inertia: Vec, wall: Vec, relaxing: bool, place: int
) -> None:
    """Takes λ one step back in time, from its `laplacian` and its `grad_div`.

    It is the transpose of `forward_update`. The gradient gains E · (λ_tt − Gλ) for ε, and
    E · (λ_t − ∫Gλ) for σ, where the integral runs over the later times.
    """
    eps, loss, b = coefficient(s, EPS, at), coefficient(s, LOSS, at), s.liquid
    field, old, div_sum = read(s, s.now, at), read(s, s.old, at), read(s, MEMORY, at)
    if relaxing:
        pole, lag, former = coefficient(s, POLE, at), read(s, LAG, at), read(s, CURRENT, at)
        div = (div - (b.loss + b.loss) * div_sum - b.pole * lag) * (1.0 / (b.eps + b.loss + b.pole))
        force = lap + (eps - b.eps) * div + (loss - b.loss) * (div + 2.0 * div_sum)
        force = force + (pole - b.pole) * (div + lag)
        new, current = relaxing_leapfrog(s, at, force, eps + inertia, loss + wall, pole)
        write(s, LAG, at, div + b.decay * (div + lag))
        correlate(s, POLE, at, place, current - former - div - lag)
    else:
        force = lap + (eps - 1.0 + loss) * div + (loss + loss) * div_sum
        new = leapfrog(s, at, force, eps + inertia, loss + wall)
    write(s, s.old, at, new)
    write(s, MEMORY, at, div_sum + div)
    correlate(s, EPS, at, place, (new - field) - (field - old) - div)
    correlate(s, LOSS, at, place, new - old - div - 2.0 * div_sum)


# Sources and receivers


@inlined
def written(s: State, index: int) -> Pointer:
    """The first slot of a buffer. FIELD and MEMORY stand for the time level that a step writes."""
    return buffer(s, s.old if index == FIELD else s.new_memory if index == MEMORY else index)


@inlined
def drive(solve: Solve, s: State, step: int, first: int, stop: int) -> None:
    """Adds a range of the source's sites to the new time level. The adjoint starts at its end."""
    port = solve.source
    steps, columns = port.values.shape
    row = steps - 1 - step if solve.adjoint else step
    for number in range(len(port.targets) if step < steps else 0):
        target, shift = table_row(port.targets, number, 2)
        u, values = written(s, target), address(port.values, row * columns + shift)
        for site in range(first, stop):
            slot, column = table_row(port.sites, site, 2)
            gains = table_row(port.gains, number * len(port.sites) + site, 3)
            for axis in range(3):
                u[axis * s.n + slot] += values[column + port.offsets[axis]] * gains[axis]


@inlined
def record(port: Port, s: State, step: int, first: int, stop: int) -> None:
    """Copies the new time level at a range of sites into the port's values."""
    u, values = buffer(s, s.old), address(port.values, step * port.values.shape[1])
    for site in range(first, stop):
        slot, column = table_row(port.sites, site, 2)
        for axis in range(3):
            values[column + port.offsets[axis]] = u[axis * s.n + slot]
