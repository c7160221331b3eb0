"""Earlier forms, until their last users have moved."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Tolerances:
    liquid_tolerance: float
    antenna_tolerance_mm: float


@dataclass(frozen=True)
class RadarOptions:
    background_permittivity: float
    background_conductivity: float
    band_ghz: tuple[float, float] | None
    ports_off: tuple[int, ...]
    beamformer: str
    antenna_delay_ns: float
    permittivity_sweep: tuple[float, float] | None
    radar_step_mm: float | None
    radar_region_mm: tuple[float, ...] | None


class Posterior:
    def __init__(self, image: Any) -> None:
        self._image = image

    def point_spread(self, point_mm: Any) -> Any:
        uncertainty = import_module("napari_microwave.analysis.uncertainty")
        return uncertainty.point_spread_at(self._image, point_mm)


def __getattr__(name: str) -> Any:
    if name != "findings":
        raise AttributeError(name)
    return import_module("napari_microwave.analysis.findings").findings
