"""A phantom with its dielectric values, in a scene."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_microwave.errors import InputError
from napari_microwave.model.materials import Materials
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.phantoms.dielectrics import RELAXATION_PS
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.resampling import resampled, to_nodes
from napari_microwave.model.scene import Scene
from napari_microwave.settings import SettingError, Settings
from napari_microwave.survey.plane_waves import AXES


@dataclass(frozen=True, eq=False)
class Medium:
    """The truth. The volumes are float32 on `scene.voxels`, and unweighted."""

    scene: Scene
    permittivity: np.ndarray  # relative to vacuum
    conductivity: np.ndarray  # S/m
    relaxation: np.ndarray | None = None  # Δε of the scene's Debye pole, where tissue has curves

    def on(self, mesh: Mesh, scene: Scene | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Scaled ε and σ as nodal functions, on a mesh of `scene` or else of its own."""
        scene = scene or self.scene
        contrast = to_nodes(scene, self.permittivity / np.float32(scene.background) - 1, mesh)
        liquid = np.float32(scene.background_conductivity)
        conductivity = to_nodes(scene, self.conductivity - liquid, mesh) + liquid
        return 1 + contrast, conductivity / scene.conductivity_unit

    def for_solver(
        self, mesh: Mesh, materials: Materials, scene: Scene | None = None
    ) -> tuple[np.ndarray, ...]:
        """What `Solver.set_medium` takes."""
        scene, pole = scene or self.scene, None
        if self.relaxation is not None:
            liquid = materials.liquid.pole
            pole = to_nodes(scene, self.relaxation / scene.background - liquid, mesh) + liquid
        return materials.fitted(*self.on(mesh, scene), pole)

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


def place(phantom: Phantom, settings: Settings) -> Medium:
    """Inserts the tumour that the settings ask for, and gives every tissue its values.

    For a ring it takes one slice.
    """
    if settings.tumour_diameter_mm:
        middle = np.subtract(phantom.grid.shape, 1) * phantom.grid.spacing_mm / 2
        phantom = phantom.with_tumour(
            settings.tumour_centre_mm or middle.tolist(),
            settings.tumour_diameter_mm,
            frequency_ghz=settings.frequency_ghz,
        )
    if settings.sources == "ring":
        phantom = phantom.slice(AXES.index(settings.slice_axis), settings.slice_index)
    elif phantom.grid.shape[2] == 1:
        raise SettingError("sources", "a 2D phantom is imaged in a ring. Use the preset `ring`.")
    scene = Scene.around(phantom.grid, settings)
    liquid = scene.background, scene.background_conductivity
    values = phantom.properties(
        background=liquid[0],
        background_conductivity=liquid[1],
        frequency_ghz=settings.frequency_ghz,
        table=settings.tissue_table,
    )
    if phantom.tissues is None and settings.sources != "plane_waves":
        outside = _surroundings(*values)
        values = (
            np.where(outside, np.float32(liquid[0]), values[0]),
            np.where(outside, np.float32(liquid[1]), values[1]),
        )
    medium = Medium(scene, *values)
    if settings.dispersion == "none":
        return medium
    step, tau_ps = scene.background_relaxation or (0.0, RELAXATION_PS)
    relaxation = phantom.relaxation(
        frequency_ghz=settings.frequency_ghz,
        band_ghz=settings.simulated_band_ghz,
        tau_ps=tau_ps,
        table=settings.tissue_table,
    )
    if relaxation is None:
        return medium
    return replace(medium, relaxation=np.where(medium.occupied, relaxation, np.float32(step)))


def _surroundings(permittivity: np.ndarray, conductivity: np.ndarray) -> np.ndarray:
    """Marks what a phantom of values was saved in, so that an array's own liquid can replace it.

    Those are the voxels that join a corner of the array and have the values of most corners.
    """
    corners = np.ix_(*[[0, -1]] * 3)
    pairs = np.stack([permittivity[corners].ravel(), conductivity[corners].ravel()], axis=1)
    found, counts = np.unique(pairs, axis=0, return_counts=True)
    usual = found[counts.argmax()]
    parts = ndimage.label((permittivity == usual[0]) & (conductivity == usual[1]))[0]
    return np.isin(parts, parts[corners][parts[corners] > 0])
