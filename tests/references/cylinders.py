"""The exact series for concentric cylinders in a lossless medium of speed 1; time as exp(+jωt)."""

import numpy as np
from scipy.special import h2vp, hankel2, jv, jvp, yv, yvp

ORDERS = np.arange(-30, 31)


def _coefficients(omega, shells, upright):
    """(order,): the outgoing wave for each regular one. `shells` is (radius, ε), from inside."""
    ratio, inner = None, None
    for radius, permittivity in shells:
        k = omega * np.sqrt(permittivity + 0j)
        scale = k if upright else k / permittivity  # of the radial derivative that is continuous
        second = 0
        if ratio is not None:
            x = k * inner
            second = (ratio * jv(ORDERS, x) - scale * jvp(ORDERS, x)) / (
                scale * yvp(ORDERS, x) - ratio * yv(ORDERS, x)
            )
        x, inner = k * radius, radius
        value = jv(ORDERS, x) + second * yv(ORDERS, x)
        ratio = scale * (jvp(ORDERS, x) + second * yvp(ORDERS, x)) / value
    x = omega * inner
    return (ratio * jv(ORDERS, x) - omega * jvp(ORDERS, x)) / (
        omega * h2vp(ORDERS, x) - ratio * hankel2(ORDERS, x)
    )


def ring_scattering(omega, shells, radius, angles, upright):
    """(antenna, antenna): between line dipoles on a ring round the cylinders.

    They lie along z if `upright` (TM), and else along the ring (TE).
    """
    radial = (hankel2 if upright else h2vp)(ORDERS, omega * radius)
    turns = np.exp(1j * ORDERS * (angles[:, None] - angles)[..., None])
    return -0.25j * omega**2 * turns @ (_coefficients(omega, shells, upright) * radial**2)
