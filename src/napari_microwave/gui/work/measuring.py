"""From what is painted or drawn in the viewer to the numbers of each region."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_microwave.analysis.readings import polygon_mask, region_statistics, tissue_classes
from napari_microwave.gui.work.frames import Frame
from napari_microwave.gui.work.sites import Site

_TURN = np.linspace(0, 2 * np.pi, 64, endpoint=False)

Masks = Iterator[tuple[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Painted:
    """A Labels layer. One of two axes holds in every slice, as napari draws it."""

    name: str
    labels: np.ndarray
    origin_mm: np.ndarray
    step_mm: np.ndarray
    names: Mapping[int, str]

    def masks(self, site: Site) -> Masks:
        """Each voxel of the image takes the label at its centre."""
        indices, within = [], np.ones(site.shape, bool)
        for own, axis in enumerate(range(3 - self.labels.ndim, 3)):
            centres = site.origin_mm[axis] + site.spacing_mm[axis] * np.arange(site.shape[axis])
            index = np.floor((centres - self.origin_mm[own]) / self.step_mm[own] + 0.5).astype(int)
            indices.append(index.clip(0, self.labels.shape[own] - 1))
            if axis != site.thin:
                within &= (index == indices[-1]).reshape(-1, *[1] * (2 - axis))
        labels = np.asarray(self.labels[np.ix_(*indices)]) * within
        for label in np.unique(labels[labels != 0]).tolist():
            yield self.names.get(label, f"{self.name} {label}"), labels == label


@dataclass(frozen=True, eq=False)
class Drawn:
    """A shape, which is one voxel thick. It counts on whichever image it was drawn."""

    name: str
    kind: str
    corners_mm: np.ndarray  # (corner, axis); an ellipse has those of its box
    shifts_mm: Sequence[np.ndarray]  # of the images, from the scene's own place

    def masks(self, site: Site) -> Masks:
        corners, middle = self.corners_mm, self.corners_mm.mean(axis=0)
        if self.kind == "ellipse":
            halves = (corners[[1, 3]] - corners[0]) / 2
            corners = middle + np.column_stack([np.cos(_TURN), np.sin(_TURN)]) @ halves
        away = middle - site.box_mm.mean(axis=0)
        shift = min(self.shifts_mm, key=lambda shift: np.linalg.norm(away - shift))
        voxels = (corners - shift - site.origin_mm) / site.spacing_mm
        yield self.name, polygon_mask(tuple(site.shape), voxels)


def tissues_of(frame: Frame) -> np.ndarray:
    given = frame.without_chest(frame.found), frame.site.spacing_mm, frame.site.scene.background
    return tissue_classes(*given, frame.body)


def region_rows(
    marks: Sequence[Painted | Drawn], site: Site, volumes: Mapping[str, np.ndarray], most: int
) -> list[dict[str, object]]:
    """A row for each region that covers a voxel, up to `most`."""
    rows: list[dict[str, object]] = []
    for name, mask in (region for mark in marks for region in mark.masks(site)):
        if len(rows) == most:
            break
        if mask.any():
            rows.append({"region": name, **region_statistics(mask, site.spacing_mm, volumes)})
    return rows
