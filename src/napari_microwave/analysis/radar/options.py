"""What a beamformer is told. Each field is the setting of that name."""

from dataclasses import dataclass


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
