"""What a reconstruction yields: its iterates, and the verdict on the last."""

from dataclasses import dataclass, field

import numpy as np

from napari_microwave.model.medium import to_voxels
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.residuals import Spectra, Traces
from napari_microwave.survey.imaged_nodes import image_volumes

ITERATION_LIMIT = "the iteration limit was reached"


@dataclass(frozen=True)
class Verdict:
    """Whether an image accounts for its data, and why not."""

    explained: bool
    warnings: tuple[str, ...] = ()  # sentences; the reasons against `explained` come first
    evidence: dict[str, float] = field(default_factory=dict)  # the figures that decided it


@dataclass(frozen=True, eq=False)
class Iterate:
    """One image of a reconstruction, with its misfit. Iteration 0 is the start of a stage."""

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

    def __repr__(self) -> str:
        return (
            f"<Iterate {self.iteration} of stage {self.stage}: misfit {self.misfit:.3g} on "
            f"{self.mesh.size:,} nodes>"
        )

    @property
    def ran_out(self) -> bool:
        """Whether its stage ended at the iteration limit, and so had not converged."""
        return self.stage_ended == ITERATION_LIMIT

    @property
    def nodal(self) -> np.ndarray:
        """Both scaled values (ε | σ, node), with a σ of 0 if that was known."""
        loss, permittivity = self.nodal_conductivity, self.nodal_permittivity
        return np.array([permittivity, 0 * permittivity if loss is None else loss])

    def permittivity(self) -> np.ndarray:
        """The image of ε, relative to vacuum, on the scene's voxels."""
        return image_volumes(self.scene, self.mesh, self.nodal_permittivity, 0)

    def conductivity(self) -> np.ndarray | None:
        """The image of σ in S/m on the scene's voxels, or None if σ was known."""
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
