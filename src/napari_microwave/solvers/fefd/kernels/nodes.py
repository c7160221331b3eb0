"""One time step of eight nodes, given the spatial terms. The coarse and fine loops share it.

Each step has a plain form, for a lossless liquid and no poles, and a `relaxing` one, which equals
it there and costs two more arrays. The coarse loops pass `relaxing` as a constant.
"""

from typing import NamedTuple

from napari_microwave.solvers.backend import (
    LANES,
    Pointer,
    Vec,
    Vec3,
    component_sum,
    inlined,
    load,
    load3,
    shifted,
    store,
    store3,
)
from napari_microwave.solvers.fefd.kernels import scheme
from napari_microwave.solvers.fefd.kernels.scheme import Liquid
from napari_microwave.solvers.fefd.kernels.tables import EPS, LOSS, POLE


class State(NamedTuple):
    """Where a step finds its arrays. Components, and rows of the medium, lie `n` apart."""

    n: int
    now: Pointer
    old: Pointer  # the step writes the new level over it
    memory: Pointer
    new_memory: Pointer
    current: Pointer
    lag: Pointer
    medium: Pointer
    gradient: Pointer


@inlined
def medium_row(s: State, row: int, at: int) -> Vec:
    return load(shifted(s.medium, row * s.n), at)


@inlined
def relaxing_leapfrog(
    s: State, at: int, force: Vec3, inertia: Vec, damping: Vec, pole: Vec, decay: float
) -> tuple[Vec3, Vec3]:
    """The new field and the pole's new memory, which is stored."""
    old, current = load3(s.old, at, s.n), load3(s.current, at, s.n)
    force = force + (pole - pole * decay) * current
    new = scheme.leapfrog(load3(s.now, at, s.n), old, force, inertia, damping + pole)
    current = decay * current + (new - old)
    store3(s.current, at, s.n, current)
    return new, current


@inlined
def forward(
    s: State, at: int, force: Vec3, inertia: Vec, wall: Vec, b: Liquid, relaxing: bool
) -> Vec3:
    """Steps E and W, and returns the E that it started from.

    `inertia` is added to ε and `wall` to the loss, for E alone.
    """
    n = s.n
    eps, loss = medium_row(s, EPS, at), medium_row(s, LOSS, at)
    field, w = load3(s.now, at, n), load3(s.memory, at, n)
    if not relaxing:
        new = scheme.leapfrog(field, load3(s.old, at, n), force, eps + inertia, loss + wall)
        store3(s.new_memory, at, n, scheme.next_polarisation(w, field, new, eps, loss))
        store3(s.old, at, n, new)
        return field

    # b W = (m − b) E, written so that W stays exactly zero in the liquid.
    pole = medium_row(s, POLE, at)
    new, current = relaxing_leapfrog(s, at, force, eps + inertia, loss + wall, pole, b.decay)
    damping = b.loss + b.pole
    change = (b.eps - damping) * w + (eps - b.eps) * (new - field) + (loss - b.loss) * (new + field)
    if b.pole == 0:
        new_w = (change + pole * current) * (1.0 / (b.eps + damping))
    else:
        lag, driven = load3(s.lag, at, n), (pole - b.pole) * (new + field)
        new_w = (change + driven + (b.decay - 1.0) * lag) * (1.0 / (b.eps + damping))
        store3(s.lag, at, n, b.decay * lag + driven - b.pole * (new_w + w))
    store3(s.new_memory, at, n, new_w)
    store3(s.old, at, n, new)
    return field


@inlined
def _add(s: State, row: int, at: int, share: Vec) -> None:
    gradient = shifted(s.gradient, row * s.n)
    store(gradient, at, load(gradient, at) + share)


@inlined
def adjoint(
    s: State,
    at: int,
    terms: tuple[Vec3, Vec3],
    inertia: Vec,
    wall: Vec,
    b: Liquid,
    relaxing: bool,
    taped: tuple[bool, Pointer, int],
) -> None:
    """Steps λ, from its laplacian and its grad_div, and adds to the gradient where E is taped.

    `taped` says whether it is, and gives the tape and the place on it.
    """
    n, (lap, div), (is_taped, tape, place) = s.n, terms, taped
    eps, loss = medium_row(s, EPS, at), medium_row(s, LOSS, at)
    field, old, div_sum = load3(s.now, at, n), load3(s.old, at, n), load3(s.memory, at, n)
    if relaxing:
        pole, lag = medium_row(s, POLE, at), load3(s.lag, at, n)
        div = (div - (b.loss + b.loss) * div_sum - b.pole * lag) * (1.0 / (b.eps + b.loss + b.pole))
        force = lap + (eps - b.eps) * div + (loss - b.loss) * (div + 2.0 * div_sum)
        force = force + (pole - b.pole) * (div + lag)
        former = load3(s.current, at, n)
        new, current = relaxing_leapfrog(s, at, force, eps + inertia, loss + wall, pole, b.decay)
        store3(s.lag, at, n, div + b.decay * (div + lag))
        if is_taped:
            by_pole = load3(tape, place, LANES) * (current - former - div - lag)
            _add(s, POLE, at, component_sum(by_pole))
    else:
        force = scheme.adjoint_force(lap, div, div_sum, eps, loss)
        new = scheme.leapfrog(field, old, force, eps + inertia, loss + wall)
    store3(s.old, at, n, new)
    store3(s.memory, at, n, div_sum + div)
    if is_taped:
        forward_field = load3(tape, place, LANES)
        by_eps, by_loss = scheme.sensitivities(forward_field, old, field, new, div, div_sum)
        _add(s, EPS, at, by_eps)
        _add(s, LOSS, at, by_loss)
