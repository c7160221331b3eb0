"""Delay and sum: each channel's echo, read at the time that a path through a point takes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from napari_microwave.model.scene import LIGHT_MM_PER_NS

_SAMPLES_A_PERIOD = 48  # of the highest frequency: the nearest sample is then within 8°
_CHUNK = 2**14  # points, so that their delays stay in the cache


@dataclass(frozen=True, eq=False)
class Echoes:
    antennas_mm: np.ndarray  # (antenna, axis)
    channels: np.ndarray  # (channel, 2): rows of `antennas_mm`
    frequencies_ghz: np.ndarray  # (frequency,)
    values: np.ndarray  # (frequency, channel), complex, with time 0 at the antennas
    directions: np.ndarray | None = None  # (antenna, axis), where the signs of dipoles are known


def focused(
    echoes: Echoes, points_mm: np.ndarray, permittivity: float, multiply: bool
) -> np.ndarray:
    """(point,): the intensity. With `multiply`, of the products of all pairs of channels."""
    interval_ns = 1 / (_SAMPLES_A_PERIOD * echoes.frequencies_ghz[-1])
    samples_a_mm = np.sqrt(permittivity) / LIGHT_MM_PER_NS / interval_ns
    # Only the times are needed at which an echo from these points can arrive.
    centre = (points_mm.min(axis=0) + points_mm.max(axis=0)) / 2
    reach = np.linalg.norm(points_mm - centre, axis=1).max()
    distances = np.linalg.norm(echoes.antennas_mm - centre, axis=1)
    first = int(max(distances.min() - reach, 0) * samples_a_mm)
    last = int((distances.max() + reach) * samples_a_mm) + 2
    times = np.arange(2 * first, 2 * last) * interval_ns
    phases = np.exp(2j * np.pi * np.outer(echoes.frequencies_ghz, times)).astype(np.complex64)
    signals = echoes.values.T.astype(np.complex64) @ phases  # (channel, time), analytic
    if multiply:
        # The root of each keeps a product in the unit of one signal.
        signals /= np.sqrt(np.abs(signals)).clip(np.finfo(np.float32).tiny)
    parts = []
    for points in np.array_split(points_mm, 1 + len(points_mm) // _CHUNK):
        paths = cdist(echoes.antennas_mm, points)
        delays = np.rint(paths * samples_a_mm).astype(np.intp) - first
        fields = None if echoes.directions is None else _across(echoes, points, paths)
        total, power = np.zeros(len(points), np.complex64), np.zeros(len(points), np.float32)
        for signal, (i, j) in zip(signals, echoes.channels.tolist(), strict=True):
            echo = signal.take(delays[i] + delays[j])
            if fields is not None:
                echo *= np.einsum("ap,ap->p", fields[i], fields[j])
            total += echo
            if multiply:
                power += np.abs(echo) ** 2
        summed = np.abs(total).astype(float) ** 2
        parts.append(((summed - power).clip(0) / 2) ** 2 if multiply else summed)
    return np.concatenate(parts)


def echoes_from(echoes: Echoes, point_mm: np.ndarray, permittivity: float) -> np.ndarray:
    """(channel,): the terms that delay and sum adds up at one point."""
    paths = cdist(echoes.antennas_mm, point_mm[None])
    delays = paths[echoes.channels, 0].sum(axis=1) * np.sqrt(permittivity) / LIGHT_MM_PER_NS
    terms = np.sum(echoes.values * np.exp(2j * np.pi * np.outer(echoes.frequencies_ghz, delays)), 0)
    if echoes.directions is None:
        return terms
    return terms * _across(echoes, point_mm[None], paths)[echoes.channels, :, 0].prod(1).sum(1)


def _across(echoes: Echoes, points_mm: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """(antenna, axis, point): each dipole's direction, less its part along the ray."""
    assert echoes.directions is not None
    rays = (points_mm.T - echoes.antennas_mm[:, :, None]) / paths[:, None].clip(1e-9)
    rays, directions = rays.astype(np.float32), echoes.directions.astype(np.float32)[:, :, None]
    return directions - rays * np.sum(rays * directions, axis=1, keepdims=True)
