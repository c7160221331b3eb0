"""The exact series for one rod in a ring of line sources, as an analyser would record it."""

import numpy as np
from scipy.constants import epsilon_0, speed_of_light
from scipy.special import h2vp, hankel2, jv, jvp

import napari_microwave as mw
from napari_microwave.simulation.scenes import planned
from napari_microwave.survey.scan import Scan

GHZ = np.linspace(0.5, 2.5, 21)
ORDERS = np.arange(-30, 31)
METAL = None


def wavenumbers(permittivity, conductivity):
    """(frequency, 1), per mm."""
    omega = 2e9 * np.pi * GHZ[:, None]
    return (
        omega / speed_of_light / 1e3 * np.sqrt(permittivity - 1j * conductivity / omega / epsilon_0)
    )


def rod_scan(liquid, rod, centre_mm, radius_mm, *, antennas=16, seed=0, **changes):
    """Measurements and settings. `liquid` and `rod` are ε and σ; the noise is 0.3 %."""
    ring, rng = mw.ring(antennas, 65), np.random.default_rng(seed)
    places = ring.positions_mm[:, :2] @ [1, 1j] - complex(*centre_mm)
    channels, k = np.argwhere(~np.eye(antennas, dtype=bool)), wavenumbers(*liquid)
    x = k * radius_mm
    if rod is METAL:
        outgoing = -jv(ORDERS, x) / hankel2(ORDERS, x)
    else:
        y = wavenumbers(*rod) * radius_mm
        inside = y * jvp(ORDERS, y), jv(ORDERS, y)
        outgoing = (inside[0] * jv(ORDERS, x) - inside[1] * x * jvp(ORDERS, x)) / (
            inside[1] * x * h2vp(ORDERS, x) - inside[0] * hankel2(ORDERS, x)
        )
    waves = hankel2(ORDERS, k[..., None] * np.abs(places)[:, None])
    turns = np.exp(1j * ORDERS * np.angle(places)[:, None])
    scattered = np.einsum("fn,fin,fjn->fij", outgoing, waves * turns, waves / turns)
    empty = hankel2(0, k * np.abs(np.subtract(*places[channels.T])))
    gains = np.exp(-2j * np.pi * np.outer(GHZ, rng.uniform(1, 4, antennas)))[:, channels].prod(
        axis=2
    )
    level = 0.003 * np.median(np.abs(empty), axis=1, keepdims=True) / np.sqrt(2)
    values, empty = (
        gains * field + level * (rng.standard_normal((*empty.shape, 2)) @ [1, 1j])
        for field in (empty + scattered[:, *channels.T], empty)
    )
    stated = {"background_permittivity": liquid[0], "background_conductivity": liquid[1]}
    settings = mw.Settings.from_preset("ring", **stated, **changes)
    return planned(Scan(ring, GHZ, channels, values, empty, flat=True), settings), settings


def means_within(iterate, centre_mm, radius_mm):
    """Of ε and of σ."""
    affine, images = iterate.scene.voxels.affine, (iterate.permittivity(), iterate.conductivity())
    x, y = np.indices(images[0].shape[:2]) * affine[0, 0] + affine[:2, 3, None, None]
    inside = np.hypot(x - centre_mm[0], y - centre_mm[1]) < radius_mm
    return [float(image[inside].mean()) for image in images]
