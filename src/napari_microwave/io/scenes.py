"""The entries that a measurement file and a result share: the scene, the settings and a credit.

A file of ours states the whole scene. One from another program may leave out the imaged region and
the voxels, which then follow from its receivers and from the mesh step.
"""

from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from napari_microwave.errors import InputError
from napari_microwave.io.hdf5 import FileLayout, Layout, optional
from napari_microwave.model.mesh import MIN_MARGIN, OVERLAP
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import UNIT_MM, Scene
from napari_microwave.schema import between, require, wanted, within
from napari_microwave.settings.model import Positive, Settings
from napari_microwave.settings.scanner import ScannerEntry, as_stated, check_scanner, scanner_text

_OPEN_MARGIN = 3  # mesh steps between the default region and the boundary of open space

Vector = tuple[float, float, float]
ANY_CASE = BeforeValidator(lambda word: str(word).strip().lower())
_POLE = wanted("Δε, and then τ in ps", lambda pole: 0 < pole[0] <= 100 and 0.01 <= pole[1] <= 1e5)


class VoxelsLayout(Layout):
    """The voxels of the image: an affine from index to RAS mm, or else a spacing and an origin."""

    shape: tuple[int, int, int]
    affine: np.ndarray | None = optional(float, 4, 4, attribute=True)
    spacing_mm: Vector | None = None
    origin_mm: Vector = (0.0, 0.0, 0.0)

    def grid(self) -> VoxelGrid:
        """The checked grid, with its affine in either case."""
        shape, affine = checked_shape(self.shape), self.affine
        if affine is None:
            affine = VoxelGrid.from_spacing(shape, self.needed("spacing_mm")).affine.copy()
            affine[:3, 3] = self.origin_mm
        return VoxelGrid(shape, affine)


class SceneLayout(FileLayout):
    """The root of either file. Boxes are (lower | upper, axis), in the file's own frame."""

    domain_mm: np.ndarray | None = optional(float, 2, 3, attribute=True)
    region_mm: np.ndarray | None = optional(float, 2, 3, attribute=True)
    background_permittivity: Annotated[float | None, between(1, 100, "relative to vacuum")] = None
    background_conductivity: Annotated[float, between(0, 10, "in S/m")] = 0.0
    background_relaxation: Annotated[tuple[float, float] | None, _POLE] = None
    walls: Annotated[Literal["reflecting", "absorbing"] | None, ANY_CASE] = None
    scaling: Annotated[Literal["physical", "paper"], ANY_CASE] = "physical"
    unit_mm: tuple[Positive, Positive, Positive] = (UNIT_MM,) * 3
    voxels: VoxelsLayout | None = None
    scanner: str | None = optional(str, since=3)  # before that, it was a note of the user's own
    settings: str | None = optional(str)
    credit: str = ""

    @cached_property
    def stored_scanner(self) -> Scanner | None:
        """The scanner whose text the file holds, if any."""
        if self.scanner is None:
            return None
        with within("`scanner` cannot be used"):
            scanner = ScannerEntry.parsed(self.scanner).built(as_stated)
            # One that we stored has been used already, and its result must stay readable.
            if not self.format:
                check_scanner(scanner)
        return scanner

    def stored_settings(self) -> Settings:
        """A file from someone else must not choose a machine to connect to, so it has none."""
        return Settings.from_toml(self.needed("settings")).changed(scheduler=None)

    def assumed_walls(self) -> str:
        """The stated walls, or else those that the file meant when it was written.

        The first release knew only Neumann boundaries, and wanted a region. The later ones took a
        file from elsewhere for open space, and state the walls in their own files.
        """
        is_first = self.format_version == 1 and self.region_mm is not None
        is_first &= "scan" not in self.model_fields_set
        return self.walls or ("reflecting" if self.format or is_first else "absorbing")

    def scene(
        self, settings: Settings | None = None, receivers_mm: np.ndarray | None = None
    ) -> tuple[Scene, np.ndarray]:
        """The scene, and where its origin (axis,) lies in the file's own frame.

        `settings` may replace the walls. Their mesh step gives the default voxels, and with the
        receivers (receiver, axis) the default region.
        """
        settings = settings or Settings()
        step, walls = settings.sampling_mm, settings.walls or self.assumed_walls()
        # Nothing varies along z in an image of one slice, so its boxes need no depth.
        axes = slice(2 if self.voxels and self.voxels.shape[2] == 1 else 3)
        domain = self._box("domain_mm", axes)
        across = max(domain[1] - domain[0])
        require(across >= 2, f"`domain_mm` is {across:.3g} across. Check that lengths are in mm.")
        if self.region_mm is None and receivers_mm is not None:
            region = _free_region(domain, receivers_mm, step, walls)
        else:
            region = self._box("region_mm", axes)
            is_inside = (domain[0] < region[0]) & (region[1] < domain[1])
            require(is_inside[axes].all(), "`region_mm` reaches the domain's boundary. Shrink it.")
        shape = (region[1] - region[0]) / (step / 2) + 1 + 1e-6
        voxels = self.voxels or VoxelsLayout(
            shape=checked_shape(shape), spacing_mm=(step / 2,) * 3, origin_mm=region[0]
        )
        origin = np.array(voxels.origin_mm)
        scene = Scene(
            voxels.grid(),
            domain - origin,
            region - origin,
            self.needed("background_permittivity"),
            self.scaling,
            self.unit_mm,
            self.background_conductivity,
            self.background_relaxation,
            walls,
            self.stored_scanner,
        )
        return scene, origin

    def _box(self, name: str, axes: slice) -> np.ndarray:
        box: np.ndarray = self.needed(name)
        is_upright = (box[0] < box[1])[axes].all()
        require(is_upright, f"`{name}` is empty. Give its lower corner, and then its upper corner.")
        return box


def scene_entries(scene: Scene, settings: Settings | None, credit: str) -> dict[str, Any]:
    """What `SceneLayout` stores of a scene, its settings and its credit."""
    return vars(scene) | {
        "background_permittivity": scene.background,
        "scanner": scene.scanner and scanner_text(scene.scanner),
        "settings": settings and settings.to_toml(),
        "credit": credit,
    }


def _free_region(
    domain: np.ndarray, receivers_mm: np.ndarray, step: float, walls: str
) -> np.ndarray:
    """A box that keeps the distance which the mesh needs from the boundary and every receiver.

    It begins as the domain less a margin. While any receiver is too deep inside, the face nearest
    to the deepest one is moved past it.
    """
    inwards = np.array([[1], [-1]])
    # In open space a receiver may lie anywhere, but no object lies beyond one.
    margin, clearance = (MIN_MARGIN, OVERLAP + 1) if walls == "reflecting" else (_OPEN_MARGIN, 0)
    region = domain + inwards * margin * step
    while min(region[1] - region[0]) >= 2 * step:
        # (receiver, face): how far each face would have to move to be clear of each receiver.
        moves = (inwards * (receivers_mm[:, None] - region)).reshape(-1, 6) + clearance * step
        deepest = moves[moves.min(axis=1).argmax()]
        if deepest.min() < 1e-6 * step:
            return region
        side, axis = divmod(deepest.argmin(), 3)
        region[side, axis] += inwards[side, 0] * deepest.min()
    raise InputError(
        "`domain_mm` leaves no room to image between its faces and the receivers on a mesh of "
        f"{step:g} mm. Check that lengths are in mm, or lower `sampling_mm`."
    )
