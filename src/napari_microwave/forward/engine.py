"""What the adaptive loop is handed: the data, and their misfit, wherever that is computed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.solver import Solver
from napari_microwave.forward.fits import Fit
from napari_microwave.forward.residuals import Tallies
from napari_microwave.model.materials import Materials
from napari_microwave.model.mesh.mesh import Mesh


class AnyStage(Protocol):
    """One minimisation: a mesh, and a band of the data."""

    @property
    def discretisation(self) -> Discretisation: ...
    @property
    def solved_on(self) -> Discretisation:
        """The same, or the coarser one that stands in for it."""

    @property
    def materials(self) -> Materials: ...
    @property
    def width(self) -> float:
        """Of the smoothing in time that leaves this band."""

    @property
    def identity(self) -> tuple[object, ...]:
        """All that decides a fit, but for the mesh and the model."""


class Part(Protocol):
    """The solves of one source. It is sent to where they run, and stays there."""

    def fit(self, stage: Any, solver: Solver, model: np.ndarray, with_traces: bool) -> Any: ...


Solve = Callable[[Any, np.ndarray], list[Any]]
"""The outcomes of all parts, in their order, for a stage and a model (ε | σ, node)."""


class Needs(NamedTuple):
    shared: float  # bytes for the data
    lane: float  # bytes for each solve that runs, but for its solver
    stride: int  # steps between the wavefields that the solver keeps; 0 for none


class Linearised(NamedTuple):
    """The misfit with its fields frozen at one model. Arrays are (ε | σ, node)."""

    function: Callable[[np.ndarray], tuple[float, np.ndarray]]  # its value and gradient
    curvature: Callable[[], np.ndarray]  # about the diagonal of its Hessian


class Observations(Protocol):
    """One kind of data: time traces, or a scan between antennas."""

    materials: Materials
    duration: float
    noise_is_known: bool  # if not, the residual stands in for it

    @property
    def parts(self) -> Sequence[Part]: ...
    def free(self, mesh: Mesh) -> np.ndarray:
        """(node,): where the medium may differ from the liquid."""

    def first_stages(self, discretisation: Discretisation) -> Sequence[AnyStage]: ...
    def refined_stage(
        self, discretisation: Discretisation, model: np.ndarray, former: Any
    ) -> AnyStage: ...
    def spread(self, stage: Any) -> float:
        """The standard deviation of the misfit of pure noise, over its mean."""

    def needs(self, stage: Any) -> Needs: ...
    def fit(self, stage: Any, model: np.ndarray, solve: Solve) -> Fit: ...
    def linearised(self, stage: Any, model: np.ndarray, solve: Solve) -> Linearised: ...
    def tallies(self, stage: Any, model: np.ndarray, solve: Solve) -> Tallies: ...


def discretised(mesh: Mesh, data: Observations) -> Discretisation:
    # The small tolerance keeps the time step of data that were simulated with these settings.
    lowest = data.materials.lowest_permittivity * (1 + 1e-9)
    return Discretisation.stable(mesh, data.duration, lowest)


class Views:
    """The misfit of all sources. A subclass says where they are solved."""

    def __init__(self, observations: Observations) -> None:
        self.observations = observations

    def solve(self, stage: AnyStage, model: np.ndarray) -> list[Any]:
        raise NotImplementedError

    def fit(self, stage: AnyStage, model: np.ndarray) -> Fit:
        return self.observations.fit(stage, model, self.solve)

    def step(
        self, stage: AnyStage, model: np.ndarray, towards: Callable[[Linearised], np.ndarray]
    ) -> np.ndarray:
        """The model, float32, that `towards` makes of the misfit linearised at `model`."""
        return towards(self.observations.linearised(stage, model, self.solve))

    def close(self) -> None:
        pass


class Lane:
    """Solves one part after another, and keeps one solver for the current mesh."""

    def __init__(self, threads: int, cancelled: Callable[[], bool] = lambda: False) -> None:
        self._threads, self._cancelled = threads, cancelled
        self._solver: Solver | None = None

    def fit(self, part: Part, stage: AnyStage, model: np.ndarray, with_traces: bool) -> Any:
        if self._solver is None or self._solver.discretisation is not stage.discretisation:
            self._solver = None  # frees the old tape first
            liquid = stage.materials.liquid
            self._solver = Solver(stage.discretisation, self._threads, self._cancelled, liquid)
        return part.fit(stage, self._solver, model, with_traces)
