"""What `Simulation` asks of a solver with its data. A model is (ε | σ, node), scaled."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.fits import Fit
from napari_microwave.simulation.residuals import Residuals
from napari_microwave.solvers.executor import Executor, Footprint
from napari_microwave.solvers.options import Recording
from napari_microwave.survey.scan import Measurements

Map = Callable[[np.ndarray], np.ndarray]


class Stage(Protocol):
    """One minimisation: a mesh, and a band of the data."""

    @property
    def mesh(self) -> Mesh: ...
    @property
    def footprint(self) -> Footprint: ...
    @property
    def width(self) -> float:
        """Of the smoothing in time that leaves this band."""


class Linearised(NamedTuple):
    """The misfit in the distorted Born approximation about one model."""

    function: Callable[[np.ndarray], tuple[float, np.ndarray]]  # its value and gradient
    curvature: Callable[[], np.ndarray]  # about the diagonal of its Hessian


class Snapshot(NamedTuple):
    time_ns: float
    strength: np.ndarray  # (x, y, z): |E|
    box_mm: np.ndarray  # (first | last sample, axis), in the frame of the medium's scene


class Engine(Protocol):
    scene: Scene
    materials: MaterialMap
    executor: Executor
    noise_is_known: bool  # if not, the residual stands in for it

    @property
    def shots(self) -> Sequence[Any]:
        """One for each solve."""

    def background(self, mesh: Mesh) -> np.ndarray:
        """The model without the object."""

    def free(self, mesh: Mesh) -> np.ndarray:
        """(node,): where the model may differ from that."""

    def first_stages(self) -> Sequence[Stage]:
        """From the lowest band to the whole, on the unrefined mesh."""

    def transferred(self, model: np.ndarray, mesh: Mesh, finer: Mesh) -> np.ndarray:
        """The model on a finer mesh that gives most nearly the same data."""

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: Any) -> Stage: ...
    def spread(self, stage: Any) -> float:
        """The standard deviation of the misfit of pure noise, over its mean."""

    def data(self, stage: Any) -> tuple[np.ndarray, np.ndarray]:
        """The calibrated data and their standard deviations, flat and real."""

    def predict(self, stage: Any, model: np.ndarray) -> np.ndarray: ...
    def jacobian(self, stage: Any, model: np.ndarray) -> tuple[Map, Map]:
        """From a change of the model to that of `predict`, and its transpose."""

    def fit(self, stage: Any, model: np.ndarray) -> Fit: ...
    def linearised(self, stage: Any, model: np.ndarray) -> Linearised: ...
    def residuals(self, stage: Any, model: np.ndarray) -> Residuals: ...
    def fit_seconds(self, stage: Any) -> float:
        """About how long `fit` takes on one core."""

    def synthetic_seconds(self, stages: Sequence[Any]) -> float:
        """The same for `synthetic`, before a run with these stages."""

    def synthetic(
        self, medium: Medium, recording: Recording, progress: Callable[[float], None]
    ) -> Measurements:
        """What this survey records of a medium, on a mesh that no stage can have."""

    def snapshots(self, medium: Medium | None, count: int, source: int = 0) -> Iterator[Snapshot]:
        """One source's wave on its way through a medium, or through the empty scanner."""
