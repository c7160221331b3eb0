"""What the engines are told. Each field is the setting of that name."""

from dataclasses import dataclass

from napari_microwave.survey.coverage import FieldOfView


@dataclass(frozen=True)
class Computer:
    """Where the solves run, and what they may use. None stands for all that is free."""

    threads: int | None = None
    memory_gb: float | None = None
    scheduler: str | None = None


@dataclass(frozen=True)
class WaveOptions:
    """How time traces of plane waves are solved and fitted."""

    sampling_mm: float
    absorbing_cells: int
    calibrate: bool
    cutoff: float
    continuation: bool
    widest_smoothing: float
    coarse_stages: bool
    refined_narrowing: float | None  # None where the mesh is never refined


@dataclass(frozen=True)
class ScanOptions:
    """How a scan between antennas is solved and fitted."""

    sampling_mm: float
    band_ghz: tuple[float, float] | None
    ports_off: tuple[int, ...]
    duration: float | None
    continuation: bool
    field_of_view: FieldOfView


@dataclass(frozen=True)
class Recording:
    """How simulated data are made."""

    noise: float
    seed: int
    finer_simulation: bool
    deepest_level: int  # that the inversion can reach
