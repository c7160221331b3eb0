"""A phantom with its dielectric values, in a scene."""

from dataclasses import dataclass, replace

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.materials import TISSUE_TAU_PS
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.resampling import conductivity_to_nodes, resampled, to_nodes
from napari_microwave.model.scene import Scene


def tissue_tau_ps(scene: Scene) -> float:
    """A phantom's tissue shares a dispersive liquid's τ, unless it lies in a scanner."""
    shared = scene.background_relaxation if scene.scanner is None else None
    return shared[1] if shared else TISSUE_TAU_PS


@dataclass(frozen=True, eq=False)
class Medium:
    """The truth. The volumes are float32 on `scene.voxels`, and unweighted."""

    scene: Scene
    permittivity: np.ndarray  # relative to vacuum
    conductivity: np.ndarray  # S/m
    relaxation: np.ndarray | None = None  # Δε at `tissue_tau_ps`, where tissue has curves
    notes: tuple[str, ...] = ()  # for the user: what placing it in a scanner did to it

    def on(self, mesh: Mesh, scene: Scene | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Scaled ε and σ as nodal functions, on a mesh of `scene` or else of its own."""
        scene = scene or self.scene
        contrast = to_nodes(scene, self.permittivity / np.float32(scene.background) - 1, mesh)
        return 1 + contrast, conductivity_to_nodes(scene, self.conductivity, mesh)

    def for_solver(self, mesh: Mesh, materials: MaterialMap) -> np.ndarray:
        """Like `Materials.medium`."""
        scene, pole = self.scene, None
        if self.relaxation is not None:
            liquid = materials.debye.pole
            pole = to_nodes(scene, self.relaxation / scene.background - liquid, mesh) + liquid
            pole = pole[None]
        return materials.fitted(*self.on(mesh), pole)

    def resampled_to(self, scene: Scene) -> "Medium":
        """ε and σ on the voxels of an image, with the liquid where this medium has no voxels."""
        own, wanted = self.scene.voxels, scene.voxels
        if own == wanted:
            return self
        if own.is_2d and not wanted.is_2d:
            raise InputError("The truth is one slice, but the image is 3D. Give the whole volume.")
        permittivity = resampled(self.permittivity, own, wanted, np.nan)
        if np.isnan(permittivity).all():
            raise InputError(
                "The truth lies outside the image. Give it in the image's own frame, in mm."
            )
        liquid, loss = self.scene.background, self.scene.background_conductivity
        return Medium(
            replace(scene, background=liquid, background_conductivity=loss),
            np.nan_to_num(permittivity, nan=liquid),
            resampled(self.conductivity, own, wanted, loss),
        )

    @property
    def occupied(self) -> np.ndarray:
        """Marks the voxels that differ from the liquid."""
        scene = self.scene
        same = np.isclose(self.permittivity, scene.background)
        return ~(same & np.isclose(self.conductivity, scene.background_conductivity))
