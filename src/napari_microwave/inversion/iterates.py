"""What a reconstruction yields, and what is kept of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from napari_microwave.forward.fits import Traces
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.resampling import to_voxels
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Spectra


@dataclass(frozen=True)
class Verdict:
    """Whether an image accounts for its data, and why not."""

    explained: bool
    warnings: tuple[str, ...] = ()  # sentences; the reasons against `explained` come first
    evidence: dict[str, float] = field(default_factory=dict)  # the figures that decided it


@dataclass(frozen=True, eq=False)
class Iterate:
    """An immutable snapshot. Each stage begins with one of its start values, at iteration 0."""

    scene: Scene
    mesh: Mesh
    nodal_permittivity: np.ndarray  # (node,), over the background's
    nodal_conductivity: np.ndarray | None  # (node,), scaled; None where σ was known
    level: int  # refinements so far
    stage: int
    iteration: int  # within the stage
    smoothing_ns: float  # the width of the Gaussian in time
    misfit: float
    noise_floor: float  # the misfit that the noise alone is expected to give
    gradient_norm: float
    seconds: float  # since the reconstruction began
    progress: float  # 0 to 1: an estimate of the work done
    stage_ended: str = ""  # why, on a stage's last iterate
    stopped: str = ""  # why, on the last iterate of a complete run
    traces: Traces | None = None  # of the first view
    spectra: Spectra | None = None  # of a scan, in place of `traces`
    nodal_gradient: np.ndarray | None = None  # (node,): g, where Algorithm 5 refines by it
    verdict: Verdict | None = None  # on the last iterate of a complete run

    def permittivity(self) -> np.ndarray:
        """Relative to vacuum, on the phantom's voxels."""
        contrast = to_voxels(self.scene, self.nodal_permittivity - 1, self.mesh)
        return np.float32(self.scene.background) * (1 + contrast)

    def conductivity(self) -> np.ndarray | None:
        """S/m on the phantom's voxels, if it was reconstructed."""
        if self.nodal_conductivity is None:
            return None
        liquid = np.float32(self.scene.background_conductivity)
        values = self.nodal_conductivity * self.scene.conductivity_unit - liquid
        return np.maximum(to_voxels(self.scene, values, self.mesh) + liquid, 0)

    @property
    def residual_over_noise(self) -> float | None:
        """1 where the model explains all but the noise. None for noise-free data."""
        return float(np.sqrt(self.misfit / self.noise_floor)) if self.noise_floor else None


@dataclass(frozen=True, eq=False)
class Result:
    """The iterates of one run, complete or not. Only the last one keeps its traces."""

    settings: Settings
    iterates: tuple[Iterate, ...] = ()
    notes: tuple[str, ...] = ()  # warnings on the input and the settings

    @classmethod
    def collect(cls, iterates: Iterable[Iterate], settings: Settings) -> "Result":
        result = cls(settings)
        for iterate in iterates:
            result = result.extended(iterate)
        return result

    def extended(self, iterate: Iterate) -> "Result":
        former = [replace(last, traces=None, spectra=None) for last in self.iterates[-1:]]
        return replace(self, iterates=(*self.iterates[:-1], *former, iterate))

    @property
    def final(self) -> Iterate:
        return self.iterates[-1]

    @property
    def explained(self) -> bool | None:
        """Whether the image accounts for the data. None for a run that was never judged."""
        verdict = self.final.verdict if self.iterates else None
        return None if verdict is None else verdict.explained

    @property
    def warnings(self) -> list[str]:
        """Sentences for the user. Those that say why the data are not explained come first."""
        verdict = self.final.verdict if self.iterates else None
        return list(dict.fromkeys([*(verdict.warnings if verdict else ()), *self.notes]))
