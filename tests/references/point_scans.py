"""Scans of one point scatterer between dipoles, behind ports of unknown gain."""

import numpy as np

from napari_microwave.survey.arrays import bowl, dipole_field
from napari_microwave.survey.scan import Scan

LIQUID = {"background_permittivity": 10.0, "background_conductivity": 0.15}
POINT_MM = np.array([12.0, -8.0, -24.0])


def couplings(omega, permittivity, antennas, channels, flat):
    """(frequency, channel): what each receiver hears of its transmitter, in scaled units."""
    (points, directions), (sent, heard) = antennas, channels.T
    field = dipole_field(omega, permittivity, points[heard] - points[sent], directions[sent], flat)
    return np.sum(field * directions[heard], axis=-1)


def point_scan(antennas=None, frequencies=None, point_mm=POINT_MM, flat=False, seed=0):
    """Every channel between two antennas, with a scattered field a third of the incident one."""
    antennas = antennas or bowl(20, (60, 66, 62))
    frequencies = np.linspace(0.5, 2.5, 21) if frequencies is None else frequencies
    rng = np.random.default_rng(seed)
    wavenumbers = 2 * np.pi * frequencies / 299.792458
    liquid = 10 - 0.15j / (2e9 * np.pi * frequencies * 8.8541878e-12)
    channels = np.argwhere(~np.eye(len(antennas), dtype=bool))
    dipoles = antennas.positions_mm, antennas.directions
    incident = couplings(wavenumbers, liquid, dipoles, channels, flat)
    at_point = dipole_field(wavenumbers, liquid, point_mm - dipoles[0], dipoles[1], flat)
    scattered = at_point[:, channels].prod(axis=2).sum(axis=2)
    scattered *= (np.linalg.norm(incident, axis=1) / np.linalg.norm(scattered, axis=1) / 3)[:, None]
    cables_ns, sizes = rng.uniform(1, 3, len(antennas)), rng.uniform(0.7, 1.3, len(antennas))
    gains = (sizes * np.exp(-2j * np.pi * np.outer(frequencies, cables_ns)))[:, channels].prod(2)
    gains *= 0.05 / np.abs(incident).max()
    noise = 0.01 * np.median(np.abs(gains * incident))
    values, empty = (
        gains * field + noise * rng.normal(size=(*field.shape, 2)) @ [1, 1j]
        for field in (incident + scattered, incident)
    )
    return Scan(antennas, frequencies, channels, values, empty, flat)
