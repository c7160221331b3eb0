"""What a run will cost and resolve, before it starts."""

from dataclasses import dataclass
from math import pi, prod, sqrt

import psutil

from ..phantoms.scene import Scene, frequency_ghz
from ..settings import SettingError, Settings
from ..solver.simulation import recording_time

_NODES_A_WAVELENGTH = 4


@dataclass(frozen=True)
class Forecast:
    nodes: int  # of the coarse grid on Ω
    memory_gb: float
    seconds: float
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        time = f"{self.seconds:.0f} s" if self.seconds < 120 else f"{self.seconds / 60:.0f} min"
        return f"{self.nodes:,} nodes, about {self.memory_gb:.1f} GB and {time}"


def forecast(scene: Scene, settings: Settings) -> Forecast:
    """Raises `SettingError` for a run that cannot work, or cannot fit in memory."""
    recording_time(scene, settings)
    nodes = prod(scene.grid(settings.sampling_mm).shape)
    memory = 0.3 + nodes * 5e-6
    allowed = settings.memory_gb or psutil.virtual_memory().available / 1e9
    if memory > allowed:
        raise SettingError("memory_gb", f"the run needs {memory:.1f} GB. Raise `sampling_mm`.")
    return Forecast(nodes, memory, nodes * len(settings.views) * 1e-4, _warnings(scene, settings))


def _warnings(scene: Scene, settings: Settings) -> tuple[str, ...]:
    step = max(scene.grid(settings.sampling_mm).step) / 2**settings.deepest_level
    nodes = 2 * pi / (settings.omega * sqrt(settings.permittivity_max) * step)
    if nodes >= _NODES_A_WAVELENGTH:
        return ()
    resolved = settings.omega * nodes / _NODES_A_WAVELENGTH
    return (
        f"At ω = {settings.omega:g} the finest mesh has {nodes:.1f} nodes a wavelength in the densest "
        f"tissue, where {_NODES_A_WAVELENGTH} are needed. The image comes from the band below "
        f"ω = {resolved:.0f} ({frequency_ghz(resolved, scene.background):.1f} GHz).",
    )
