"""The solves behind a scan, and how their fields give its channels."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, pi

import numpy as np

from napari_microwave.experiment.fields import dipole_field
from napari_microwave.experiment.materials import Materials
from napari_microwave.solver.discretisation import Discretisation
from napari_microwave.solver.probes import Probe, Sweep
from napari_microwave.solver.receivers import Receivers
from napari_microwave.solver.sites import Sites
from napari_microwave.solver.solver import Solver

_SPARE_ORDERS = 5  # cylindrical waves beyond k a, which the plane waves must still make up
_FITTED_NODES = 400


@dataclass(frozen=True, eq=False)
class Band:
    """The stage of a scan: a mesh, and the lowest `count` of the frequencies `omega`."""

    discretisation: Discretisation
    materials: Materials
    omega: np.ndarray  # (frequency,); a solve gives them all, so that the next stage needs none
    count: int
    free: np.ndarray  # (node,): the numbers of the nodes whose field is kept
    components: tuple[int, ...]  # those of E that are not zero throughout
    antennas: Receivers | None  # None where they stand off the grid
    directions: np.ndarray  # (antenna, axis)

    @property
    def identity(self) -> tuple[object, ...]:
        return self.omega.tolist(), self.count, len(self.free)

    @property
    def width(self) -> float:
        """The smoothing in time that would leave about this band."""
        return float(1 / self.omega[self.count - 1])

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep(self.discretisation, self.materials.liquid, self.omega)

    @cached_property
    def sites(self) -> Sites:
        axes = self.discretisation.mesh.grid.dimensions
        nodes = np.empty((0, axes), int) if self.antennas is None else self.antennas.nodes
        return Sites(self.discretisation, nodes, self.free)


@dataclass(frozen=True, eq=False)
class Sounding:
    fields: list[np.ndarray]  # for each frequency, E (component × free node,)
    readings: np.ndarray | None  # (frequency, antenna), where the antennas are on the grid


class ProbeSolve:
    def __init__(self, probe: Probe) -> None:
        self._probe = probe

    def fit(self, stage: Band, solver: Solver, model: np.ndarray, with_traces: bool) -> Sounding:
        solver.set_medium(*stage.materials.medium(model))
        load, factors = self._probe.load(stage.sweep)
        samples = solver.forward(load, stage.sites, every=stage.sweep.every)
        first, readings = len(stage.sites.nodes), None
        if stage.antennas is not None:
            at_antennas = stage.antennas.read(samples[..., :first])
            readings = stage.sweep.along(at_antennas, stage.directions)
        if len(stage.components) < 3:
            samples = samples[:, stage.components]
        spectra = stage.sweep.spectra(samples)
        fields = [
            (spectrum[:, first:] * np.complex64(factor)).ravel()
            for spectrum, factor in zip(spectra, factors, strict=True)
        ]
        return Sounding(fields, readings)


def plane_probes(
    middle: np.ndarray, radius: float, wavenumber: float, components: tuple[int, ...]
) -> list[Probe]:
    """Waves from all round a disc, enough that any field from afar is a sum of them there."""
    count = 2 * ceil(wavenumber * radius + _SPARE_ORDERS)
    angles = 2 * pi * np.arange(count) / count
    headings = np.stack([np.cos(angles), np.sin(angles), np.zeros(count)], axis=1)
    upright = np.array([0.0, 0, 1])
    along = [Probe(middle, upright, heading) for heading in headings]
    across = [Probe(middle, np.cross(upright, heading), heading) for heading in headings]
    return along * (2 in components) + across * (0 in components)


def plane_fields(
    probes: list[Probe], points: np.ndarray, wavenumber: complex, components: tuple[int, ...]
) -> np.ndarray:
    """(probe, component × point): the exact fields of plane waves in the empty scene."""
    headings = np.array([probe.heading for probe in probes])
    phases = np.exp(-1j * wavenumber * headings @ (points - probes[0].point).T)
    electric = np.array([probe.direction[list(components)] for probe in probes])
    return (electric[..., None] * phases[:, None]).reshape(len(probes), -1).astype(np.complex64)


def plane_mixing(
    probes: list[Probe],
    antennas: tuple[np.ndarray, np.ndarray],
    points: np.ndarray,
    omega: float,
    permittivity: complex,
    components: tuple[int, ...],
) -> np.ndarray:
    """(antenna, probe): the sum of plane waves that is each distant antenna's field at `points`."""
    points = points[np.random.default_rng(0).permutation(len(points))[:_FITTED_NODES]]
    offsets = points - antennas[0][:, None]
    exact = dipole_field(
        np.array([omega]), np.array([permittivity]), offsets, antennas[1][:, None], True
    )
    wanted = exact[0][..., components].transpose(0, 2, 1).reshape(len(offsets), -1)
    waves = plane_fields(probes, points, omega * np.sqrt(permittivity), components)
    return np.linalg.lstsq(waves.T.astype(complex), wanted.T, rcond=1e-3)[0].T
