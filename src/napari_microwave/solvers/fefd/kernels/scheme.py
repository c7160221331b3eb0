"""The discrete equation at eight nodes at once. docs/method.md derives it.

`rows` holds the places of a node and of its neighbours at (±1, 0), (0, ±1) and ±(1, 1) in the first
two axes; along the third they are adjacent in memory. `weights` is τ² times 1/hx², 1/hy², 1/hz²,
1/(6 hx hy), 1/(6 hx hz) and 1/(6 hy hz). `loss` is στ/2, and `n` the component stride.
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
    opaque,
    shifted,
    vec3,
)

Rows = tuple[int, int, int, int, int, int, int]
Weights = tuple[float, float, float, float, float, float]


class Liquid(NamedTuple):
    """The medium outside Ω_IN, in the rows of `medium`, and what all Debye poles share."""

    eps: float
    loss: float
    pole: float
    decay: float  # of a pole's memory in one step
    relaxing: bool  # False where the liquid is lossless and no node has a pole


@inlined
def next_vector(rows: Rows) -> Rows:
    here, xp, xm, yp, ym, dp, dm = rows
    return (
        opaque(here + LANES), opaque(xp + LANES), opaque(xm + LANES), opaque(yp + LANES),
        opaque(ym + LANES), opaque(dp + LANES), opaque(dm + LANES),
    )  # fmt: skip


@inlined
def laplacian(u: Pointer, rows: Rows, n: int, weights: Weights) -> Vec3:
    """−τ² M⁻¹ L u: on a Kuhn mesh, the seven-point stencil."""
    here, xp, xm, yp, ym, _, _ = rows
    wx, wy, wz = weights[:3]
    return (
        -2.0 * (wx + wy + wz) * load3(u, here, n)
        + wx * (load3(u, xp, n) + load3(u, xm, n))
        + wy * (load3(u, yp, n) + load3(u, ym, n))
        + wz * (load3(u, here + 1, n) + load3(u, here - 1, n))
    )


@inlined
def _opposite_pairs(u: Pointer, rows: Rows) -> tuple[Vec, ...]:
    """The node, then the sums over its neighbours at ± x, y, z, xy, xz, yz and xyz."""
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
def grad_div(u: Pointer, rows: Rows, n: int, weights: Weights) -> Vec3:
    """−τ² M⁻¹ G u: fifteen points of each component."""
    wxx, wyy, wzz, wxy, wxz, wyz = weights
    here, x, y, z, xy, xz, yz, xyz = _opposite_pairs(u, rows)
    dxx, dxy, dxz = _derivatives(here, x, xy - y, xz - z, xyz - yz)
    here, x, y, z, xy, xz, yz, xyz = _opposite_pairs(shifted(u, n), rows)
    dyy, dyx, dyz = _derivatives(here, y, xy - x, yz - z, xyz - xz)
    here, x, y, z, xy, xz, yz, xyz = _opposite_pairs(shifted(u, 2 * n), rows)
    dzz, dzx, dzy = _derivatives(here, z, xz - x, yz - y, xyz - xy)
    return vec3(
        wxx * dxx + wxy * dyx + wxz * dzx,
        wxy * dxy + wyy * dyy + wyz * dzy,
        wxz * dxz + wyz * dyz + wzz * dzz,
    )


@inlined
def leapfrog(now: Vec3, old: Vec3, force: Vec3, eps: Vec, damping: Vec) -> Vec3:
    return old + ((eps + eps) * (now - old) + force) * (1.0 / (eps + damping))


@inlined
def next_polarisation(w: Vec3, now: Vec3, new: Vec3, eps: Vec, loss: Vec) -> Vec3:
    """W = (ε − 1) E + σ ∫E one step on, by the trapezoidal rule."""
    return w + (eps - 1.0 + loss) * new - (eps - 1.0 - loss) * now


@inlined
def adjoint_force(lap: Vec3, div: Vec3, div_sum: Vec3, eps: Vec, loss: Vec) -> Vec3:
    """The transpose of E → laplacian(E) + grad_div(W). `div_sum` adds `div` over later steps."""
    return lap + (eps - 1.0 + loss) * div + (loss + loss) * div_sum


@inlined
def sensitivities(
    field: Vec3, old: Vec3, now: Vec3, new: Vec3, div: Vec3, div_sum: Vec3
) -> tuple[Vec, Vec]:
    """One step's share of the derivatives by `eps` and by `loss`, per unit mass."""
    return (
        component_sum(field * ((new - now) - (now - old) - div)),
        component_sum(field * (new - old - div - 2.0 * div_sum)),
    )
