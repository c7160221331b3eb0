"""The forward operator: from the unknowns to the data, for any kind of data."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from napari_microwave.errors import InputError
from napari_microwave.model.maps import CONDUCTIVITY_SCALE, NodalMap
from napari_microwave.model.medium import Medium, Prior, conductivity_to_nodes, on_voxels, to_nodes
from napari_microwave.model.mesh import Mesh
from napari_microwave.simulation.engine import Engine, Linearised, Stage
from napari_microwave.simulation.fits import Fit
from napari_microwave.simulation.residuals import Residuals
from napari_microwave.solvers.options import Recording
from napari_microwave.survey.imaged_nodes import image_volumes, within_outline
from napari_microwave.survey.scan import Measurements


class Simulation:
    """One mesh and one band of the data: at first the unrefined mesh, and the whole band.

    The unknowns m are flat: ε over the liquid's at each free node, and then σ unless it is known.
    A model is (ε | σ, node), and covers the fixed nodes too.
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
        return self.map.inverse(self.start_model)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = map(self.map.inverse, self.materials.model_bounds)
        return lower, upper

    @property
    def observed(self) -> np.ndarray:
        return self._data[0]

    @property
    def std(self) -> np.ndarray:
        return self._data[1]

    def predict(self, m: np.ndarray) -> np.ndarray:
        return self.engine.predict(self.stage, self.model(m))

    def jacobian(self, m: np.ndarray) -> LinearOperator:
        model, scale = self.model(m), self.map.scale
        times, transposed = self.engine.jacobian(self.stage, model)
        return LinearOperator(
            (len(self.observed), len(m)),
            matvec=lambda v: times(self.map.placed(scale * v.reshape(scale.shape))),
            rmatvec=lambda w: self.map.transposed_times(model, transposed(w.ravel())),
            dtype=float,
        )

    def permittivity(self, m: np.ndarray) -> np.ndarray:
        nodal = self.materials.as_reported(self.model(m))[0]
        return image_volumes(self.scene, self.mesh, nodal, 0)

    def conductivity(self, m: np.ndarray) -> np.ndarray:
        nodal = self.materials.as_reported(self.model(m))[1]
        return image_volumes(self.scene, self.mesh, nodal, 1)

    def unknowns(
        self, permittivity: ArrayLike, conductivity: ArrayLike | None = None
    ) -> np.ndarray:
        """The unknowns m of an image: ε relative to vacuum and σ in S/m, as arrays on the voxels.

        Each node takes the mean round it, within the bounds. Without a σ, that of `start` is kept.
        """
        loss = self.scene.background_conductivity if conductivity is None else conductivity
        scene = self.scene
        image = Medium(scene, on_voxels(scene, permittivity, "ε"), on_voxels(scene, loss, "σ"))
        model = self.materials.model_of(*image.on(self.mesh))
        if conductivity is None:
            model[1] = self.start_model[1]
        return self.map.inverse(model.clip(*self.materials.model_bounds))

    @property
    def points_mm(self) -> np.ndarray:
        """(free node, axis), in the frame that the affine of the voxels maps to."""
        return self.scene.to_world(self.scene.nodes_mm(self.mesh)[self.free])

    @property
    def volumes(self) -> np.ndarray:
        """(free node,): each one's share of the imaged volume."""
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

    @property
    def mesh(self) -> Mesh:
        return self.stage.mesh

    @property
    def spread(self) -> float:
        return self.engine.spread(self.stage)

    @cached_property
    def free(self) -> np.ndarray:
        """(node,) bool."""
        free = self.engine.free(self.mesh)
        if self._prior.outline is not None:
            marked = to_nodes(self.scene, self._prior.outline, self.mesh) > 0
            patient = ~np.isclose(self.background, self.materials.empty(1), 1e-3).all(axis=0)
            free = free & within_outline(self.scene.nodes_mm(self.mesh), marked, patient)
        return free

    @cached_property
    def background(self) -> np.ndarray:
        """The model without the object: the liquid, and a scanner's patient as drawn."""
        return self.engine.background(self.mesh)

    @cached_property
    def start_model(self) -> np.ndarray:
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

    def fit(self, model: np.ndarray) -> Fit:
        """The misfit, with its gradient from the same solves."""
        return self.engine.fit(self.stage, model)

    def linearised(self, model: np.ndarray) -> Linearised:
        return self.engine.linearised(self.stage, model)

    def residuals(self, model: np.ndarray) -> Residuals:
        return self.engine.residuals(self.stage, model)

    def synthetic(
        self, medium: Medium, recording: Recording, progress: Callable[[float], None]
    ) -> Measurements:
        """What this survey records of a medium, on a mesh that no stage can have."""
        return self.engine.synthetic(medium, recording, progress)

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

    @cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        return self.engine.data(self.stage)

    def constrained(self, model: np.ndarray) -> np.ndarray:
        """With all that is given put in."""
        model = np.where(self.free, model, self.background).astype(np.float32)
        if self._prior.conductivity is not None:
            model[1] = conductivity_to_nodes(self.scene, self._prior.conductivity, self.mesh)
        return model
