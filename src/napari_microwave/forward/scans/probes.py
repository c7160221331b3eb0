"""The solves behind a scan: the field of each probe in the imaged region."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, pi

import numpy as np

from napari_microwave.forward.coarsening import CoarseGrid
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.loads import Load
from napari_microwave.forward.fefd.sites import Sites
from napari_microwave.forward.fefd.solver import Solver
from napari_microwave.forward.fefd.sources.source import Source
from napari_microwave.forward.fefd.sources.wave import Wave
from napari_microwave.forward.fefd.stage import Solves
from napari_microwave.forward.fefd.sweep import Sweep

Axes = tuple[tuple[int, ...], bool]  # the components that are kept, and whether the scene is flat

_SPARE_ORDERS = 3  # cylindrical waves beyond k a, which the plane waves must still make up
_FITTED_NODES = 300


@dataclass(frozen=True, eq=False)
class Band(Solves):
    """The stage of a scan: a mesh, and the lowest `count` of the frequencies `omega`."""

    omega: np.ndarray  # (frequency,); a solve gives them all, so that the next stage needs none
    count: int
    free: np.ndarray  # (node,): the numbers of the nodes whose field is kept
    components: tuple[int, ...]  # those of E that are not zero throughout
    shift: np.ndarray  # (3,): a point's place on this mesh, less its place in the scene
    coarse: "CoarseGrid[Band] | None" = None  # where a coarser grid serves

    @property
    def identity(self) -> tuple[object, ...]:
        return (
            self.mesh.grid,
            self.discretisation.steps,
            self.omega.tolist(),
            self.count,
            len(self.free),
            self.coarse is None,
        )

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
        return Sites(self.discretisation, np.empty((0, axes), int), self.free)


class ProbeSolve:
    def __init__(self, probe: Source) -> None:
        self._probe = probe
        self._load: tuple[Discretisation, Load, np.ndarray] | None = None

    def fields(self, stage: Band, solver: Solver, model: np.ndarray) -> list[np.ndarray]:
        """For each frequency, E (component × free node,)."""
        if self._load is None or self._load[0] is not stage.discretisation:
            moved = replace(self._probe, point=self._probe.point + stage.shift)
            self._load = stage.discretisation, *moved.load(stage.sweep)
        _, load, factors = self._load
        solver.set_medium(*stage.materials.medium(model))
        samples = solver.forward(load, stage.sites, every=stage.sweep.every)
        if len(stage.components) < 3:
            samples = samples[:, stage.components]
        fields = stage.sweep.spectra(samples.reshape(len(samples), -1))
        for field, factor in zip(fields, factors, strict=True):
            field *= factor
        return fields


def plane_probes(
    middle: np.ndarray, radius: float, wavenumber: float, components: tuple[int, ...]
) -> list[Source]:
    """Waves from all round a disc, enough that any field from afar is a sum of them there."""
    count = 2 * ceil(wavenumber * radius + _SPARE_ORDERS)
    angles = 2 * pi * np.arange(count) / count
    headings = np.stack([np.cos(angles), np.sin(angles), np.zeros(count)], axis=1)
    upright = np.array([0.0, 0, 1])
    along: list[Source] = [Wave(middle, upright, heading) for heading in headings]
    across: list[Source] = [
        Wave(middle, np.cross(upright, heading), heading) for heading in headings
    ]
    return along * (2 in components) + across * (0 in components)


def flat_components(probes: list[Source]) -> tuple[int, ...]:
    """Those of E that the probes excite in a 2D scene: TE, TM or both."""
    oblique = np.array([[1, 2, 0]], np.float32)
    sizes = np.abs([probe.field(oblique, 1.0, 1.0, True)[:, 0] for probe in probes]).max(axis=0)
    present = sizes > 1e-6 * sizes.max()
    return (0, 1) * bool(present[:2].any()) + (2,) * bool(present[2])


def empty_field(
    probe: Source, points: np.ndarray, omega: float, permittivity: complex, axes: Axes
) -> np.ndarray:
    """(component × point,), complex64: a probe's exact field at scaled points in the liquid."""
    components, flat = axes
    offsets = (points - probe.point).astype(np.float32)
    return probe.field(offsets, omega, permittivity, flat)[list(components)].ravel()


def mixing(
    probes: list[Source],
    antennas: list[Source],
    points: np.ndarray,
    omega: float,
    permittivity: complex,
    axes: Axes,
) -> np.ndarray:
    """(antenna, probe): the sum of probes that is each distant antenna's field at `points`."""
    points = points[np.random.default_rng(0).permutation(len(points))[:_FITTED_NODES]]
    waves, wanted = (
        np.array([empty_field(probe, points, omega, permittivity, axes) for probe in some], complex)
        for some in (probes, antennas)
    )
    return np.linalg.lstsq(waves.T, wanted.T, rcond=1e-3)[0].T
