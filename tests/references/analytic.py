"""Exact solutions of Maxwell's equations for a pulse, in scaled units, by way of its spectrum.

Fields vary as exp(−iωt), so a conductor has the permittivity ε + iσ/ω.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import legendre_p_all, spherical_jn, spherical_yn

PERIOD = 10.0
# Above the real axis the spectrum is that of a damped signal, which cannot wrap round the period.
OMEGA = 2 * np.pi / PERIOD * (np.arange(100) + 0.5) + 0.8j
ORDERS = np.arange(1, 21)


def response(transfer, pulse, times):
    """(time, ...): what a system with `transfer` (OMEGA, ...) makes of `pulse(t)`."""
    samples, step = np.linspace(0, PERIOD, 4000, retstep=True)
    spectrum = step * np.exp(1j * np.outer(OMEGA, samples)) @ pulse(samples)
    waves = spectrum * np.exp(-1j * np.outer(times, OMEGA))
    return 2 / PERIOD * np.tensordot(waves, transfer, 1).real


def slab_transmission(permittivity, conductivity, thickness):
    """(OMEGA,): the field on the far face over the incident one on the near face, with echoes."""
    index = np.sqrt(permittivity + 1j * conductivity / OMEGA)
    reflection, crossing = (index - 1) / (index + 1), np.exp(1j * OMEGA * index * thickness)
    return (1 - reflection**2) * crossing / (1 - (reflection * crossing) ** 2)


def _riccati(function, argument):
    """(x f(x), its derivative), each (..., order)."""
    argument = argument[..., None]
    value = function(ORDERS, argument)
    return argument * value, value + argument * function(ORDERS, argument, derivative=True)


def _hankel(order, argument, derivative=False):
    return spherical_jn(order, argument, derivative) + 1j * spherical_yn(
        order, argument, derivative
    )


def _mie_coefficients(profile, radius, wavenumber):
    """(electric | magnetic, wavenumber, order), from the radial equation of each multipole."""
    omega, shape = wavenumber[:, None], (2, 2, len(wavenumber), len(ORDERS))

    def weighted(r):
        permittivity, conductivity = profile(r)
        eps = permittivity + 1j * conductivity / omega
        return eps, np.array([eps, np.ones_like(eps)])

    def slope(r, state):
        (value, flux), (eps, weight) = state.reshape(shape), weighted(r)
        curvature = ORDERS * (ORDERS + 1) / r**2 - omega**2 * eps
        return np.ravel([weight * flux, curvature * value / weight])

    core, start = radius / 100, np.ones(shape, complex)
    start[1] *= (ORDERS + 1) / core / weighted(core)[1]  # the regular solution, r ** (order + 1)
    solution = solve_ivp(slope, (core, radius), start.ravel(), t_eval=[radius], rtol=1e-6)
    value, flux = solution.y.reshape(shape)
    ratio = flux / (omega * value)
    regular, regular_slope = _riccati(spherical_jn, wavenumber * radius)
    outgoing, outgoing_slope = _riccati(_hankel, wavenumber * radius)
    return (ratio * regular - regular_slope) / (ratio * outgoing - outgoing_slope)


def sphere_scattering(profile, radius, points, wavenumber=OMEGA):
    """(wavenumber, component, point): the Mie series for the incident wave x̂ exp(ikz).

    The sphere lies at the origin; `profile(r)` gives its ε and σ, which are 1 and 0 at `radius`.
    """
    electric, magnetic = _mie_coefficients(profile, radius, wavenumber)[:, :, None]
    r = np.linalg.norm(points, axis=1)
    cos, azimuth = points[:, 2] / r, np.arctan2(points[:, 1], points[:, 0])
    sin, degree = np.sqrt(1 - cos**2), ORDERS * (ORDERS + 1)
    legendre, pi = legendre_p_all(ORDERS[-1], cos, diff_n=1)[:, 1:].transpose(0, 2, 1)
    tau = degree * legendre - cos[:, None] * pi

    phase = np.outer(wavenumber, r)
    outgoing, outgoing_slope = _riccati(_hankel, phase)
    amplitude = 1j**ORDERS * (2 * ORDERS + 1) / degree / phase[..., None]
    a, b = 1j * amplitude * electric, amplitude * magnetic
    radial = np.cos(azimuth) * sin / phase * (a * degree * pi * outgoing).sum(axis=2)
    polar = np.cos(azimuth) * (a * tau * outgoing_slope - b * pi * outgoing).sum(axis=2)
    around = np.sin(azimuth) * (b * tau * outgoing - a * pi * outgoing_slope).sum(axis=2)
    off_axis = radial * sin + polar * cos
    x = off_axis * np.cos(azimuth) - around * np.sin(azimuth)
    y = off_axis * np.sin(azimuth) + around * np.cos(azimuth)
    return np.stack([x, y, radial * cos - polar * sin], axis=1)
