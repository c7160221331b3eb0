"""What a reconstruction yields."""

from dataclasses import dataclass, field

import numpy as np

from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.resampling import (
    to_voxels,
)
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.fits import Traces
from napari_microwave.survey.imaged_nodes import image_volumes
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
    # With the verdict: (ε | σ, node of the unrefined mesh), relative to vacuum and in S/m.
    nodal_sd: np.ndarray | None = None

    def permittivity(self) -> np.ndarray:
        """Relative to vacuum, on the phantom's voxels."""
        return image_volumes(self.scene, self.mesh, self.nodal_permittivity, 0)

    def conductivity(self) -> np.ndarray | None:
        """S/m on the phantom's voxels, if it was reconstructed."""
        if self.nodal_conductivity is None:
            return None
        return image_volumes(self.scene, self.mesh, self.nodal_conductivity, 1)

    def permittivity_sd(self) -> np.ndarray | None:
        """The standard deviation of `permittivity` blurred by 4 mm, if the run is complete."""
        return self._sd(0)

    def conductivity_sd(self) -> np.ndarray | None:
        """The same of `conductivity`, in S/m."""
        return self._sd(1)

    def _sd(self, row: int) -> np.ndarray | None:
        if self.nodal_sd is None or row >= len(self.nodal_sd):
            return None
        return to_voxels(self.scene, self.nodal_sd[row], Mesh(self.mesh.grid))

    @property
    def residual_over_noise(self) -> float | None:
        """1 where the model explains all but the noise. None for noise-free data."""
        return float(np.sqrt(self.misfit / self.noise_floor)) if self.noise_floor else None
