"""The picture before a run: the domain round the phantom, and beside it what the mesh samples."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_microwave.experiment.plane_waves import AXES
from napari_microwave.experiment.scene import Scene
from napari_microwave.gui.canvas import drawings
from napari_microwave.gui.canvas.drawings import (
    FOUND,
    GUIDE,
    MEASURED,
    REFERENCE,
    Caption,
    Drawing,
    Lettering,
    Patch,
)
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.kept_runs import WaveFrame
from napari_microwave.gui.work.previews import Preview

_WAVE_COLOURS = drawings.fading("viridis", 0, 0.4)  # the phantom shows where there is no field


@dataclass(frozen=True, eq=False)
class SetupPicture:
    preview: Preview
    layer_mm: np.ndarray | None = None  # (lower | upper, axis): the phantom's layer, uncropped
    wave: WaveFrame | None = None

    @property
    def scene(self) -> Scene:
        return self.preview.scene

    @property
    def origin_mm(self) -> np.ndarray:
        return self.preview.origin_mm

    @property
    def region_mm(self) -> np.ndarray:
        return self.preview.scene.region_mm + self.preview.origin_mm

    @property
    def _domain_mm(self) -> np.ndarray:
        return self.preview.scene.domain_mm + self.preview.origin_mm

    def unit(self, plane: Plane) -> float:
        """A hundredth of the domain: margins and line widths are counted in it."""
        return float(np.ptp(plane.flat(self._domain_mm), axis=0).max() / 100)

    def bounds(self, plane: Plane) -> np.ndarray:
        """(lower | upper, down | across): all that is drawn."""
        corners = [*plane.flat(self._domain_mm)]
        if self.layer_mm is not None:
            corners += [*plane.flat(self.layer_mm)]
        if self.preview.sampled is not None:
            corners += [*self._sampled_box(plane)]
        margin = np.array([11, 4]) * self.unit(plane)
        return np.array([np.min(corners, axis=0) - margin, np.max(corners, axis=0) + margin])

    def drawings(self, plane: Plane, lettering: Lettering) -> dict[str, Drawing]:
        preview, voxel_mm = self.preview, self.preview.scene.voxels.spacing_mm
        domain, region = plane.flat(self._domain_mm), plane.flat(self.region_mm)
        unit = self.unit(plane)
        middle = domain[:, 1].mean()
        texts: list[Caption] = [
            ("Domain Ω", (domain[0, 0] - 7 * unit, middle)),
            ("Imaged region Ω_IN", (region[0, 0] - 3.5 * unit, middle)),
            (self._legend(), (domain[1, 0] + 8 * unit, middle)),
        ]
        shown = {}
        if preview.sampled is not None:
            box = self._sampled_box(plane)
            origin = preview.origin_mm + plane.vector(box[0] - plane.flat(preview.origin_mm))
            top = float(preview.sampled.max())
            shown["Sampled phantom"] = drawings.volume(
                plane, preview.sampled, origin, voxel_mm, top
            )
            texts.append(("Sampled, weighted ε", (box[0, 0] - 5 * unit, box[:, 1].mean())))
        if (wave := self.wave) is not None:
            step = np.ptp(wave.domain_mm, axis=0) / np.subtract(wave.strength.shape, 1)
            style = {"colormap": _WAVE_COLOURS, "interpolation2d": "linear"}
            shown["Wave"] = drawings.volume(
                plane, wave.strength, wave.domain_mm[0], step, 1.2, **style
            )
            texts[0] = (f"|E| in V/m, at {wave.time_ns:.2f} ns", texts[0][1])
        patches = self._solid_patches(unit) if plane.solid else self._flat_patches(plane, unit)
        shown["Set-up"] = drawings.surface(patches, voxel_mm)
        shown["Captions"] = drawings.captions(plane, texts, voxel_mm, lettering)
        return shown

    def _legend(self) -> str:
        count = len(self.preview.views)
        return f"orange: {count} source{'s' * (count > 1)}    blue: receivers"

    def _sampled_box(self, plane: Plane) -> np.ndarray:
        voxels, domain = self.preview.scene.voxels, plane.flat(self._domain_mm)
        right = domain[1, 1]
        if self.layer_mm is not None:
            right = max(right, plane.flat(self.layer_mm)[1, 1])
        corner = [self.preview.origin_mm[plane.down], right + 0.1 * np.ptp(domain[:, 1])]
        size = plane.flat(np.subtract(voxels.shape, 1) * voxels.spacing_mm)
        return np.array([corner, corner + size])

    def _faces(self) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
        """The lit faces and the recording ones, each as its axis and side."""
        lit = {(AXES.index(view[1]), int(view[0] == "-")) for view in self.preview.views}
        opposite = {(axis, 1 - side) for axis, side in lit}
        recording = {"lit": lit, "transmitted": opposite, "both": lit | opposite}
        return lit, recording[self.preview.receivers]

    def _flat_patches(self, plane: Plane, unit: float) -> list[Patch]:
        domain = plane.flat(self._domain_mm)
        patches = [
            drawings.strokes(plane, drawings.outline(domain), 0.4 * unit, GUIDE),
            drawings.strokes(
                plane, drawings.outline(plane.flat(self.region_mm)), 0.4 * unit, REFERENCE
            ),
        ]
        lit, recording = self._faces()
        for (direction, axis), side in product(enumerate((plane.down, plane.across)), (0, 1)):
            edge = domain.copy()
            edge[:, direction] = domain[side, direction]
            inward = np.eye(2)[direction] * (1 - 2 * side) * unit
            if (axis, side) in recording:
                dots = np.linspace(edge[0], edge[1], 25)
                patches.append(drawings.strokes(plane, _dashes(dots), 1.2 * unit, MEASURED))
            if (axis, side) in lit:
                tips = np.linspace(edge[0], edge[1], 6)[[1, 4]] + 4 * inward
                barbs = [
                    [tip, tip - 2 * inward + turn * inward[::-1]]
                    for tip in tips
                    for turn in (-1.5, 1.5)
                ]
                lines = [edge - 2 * inward, *([tip, tip - 6 * inward] for tip in tips), *barbs]
                patches.append(drawings.strokes(plane, lines, 0.6 * unit, FOUND))
        return patches

    def _solid_patches(self, unit: float) -> list[Patch]:
        lit, recording = self._faces()
        grown = self._domain_mm + [[-2 * unit], [2 * unit]]
        patches = []
        for face in product(range(3), (0, 1)):
            colour = MEASURED if face in recording else GUIDE
            patches.append(_frame(self._domain_mm, *face, 0.6 * unit, colour))
            patches.append(_frame(self.region_mm, *face, 0.3 * unit, REFERENCE))
            if face in lit:
                patches.append(_frame(grown, *face, 0.6 * unit, FOUND))
        return patches


def _dashes(points: np.ndarray) -> np.ndarray:
    """A short segment at each point of a straight row."""
    half = (points[1] - points[0]) / 50
    return np.stack([points - half, points + half], axis=1)


def _frame(box: np.ndarray, axis: int, side: int, width_mm: float, colour: str) -> Patch:
    """The rim of one face of a box."""
    down, across = (other for other in range(3) if other != axis)
    face = Plane(axis, down, across, box[side, axis], solid=True)
    return drawings.strokes(face, drawings.outline(face.flat(box)), width_mm, colour)
