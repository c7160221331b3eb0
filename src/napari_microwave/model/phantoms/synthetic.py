"""A seeded synthetic breast: skin, fat, and a gland whose ducts converge on the nipple.

Axis 0 runs from the nipple to the chest, and axis 1 from head to foot. The anatomy is drawn on a
grid of its own and then sampled, so one seed and box give the same breast at any voxel size.

The numbers in the formulas are those of a drawing and not of a measurement. Changing one, or the
order of the random draws, changes every seed's breast, and with it the samples and training sets.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid

CREDIT = "Synthetic breast, made by napari-microwave"
DRAWING_STEP_MM = 1.25  # finer than the skin
SKIN_MM = 1.5
NIPPLE_MM = 5.0  # how far it stands out
LOBES = 13  # each has one duct from the nipple
BRANCHINGS = 4  # how often a duct forks
# Ordered by falling gland density.
INNER_TISSUES = np.arange(Tissue.GLAND_HIGH, Tissue.FAT_LOW + 1, dtype=np.uint8)


@dataclass(frozen=True)
class _Outline:
    """The breast's surface: a dome that droops towards the foot. Lengths are in mm.

    tip, base: where it begins and ends along axis 0.
    centre, radii: (2,), of the ellipse at its base.
    """

    tip: float
    base: float
    centre: np.ndarray
    radii: np.ndarray

    def position(self, depth: np.ndarray, lateral: np.ndarray) -> np.ndarray:
        """(n, 3) mm, from `depth` (n,), tip 0 to base 1, and points (n, 2) of the unit disc."""
        across = self.axis(depth) + lateral * self.radii * self.width(depth)[:, None]
        return np.column_stack([self.tip + depth * (self.base - self.tip), across])

    def axis(self, depth: np.ndarray) -> np.ndarray:
        """(n, 2) mm: the centre of the cross-section at each depth."""
        return self.centre + np.outer((1 - depth) ** 1.5, self.radii * (0.22, 0.06))

    def width(self, depth: np.ndarray) -> np.ndarray:
        """The size of the cross-section at each depth, as a share of the base's."""
        return 0.88 * np.sqrt(1 - (1 - depth) ** 2.3) + 0.12 * depth**5

    def inside(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The mask of dome and nipple on a grid with these coordinates, continued past the base."""
        depth = np.clip((x - self.tip) / (self.base - self.tip), 0, 1)
        axis = self.axis(depth)
        dy, dz = (y - axis[:, :1])[:, :, None], (z - axis[:, 1:])[:, None, :]
        radius2 = (dy / self.radii[0]) ** 2 + (dz / self.radii[1]) ** 2
        dome = radius2 < self.width(depth)[:, None, None] ** 2
        dx = (x - self.tip - 1)[:, None, None]
        return dome | (dx**2 + dy**2 + dz**2 < (NIPPLE_MM + 1) ** 2)


def synthetic_breast(
    seed: int = 0,
    *,
    shape: Sequence[int] = (50, 65, 65),
    voxel_mm: float | Sequence[float] = 2.0,
    gland_share: float = 0.2,
    tumour_mm: float | None = None,
    margin_mm: float = 10.0,
) -> Phantom:
    """A breast that fills the box but for `margin_mm` of liquid on all six sides.

    `gland_share` is the part of the volume under the skin that is fibroglandular. `tumour_mm` is
    the mean diameter of a lobulated tumour at the edge of the gland; it changes nothing else.
    """
    grid = VoxelGrid.from_spacing(shape, voxel_mm)
    box = np.multiply(grid.shape, grid.spacing_mm)
    if box.min() < 2 * margin_mm + 20 or not 0 < gland_share <= 0.7:
        raise InputError(
            f"A synthetic breast needs a box of at least {2 * margin_mm + 20:g} mm a side and a "
            f"gland_share above 0 and up to 0.7, not {box.tolist()} mm and {gland_share}."
        )
    rng = np.random.default_rng(seed)
    outline = _Outline(
        margin_mm + NIPPLE_MM, box[0] - margin_mm, box[1:] / 2, box[1:] / 2 - margin_mm
    )
    drawn = [np.arange(0, side + DRAWING_STEP_MM, DRAWING_STEP_MM) for side in box]
    # The depth under the surface in mm. Outside it is merely negative.
    steps = ndimage.distance_transform_edt(outline.inside(*drawn)).astype(np.float32) - 0.5
    under_surface = ndimage.gaussian_filter(steps * DRAWING_STEP_MM, 0.8)
    density = _gland_density(rng, outline, under_surface, drawn[0], gland_share)
    interior = (under_surface > SKIN_MM) & (drawn[0] < outline.base)[:, None, None]
    borders = np.quantile(density[interior], 1 - _cumulative_shares(gland_share))

    # A skin thinner than a voxel would have holes.
    skin_mm = max(SKIN_MM, *grid.spacing_mm)
    x, y, z = ((np.arange(n) + 0.5) * h for n, h in zip(grid.shape, grid.spacing_mm, strict=True))
    within = [
        (c > margin_mm) & (c < side - margin_mm) for c, side in zip((x, y, z), box, strict=True)
    ]
    tissues = np.zeros(grid.shape, np.uint8)
    for index in np.flatnonzero(within[0]):
        depth = _section(under_surface, x[index], y, z)
        inner = INNER_TISSUES[np.digitize(_section(density, x[index], y, z), borders)]
        body = (depth > 0) & np.outer(within[1], within[2])
        tissues[index] = body * np.where(depth > skin_mm, inner, Tissue.SKIN)
    if tumour_mm and tumour_mm > 0:
        _grow_tumour(rng, tissues, grid, outline, tumour_mm)
    return Phantom(f"synthetic breast {seed}", grid, CREDIT, tissues=tissues)


def _cumulative_shares(gland: float) -> np.ndarray:
    """The share of the volume that lies in or before each of `INNER_TISSUES` but the last."""
    transition = 0.04 + 0.2 * gland
    fat = 1 - gland - transition
    return np.cumsum([0.3 * gland, 0.4 * gland, 0.3 * gland, transition, 0.25 * fat, 0.45 * fat])


def _section(field: np.ndarray, x: float, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A drawn field, linearly interpolated on the plane at `x`; coordinates in mm."""
    index, weight = divmod(x / DRAWING_STEP_MM, 1)
    plane = (1 - weight) * field[int(index)] + weight * field[int(index) + 1]
    points = np.meshgrid(y / DRAWING_STEP_MM, z / DRAWING_STEP_MM, indexing="ij")
    return ndimage.map_coordinates(plane, points, order=1, mode="nearest")


def _branches(
    rng: np.random.Generator, start: np.ndarray, heading: np.ndarray, generation: int
) -> Iterator[tuple[np.ndarray, int]]:
    """A duct and its descendants, each as (n, 3) points of depth and unit disc, and generation."""
    length = rng.uniform(0.7, 1.3) * 0.27 * 0.78**generation
    bends = np.cumsum(rng.normal(0, 0.06, (24, 3)), axis=0)
    points = start + np.cumsum(heading + bends, axis=0) * length / len(bends)
    yield points, generation
    if generation < BRANCHINGS:
        fork = rng.normal(0, (0.35, 0.55, 0.55))
        for turned in (heading + fork, heading - fork):
            yield from _branches(rng, points[-1], turned / np.linalg.norm(turned), generation + 1)


def _gland_density(
    rng: np.random.Generator,
    outline: _Outline,
    under_surface: np.ndarray,
    x: np.ndarray,
    gland_share: float,
) -> np.ndarray:
    """A field on the drawing grid that is highest in ducts and lobules, and lowest in pure fat."""
    shape = under_surface.shape
    ducts, lobules = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for lobe in range(LOBES):
        # A sunflower spiral spreads the lobes evenly over the cross-section.
        angle, spread = 2.4 * lobe + rng.normal(0, 0.2), 1.15 * np.sqrt((lobe + 0.5) / LOBES)
        heading = np.array([1, spread * np.cos(angle), spread * np.sin(angle)])
        for points, generation in _branches(rng, np.array([0.01, 0, 0]), heading, 0):
            points = points[(points[:, 0] > 0) & (points[:, 0] < 1)]
            position = outline.position(points[:, 0], points[:, 1:]) / DRAWING_STEP_MM
            index = position.round().astype(int).clip(0, np.subtract(shape, 1))
            ducts[*index.T] = np.maximum(ducts[*index.T], 0.72**generation)
            if generation >= BRANCHINGS - 1:
                lobules[*index[-1:].T] = rng.uniform(0.4, 1.6)

    def blurred(field: np.ndarray, sigma_mm: float) -> np.ndarray:
        """Smoothed by a Gaussian, and scaled to a standard deviation of 1."""
        smooth = ndimage.gaussian_filter(field, sigma_mm / DRAWING_STEP_MM, truncate=3)
        return smooth / smooth.std()

    grain = blurred(rng.standard_normal(shape, dtype=np.float32), 1.4)
    # The zero set of smooth noise is a web of sheets, like the ligaments between lobes of fat.
    ligaments = np.exp(-np.square(4 * blurred(rng.standard_normal(shape, dtype=np.float32), 4)))
    stroma = np.sqrt(blurred(ducts, 4))
    gland = 0.55 * blurred(ducts, 1.2) + 0.4 * blurred(lobules, 2) + 4 * gland_share * stroma
    # Fat lines the skin and the chest wall, except where the ducts reach the nipple.
    lining = np.minimum(under_surface - 2, (outline.base - x)[:, None, None]) / 7
    behind_nipple = np.exp(-np.square((x - outline.tip) / 8))[:, None, None]
    room = np.clip(lining + behind_nipple, 0, 1)
    return (room * gland * (1 + 0.22 * grain) + 0.1 * grain + 0.3 * ligaments).astype(np.float32)


def _grow_tumour(
    rng: np.random.Generator,
    tissues: np.ndarray,
    grid: VoxelGrid,
    outline: _Outline,
    diameter_mm: float,
) -> None:
    """Paint a sphere with lumps into `tissues`, about halfway to the chest and to the skin."""
    angle = rng.uniform(0, 2 * np.pi)
    centre = outline.position(np.array([0.55]), 0.5 * np.array([[np.cos(angle), np.sin(angle)]]))[0]
    corners = np.divide([centre - diameter_mm, centre + diameter_mm], grid.spacing_mm)
    near = tuple(map(slice, *corners.round().clip(0, grid.shape).astype(int)))
    points = (np.moveaxis(np.mgrid[near], 0, -1) + 0.5) * grid.spacing_mm
    offset = (points - centre) / (diameter_mm / 2)
    lumps = np.sin(offset @ rng.normal(0, 2.2, (3, 6)) + rng.uniform(0, 2 * np.pi, 6)).mean(axis=-1)
    is_inside = np.linalg.norm(offset, axis=-1) < 1 + 0.45 * lumps
    tissues[near][is_inside & (tissues[near] > Tissue.SKIN)] = Tissue.MALIGNANT
