"""Plane waves, and the faces of Ω that record them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_microwave.experiment.scene import Scene
from napari_microwave.settings import Settings

AXES = "xyz"


@dataclass(frozen=True, eq=False)
class PlaneWave:
    """A wave that enters through one face of Ω. That face and the opposite one absorb."""

    kind: ClassVar[str] = "plane_wave"

    name: str  # direction/polarisation, such as "+z/y"
    times_ns: np.ndarray  # (sample,)
    field: np.ndarray  # (sample,): V/m incident on the lit face; zero before and after

    @property
    def axis(self) -> int:
        return AXES.index(self.name[1])

    @property
    def lit_side(self) -> int:
        """0 for the lower face of Ω along `axis`, 1 for the upper."""
        return int(self.name[0] == "-")

    @property
    def polarisation(self) -> int:
        return AXES.index(self.name[3])


def pulse(name: str, omega: float, scene: Scene) -> PlaneWave:
    """The paper's wave: ∂E/∂n ∝ sin ωt for one period, which sends in (1 − cos ωt)/2."""
    phase = np.linspace(0, 2 * np.pi, 129)
    return PlaneWave(name, phase / omega * scene.time_unit_ns, (1 - np.cos(phase)) / 2)


def face_positions(source: PlaneWave, scene: Scene, settings: Settings) -> np.ndarray:
    """(face, row, column, axis) in mm: the receivers that the settings ask for."""
    spacing = settings.receiver_spacing_mm or settings.sampling_mm
    ranges = []
    for lower, upper in scene.domain_mm.T:
        count = int((upper - lower) / spacing + 1e-6) + 1
        ranges.append((lower + upper) / 2 + spacing * (np.arange(count) - (count - 1) / 2))
    lit = source.lit_side
    sides = {"transmitted": [1 - lit], "lit": [lit], "both": [1 - lit, lit]}[settings.receivers]
    ranges[source.axis] = scene.domain_mm[sides, source.axis]
    positions = lattice_points(ranges).reshape(*map(len, ranges), 3)
    return np.moveaxis(positions, source.axis, 0)


def lattice_points(ranges: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)
