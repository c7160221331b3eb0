"""The forward operator, from the unknowns to the data, and the tests of its derivatives.

    Simulation ──▶ Stage ──▶ Linearisation

An `Engine` holds one kind of data with its solver, and plans the stages. A `Stage` compares models
with one band of those data, on one mesh. `Simulation` adds what is sought and what is given, and is
what scripts get. A *model* is (ε | σ, node), with ε over the liquid's and σ in scaled units.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from napari_microwave.errors import InputError
from napari_microwave.model.maps import CONDUCTIVITY_SCALE, MaterialMap, NodalMap
from napari_microwave.model.medium import Medium, Prior, conductivity_to_nodes, on_voxels, to_nodes
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.residuals import Fit, Residuals
from napari_microwave.solvers.executor import Executor, Footprint
from napari_microwave.survey.imaged_nodes import image_volumes, within_outline
from napari_microwave.survey.scan import Measurements

_STEPS = 0.5 ** np.arange(4)  # of the Taylor test
# The solvers work in float32, and the difference has an error of second order.
_MOST_DOT_ERROR, _MOST_DIFFERENCE_ERROR = 1e-3, 0.05


class Linearisation(Protocol):
    """The data of one model, flat and real, and their Jacobian J by that model."""

    def predicted(self) -> np.ndarray:
        """(datum,): the data, in the order of `Stage.data`."""

    def times(self, change: np.ndarray, /) -> np.ndarray:
        """(datum,): J times a change (ε | σ, node) of the model."""

    def transposed_times(self, data: np.ndarray, /) -> np.ndarray:
        """(ε | σ, node): Jᵀ times data (datum,)."""


class Stage(Protocol):
    """One band of the data on one mesh: the problem of one minimisation."""

    mesh: Mesh
    width: float  # the shortest scaled time that it resolves: 1/ω, or the width of its smoothing
    shots: int  # the solves that can run side by side
    footprint: Footprint
    seconds: float  # about how long `fit` takes on one core

    @property
    def misfit_sd(self) -> float:
        """The standard deviation of the misfit of pure noise, over its mean."""

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """The calibrated data and their standard deviations, flat and real."""

    def linearised(self, model: np.ndarray) -> Linearisation:
        """The data of a model, with their Jacobian."""

    def fit(self, model: np.ndarray) -> Fit:
        """A model's misfit, with its gradient."""

    def residuals(self, model: np.ndarray) -> Residuals:
        """What a model leaves of the data, for the verdict."""


class Snapshot(NamedTuple):
    """A picture of a wave at one time."""

    time_ns: float
    strength: np.ndarray  # (x, y, z): |E|
    box_mm: np.ndarray  # (first | last sample, axis), in the frame of the medium's scene


class Engine(Protocol):
    """One kind of data with its solver. It plans the stages, and simulates such data."""

    scene: Scene
    materials: MaterialMap
    executor: Executor
    noise_is_known: bool  # if not, the residual stands in for it

    def free(self, mesh: Mesh, /) -> np.ndarray:
        """Marks the nodes of a mesh at which the model may differ from the `background`."""

    def background(self, mesh: Mesh) -> np.ndarray:
        """The model without the object: the liquid, and a scanner's patient as drawn."""

    def first_stages(self) -> Sequence[Stage]:
        """The stages on the unrefined mesh, from the lowest band to the whole."""

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: Any) -> Stage:
        """The stage on a refined mesh, for a model on that mesh."""

    def transferred(self, model: np.ndarray, mesh: Mesh, finer: Mesh) -> np.ndarray:
        """The model on a finer mesh that gives most nearly the same data."""

    def synthetic(self, medium: Medium, progress: Callable[[float], None]) -> Measurements:
        """What this survey records of a medium, on a mesh that no stage can have."""

    def synthetic_seconds(self, last: Any) -> float:
        """About how long that takes on one core, judged by a run's last stage."""

    def snapshots(self, medium: Medium | None, count: int, source: int = 0) -> Iterator[Snapshot]:
        """One source's wave on its way through a medium, or through the empty scanner."""


class Simulation:
    """A stage with its unknowns. At first it has the unrefined mesh, and the whole band.

    The unknowns m are flat: ε over the liquid's at each free node, and then σ unless it is known.
    """

    def __init__(self, engine: Engine, prior: Prior) -> None:
        self.engine, self._prior = engine, prior
        self.scene, self.materials = engine.scene, engine.materials

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.engine.executor.close()

    # What a script uses; docs/api.md describes it.

    @property
    def start(self) -> np.ndarray:
        """The unknowns of the liquid with a scanner's patient, or of the user's start image."""
        return self.map.inverse(self.start_model)

    @property
    def bounds(self) -> tuple[np.ndarray, ...]:
        """The lowest and the highest unknowns. The solver is stable only between them."""
        return tuple(map(self.map.inverse, self.materials.model_bounds))

    @cached_property
    def observed(self) -> np.ndarray:
        """The calibrated data, flat and real."""
        return self.stage.data()[0]

    @cached_property
    def std(self) -> np.ndarray:
        """The standard deviation of each datum, from noise, drift and the model's error."""
        return self.stage.data()[1]

    def predict(self, m: np.ndarray) -> np.ndarray:
        """The data that the unknowns would give. It costs one solve for each source."""
        return self.stage.linearised(self.model(m)).predicted()

    def jacobian(self, m: np.ndarray) -> LinearOperator:
        """The derivative (datum, unknown) of `predict` at m."""
        model, scale = self.model(m), self.map.scale
        at = self.stage.linearised(model)
        return LinearOperator(
            (len(self.observed), len(m)),
            matvec=lambda v: at.times(self.map.placed(scale * v.reshape(scale.shape))),
            rmatvec=lambda w: self.map.transposed_times(model, at.transposed_times(w.ravel())),
            dtype=float,
        )

    def permittivity(self, m: np.ndarray) -> np.ndarray:
        """The image of ε on the voxels, relative to vacuum."""
        nodal = self.materials.as_reported(self.model(m))[0]
        return image_volumes(self.scene, self.mesh, nodal, 0)

    def conductivity(self, m: np.ndarray) -> np.ndarray:
        """The image of σ on the voxels, in S/m."""
        nodal = self.materials.as_reported(self.model(m))[1]
        return image_volumes(self.scene, self.mesh, nodal, 1)

    def unknowns(
        self, permittivity: ArrayLike, conductivity: ArrayLike | None = None
    ) -> np.ndarray:
        """The unknowns m of an image: ε relative to vacuum and σ in S/m, as arrays on the voxels.

        Each node takes the mean round it, within the bounds. Without a σ, that of `start` is kept.
        """
        scene = self.scene
        loss = scene.background_conductivity if conductivity is None else conductivity
        image = Medium(scene, on_voxels(scene, permittivity, "ε"), on_voxels(scene, loss, "σ"))
        model = self.materials.model_of(*image.on(self.mesh))
        if conductivity is None:
            model[1] = self.start_model[1]
        return self.map.inverse(model.clip(*self.materials.model_bounds))

    @property
    def points_mm(self) -> np.ndarray:
        """The places (free node, axis), in the frame that the affine of the voxels maps to."""
        return self.scene.to_world(self.scene.nodes_mm(self.mesh)[self.free])

    @property
    def volumes(self) -> np.ndarray:
        """Each free node's share of the imaged volume."""
        return self.mesh.mass[self.free] / self.mesh.mass[self.free].sum()

    @cached_property
    def differences(self) -> sparse.csr_array:
        """(edge, unknown): the steps of ε, and then of σ, between neighbouring free nodes."""
        ends = np.hstack([edges[2:] for edges in self.mesh.axis_edges()])
        tails, heads = ends[:, self.free[ends].all(axis=0)]
        nodes = sparse.eye_array(self.mesh.size, format="csr")[:, self.free]
        return sparse.block_diag([nodes[heads] - nodes[tails]] * len(self.map.scale), "csr")

    # What the adaptive loop uses.

    @cached_property
    def first_stages(self) -> list[Stage]:
        return list(self.engine.first_stages())

    @cached_property
    def stage(self) -> Stage:
        return self.first_stages[-1]

    @cached_property
    def mesh(self) -> Mesh:
        return self.stage.mesh

    @cached_property
    def free(self) -> np.ndarray:
        """Marks the nodes that are sought: those that the data reach, within a user's outline."""
        free = self.engine.free(self.mesh)
        if self._prior.outline is not None:
            marked = to_nodes(self.scene, self._prior.outline, self.mesh) > 0
            patient = ~np.isclose(self.background, self.materials.empty(1), 1e-3).all(axis=0)
            free = free & within_outline(self.scene.nodes_mm(self.mesh), marked, patient)
        return free

    @cached_property
    def background(self) -> np.ndarray:
        return self.engine.background(self.mesh)

    @cached_property
    def start_model(self) -> np.ndarray:
        """The background, with a user's start image added."""
        model, scene = self.background.copy(), self.scene
        if self._prior.start is not None:
            given = 1 + to_nodes(scene, self._prior.start / scene.background - 1, self.mesh)
            given = self.materials.model_of(given, model[1])[0]
            model += [given, self.materials.usual_conductivity(given)[0]] - self.materials.empty(1)
            model = model.clip(np.array([[self.materials.bounds[0]], [0]]))
        return self.constrained(model)

    def at(self, stage: Stage, model: np.ndarray) -> "Simulation":
        """Another stage, which starts from a model on its mesh."""
        other = Simulation(self.engine, self._prior)
        other.stage, other.start_model = stage, model
        if stage.mesh is self.mesh:
            other.free, other.background = self.free, self.background
        else:
            other.start_model = other.constrained(model)
        return other

    def refined(self, mesh: Mesh, model: np.ndarray) -> "Simulation":
        """The stage on a finer mesh, which starts from a model on this one."""
        model = self.engine.transferred(model, self.mesh, mesh)
        return self.at(self.engine.refined_stage(mesh, model, self.stage), model)

    def from_earlier(self) -> "Simulation | None":
        """The whole band on the mesh of an earlier image, if the prior has one on this lattice."""
        if self._prior.earlier is None or self._prior.earlier[0].grid != self.mesh.grid:
            return None
        mesh, model = self._prior.earlier[0], self.materials.model_of(*self._prior.earlier[1])
        if not mesh.depth:
            return self.at(self.stage, self.constrained(model))
        return self.at(self.engine.refined_stage(mesh, model, self.stage), model)

    @cached_property
    def map(self) -> NodalMap:
        """The map from the unknowns m to a model."""
        scale = np.outer([1, CONDUCTIVITY_SCALE], np.ones(self.free.sum()))
        return NodalMap(self.start_model, self.free, scale[self.materials.unknown_rows])

    def model(self, m: np.ndarray) -> np.ndarray:
        """The model (ε | σ, node) of a script's unknowns."""
        count = self.map.scale.size
        if np.shape(m) != (count,) or np.iscomplexobj(m) or not np.isfinite(m).all():
            raise InputError(
                f"The unknowns must be {count} finite real numbers in a flat array, like "
                f"`simulation.start`. These have the shape {np.shape(m)}."
            )
        return self.map(np.asarray(m)).astype(np.float32)

    def constrained(self, model: np.ndarray) -> np.ndarray:
        """A model in float32, with the background at fixed nodes, and with σ if that is known."""
        model = np.where(self.free, model, self.background).astype(np.float32)
        if self._prior.conductivity is not None:
            model[1] = conductivity_to_nodes(self.scene, self._prior.conductivity, self.mesh)
        return model


@dataclass(frozen=True)
class DerivativeCheck:
    """The outcome of the dot test and the Taylor test."""

    dot_error: float  # between w·(J v) and v·(Jᵀ w), relative; for a term, J is its Hessian
    difference_error: float  # between the derivative and a central difference, relative
    order: float  # at which the Taylor remainder falls: 2 if the derivative is exact, else 1

    @property
    def passed(self) -> bool:
        return self.dot_error < _MOST_DOT_ERROR and self.difference_error < _MOST_DIFFERENCE_ERROR


def check_derivatives(
    term: Any, m: np.ndarray, direction: np.ndarray | None = None, *, seed: int = 0
) -> DerivativeCheck:
    """Compares the derivatives of a simulation or a regulariser with finite differences at m.

    A simulation has `predict` and `jacobian`. A regulariser has `value` and `gradient`, and may
    have `hessian_product`. The longest step is `direction`, which by default raises each unknown by
    a random amount of up to 0.02.
    """
    rng, m = np.random.default_rng(seed), np.asarray(m, float)
    v = 0.02 * rng.random(len(m)) if direction is None else np.asarray(direction, float)
    dot_error, errors, orders = 0.0, [], []
    if hasattr(term, "jacobian"):
        jacobian = term.jacobian(m)
        slope = jacobian @ v
        # Against a random w alone the products nearly cancel, and rounding would decide.
        w = slope * (1 + rng.standard_normal(len(slope)))
        pairs, dot_error = [(term.predict, slope)], _apart(w @ slope, v @ jacobian.rmatvec(w))
    elif hasattr(term, "value") and hasattr(term, "gradient"):
        gradient = term.gradient(m)
        pairs = [(term.value, gradient @ v)]
        # Along a step of one sign, a gradient with its values in the wrong places would pass.
        mixed = v * rng.choice([-1, 1], len(v))
        usual = float(norm(gradient * mixed))  # the slope itself may cancel by chance
        errors.append(_difference_error(term.value, m, mixed, gradient @ mixed, usual))
        if hasattr(term, "hessian_product"):
            w = v * (1 + rng.standard_normal(len(v)))
            pairs.append((term.gradient, term.hessian_product(m, v)))
            dot_error = _apart(w @ pairs[1][1], v @ term.hessian_product(m, w))
    else:
        raise InputError("Give a `Simulation`, or a term with `value(m)` and `gradient(m)`.")
    for function, slope in pairs:
        errors.append(_difference_error(function, m, v, slope))
        here = function(m)
        left = [norm(function(m + h * v) - here - h * slope) for h in _STEPS]
        # A linear function leaves only rounding, which has no order.
        is_linear = np.max(left) <= 1e-9 * norm(slope)
        orders.append(2.0 if is_linear else np.polyfit(np.log(_STEPS), np.log(left), 1)[0])
    return DerivativeCheck(dot_error, float(np.max(errors)), float(np.min(orders)))


def _difference_error(
    function: Any, m: np.ndarray, v: np.ndarray, slope: Any, least: float = 0.0
) -> float:
    """How far a slope along v is from the central difference, relative to its size."""
    step = _STEPS[-1]
    behind, here, ahead = (function(m + h * v) for h in (-step, 0, step))
    # At a minimum there is no slope to compare with, but there is a curvature.
    curved = float(norm(ahead - 2 * here + behind)) / step
    return _apart((ahead - behind) / (2 * step), slope, max(least, curved))


def _apart(first: Any, second: Any, least: float = 0.0) -> float:
    size = np.max([norm(first), norm(second), least])
    return float(norm(first - second) / size) if size else 0.0
