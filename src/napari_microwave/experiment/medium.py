"""A phantom with its dielectric values, in a scene."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.experiment.resampling import to_nodes
from napari_microwave.experiment.scene import Scene
from napari_microwave.mesh.mesh import Mesh
from napari_microwave.phantoms.phantom import Phantom
from napari_microwave.settings import Settings


@dataclass(frozen=True, eq=False)
class Medium:
    """The truth. Both volumes are float32 on `scene.voxels`, and unweighted."""

    scene: Scene
    permittivity: np.ndarray  # relative to vacuum
    conductivity: np.ndarray  # S/m

    def on(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """Scaled ε and σ as nodal functions."""
        scene = self.scene
        contrast = to_nodes(scene, self.permittivity / np.float32(scene.background) - 1, mesh)
        return 1 + contrast, to_nodes(scene, self.conductivity, mesh) / scene.conductivity_unit


def place(phantom: Phantom, settings: Settings) -> Medium:
    """Inserts the tumour that the settings ask for, and gives every tissue its values."""
    if settings.tumour_diameter_mm:
        middle = np.subtract(phantom.grid.shape, 1) * phantom.grid.spacing_mm / 2
        phantom = phantom.with_tumour(
            settings.tumour_centre_mm or middle.tolist(),
            settings.tumour_diameter_mm,
            frequency_ghz=settings.frequency_ghz,
        )
    values = phantom.properties(
        background=settings.background_permittivity,
        frequency_ghz=settings.frequency_ghz,
        table=settings.tissue_table,
    )
    return Medium(Scene.around(phantom.grid, settings), *values)
