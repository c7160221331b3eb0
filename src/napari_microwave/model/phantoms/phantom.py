"""A phantom: a voxel volume of tissues, or of dielectric values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.materials import TISSUE_TAU_PS
from napari_microwave.model.phantoms.dielectrics import (
    CURVES,
    LIQUID,
    ColeCole,
    TissueTable,
    tissue_curves,
)
from napari_microwave.model.phantoms.tissues import TUMOURS, Tissue
from napari_microwave.model.phantoms.voxels import Box, VoxelGrid, slabs

# The frequency of the volumes of a phantom with `curves`.
CURVES_GHZ = 6.0
# Each volume's type, least and greatest value, and what to do about a value outside them.
_VOLUMES: dict[str, tuple[type, float, float, str]] = {
    "tissues": (np.uint8, 0, max(Tissue), f"Use the tissue codes 0 to {max(Tissue):d}."),
    "fraction": (np.float32, 0, 1, "The fraction (UWCEM's pval) must lie between 0 and 1."),
    "permittivity": (np.float32, 1, 1e6, "Give it relative to vacuum, so at least 1."),
    "conductivity": (np.float32, 0, 1e9, "Give it in S/m; it cannot be negative."),
}
_AXES: dict[int | str, int] = {0: 0, 1: 1, 2: 2, "x": 0, "y": 1, "z": 2}


@dataclass(frozen=True, eq=False)
class Phantom:
    """Holds either `tissues`, or `permittivity` and `conductivity`; all of shape `grid.shape`.

    tissues: uint8 `Tissue` codes.
    fraction: float32, where each voxel lies between its tissue's two curves; 0.5 if absent.
    named_curves: gland and fat lie on the curves of their own names instead (Pelicano).
    permittivity, conductivity: float32, unweighted; relative to vacuum, and S/m.
    curves: a voxel that holds the values of one of these at `CURVES_GHZ` follows it at other
        frequencies. So cropping and painting need no third volume. `LIQUID` may be among them.
    imaginary: `conductivity` stands for an imaginary permittivity whose frequency is not known.
        It holds at `CURVES_GHZ`, and grows in proportion to the frequency.
    region: which part of a larger phantom this is, in words; empty for the whole.
    notes: warnings for the user from loading it, as whole sentences.
    """

    name: str
    grid: VoxelGrid
    credit: str = ""
    tissues: np.ndarray | None = None
    fraction: np.ndarray | None = None
    named_curves: bool = False
    permittivity: np.ndarray | None = None
    conductivity: np.ndarray | None = None
    curves: tuple[ColeCole, ...] = ()
    imaginary: bool = False
    region: str = ""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        given = self._volumes()
        if set(given) not in (
            {"tissues"},
            {"tissues", "fraction"},
            {"permittivity", "conductivity"},
        ):
            raise InputError(
                f"the phantom has {' and '.join(given) or 'no volume'}. "
                "Give either tissues, or both permittivity and conductivity."
            )
        for quantity, volume in given.items():
            object.__setattr__(self, quantity, _checked(quantity, np.asarray(volume), self.grid))

    def _volumes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _VOLUMES if getattr(self, name) is not None}

    def properties(
        self,
        *,
        background: float,
        frequency_ghz: float,
        table: TissueTable | None = None,
        background_conductivity: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unweighted relative permittivity and conductivity (S/m): float32, of `grid.shape`.

        A tissue takes `table[tissue.key]` if there is one, and else its Cole-Cole value.
        `background` is the liquid's permittivity; a phantom of values has its own.
        """
        liquid = ColeCole(background, 0.0, TISSUE_TAU_PS, 0.0, background_conductivity)
        conductivity = self.conductivity
        if self.imaginary and conductivity is not None:
            conductivity = conductivity * np.float32(frequency_ghz / CURVES_GHZ)

        def quantity(which: int) -> Callable[[ColeCole], float]:
            return lambda curve: (liquid if curve == LIQUID else curve).at(frequency_ghz)[which]

        return (
            self._on_voxels(quantity(0), self.permittivity, table),
            self._on_voxels(quantity(1), conductivity, table),
        )

    def relaxation(
        self,
        *,
        frequency_ghz: float,
        band_ghz: Sequence[float],
        tau_ps: float = TISSUE_TAU_PS,
        table: TissueTable | None = None,
    ) -> np.ndarray | None:
        """Δε of one Debye pole of `tau_ps`: float32, of `grid.shape`. See `ColeCole.debye_fit`.

        It keeps the values of `properties` at `frequency_ghz`. It is zero in the liquid and
        where `table` gives a plain ε and σ, and None for a phantom of values without `curves`.
        """
        if self.tissues is None and not any(curve.is_dispersive for curve in self.curves):
            return None

        def step(curve: ColeCole) -> float:
            if not curve.is_dispersive:
                return 0.0
            return curve.debye_fit(frequency_ghz, band_ghz, tau_ps).permittivity_step

        return self._on_voxels(step, np.zeros(self.grid.shape, np.float32), table)

    def _on_voxels(
        self, quantity: Callable[[ColeCole], float], rest: Any, table: TissueTable | None
    ) -> np.ndarray:
        """A quantity of each voxel's curve. The volume `rest` serves where values follow none."""
        if self.tissues is None:
            return _along_curves(self, quantity, rest) if self.curves else rest
        ranges = np.full((len(Tissue), 2), quantity(LIQUID), np.float32)
        for tissue in list(Tissue)[1:]:
            curves = tissue_curves(tissue, table, named_curves=self.named_curves)
            ranges[tissue] = [quantity(curve) for curve in curves]
        return _interpolated(ranges, self.tissues, self.fraction)

    def noting(self, *notes: str) -> "Phantom":
        """A copy with more `notes`."""
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes))) if notes else self

    def tumour_voxels(self) -> int:
        """Malignant and benign ones. A phantom of values has none that are known."""
        if self.tissues is None:
            return 0
        return sum(int(np.count_nonzero(self.tissues == kind.value)) for kind in TUMOURS)

    def cropped(self, slices: Box) -> "Phantom":
        """The part `[slices]`, at the same place in space. It holds copies, not views."""
        grid = self.grid.cropped(slices)
        parts = {
            name: volume[tuple(slices)].copy().reshape(grid.shape)
            for name, volume in self._volumes().items()
        }
        return replace(self, grid=grid, **parts)

    def slice(self, axis: int | str, index: int | None = None) -> "Phantom":
        """The slice across array axis 0, 1 or 2 (or "x", "y", "z"), at the same place in space.

        Its shape is (a, b, 1), with the other two axes in their order. Without `index` it is the
        slice with most tumour, or else the middle one. A 2D phantom is returned as it is.
        """
        if axis not in _AXES:
            raise InputError(f"`slice_axis` cannot be {axis!r}. Use x, y or z.")
        if self.grid.is_2d:
            return self
        across = _AXES[axis]
        size = self.grid.shape[across]
        if index is None:
            index = self._slice_with_most_tumour(across)
        if not 0 <= index < size:
            raise InputError(
                f"`slice_index` is {index}, but {self.name} has {size} slices across "
                f"{'xyz'[across]}. Choose one from 0 to {size - 1}."
            )
        box = [slice(None)] * 3
        box[across] = slice(index, index + 1)
        region = f"slice {index} across {'xyz'[across]}"
        region += f" of {self.region}" if self.region else ""
        flat = replace(self.cropped(tuple(box)), region=region)
        if self.tumour_voxels() and not flat.tumour_voxels():
            return flat.noting(
                f"Slice {index} misses the tumour. Unset `slice_index` for the slice with most."
            )
        return flat

    def _slice_with_most_tumour(self, axis: int) -> int:
        if self.tissues is not None:
            others = tuple(k for k in range(3) if k != axis)
            counts = np.count_nonzero(np.isin(self.tissues, TUMOURS), axis=others)
            if counts.any():
                # A sphere's widest slices tie, and its centre is the middle one of them.
                most = np.flatnonzero(counts == counts.max())
                return int(most[len(most) // 2])
        return self.grid.shape[axis] // 2

    def with_tumour(
        self, centre_mm: Sequence[float], diameter_mm: float, *, frequency_ghz: float = 6.0
    ) -> "Phantom":
        """A copy with a malignant sphere, centred in mm along the array axes from voxel 0.

        Only a phantom of values needs `frequency_ghz`: it gets malignant tissue's values there.
        """
        x, y, z = (
            np.square(np.arange(size, dtype=np.float32) * step - centre)
            for size, step, centre in zip(
                self.grid.shape, self.grid.spacing_mm, centre_mm, strict=True
            )
        )
        inside = (y[:, None] + z) <= ((diameter_mm / 2) ** 2 - x)[:, None, None]
        if diameter_mm <= 0 or not inside.any():
            extent = (np.array(self.grid.shape) - 1) * self.grid.spacing_mm
            raise InputError(
                f"A tumour of {diameter_mm:g} mm at {tuple(map(float, centre_mm))} mm covers no "
                f"voxel of {self.name}. Make it larger than a voxel, and centre it between "
                f"(0, 0, 0) and {tuple(extent.round(1).tolist())} mm."
            )
        if self.tissues is not None:
            return replace(self, tissues=np.where(inside, np.uint8(Tissue.MALIGNANT), self.tissues))
        assert self.permittivity is not None and self.conductivity is not None
        tumour = CURVES["malignant"]
        permittivity, conductivity = tumour.at(CURVES_GHZ if self.curves else frequency_ghz)
        if self.imaginary:
            conductivity *= CURVES_GHZ / frequency_ghz
        return replace(
            self,
            curves=self.curves and (*self.curves, tumour),
            permittivity=np.where(inside, permittivity, self.permittivity),
            conductivity=np.where(inside, conductivity, self.conductivity),
        )


def _along_curves(
    phantom: Phantom, quantity: Callable[[ColeCole], float], rest: np.ndarray
) -> np.ndarray:
    assert phantom.permittivity is not None and phantom.conductivity is not None
    known = np.array([complex(*curve.at(CURVES_GHZ)) for curve in phantom.curves], np.complex64)
    order = np.argsort(known)
    known, entries = known[order], np.array([quantity(phantom.curves[k]) for k in order])
    values = np.empty_like(phantom.permittivity)
    for slab in slabs(phantom.permittivity):
        held = phantom.permittivity[slab] + np.complex64(1j) * phantom.conductivity[slab]
        nearest = np.searchsorted(known[:-1], held)
        values[slab] = np.where(known[nearest] == held, entries[nearest], rest[slab])
    return values


def _interpolated(
    ranges: np.ndarray, tissues: np.ndarray, fraction: np.ndarray | None
) -> np.ndarray:
    """One quantity in every voxel, from its `ranges`: (tissue, lower or upper)."""
    lower, width = ranges[:, 0], ranges[:, 1] - ranges[:, 0]
    midway = lower + width / 2
    values = np.empty_like(tissues, dtype=np.float32)
    for slab in slabs(tissues):
        codes = tissues[slab]
        if fraction is None:
            values[slab] = midway[codes]
        else:
            values[slab] = lower[codes] + width[codes] * fraction[slab]
    return values


def _checked(quantity: str, volume: np.ndarray, grid: VoxelGrid) -> np.ndarray:
    dtype, least, greatest, remedy = _VOLUMES[quantity]
    if volume.shape != grid.shape:
        raise InputError(
            f"the {quantity} array has shape {volume.shape}, but the phantom has {grid.shape}. "
            "Give all its volumes the same shape."
        )
    if volume.dtype.kind not in ("iub" if quantity == "tissues" else "iubf"):
        raise InputError(f"the {quantity} array is of type {volume.dtype}. {remedy}")
    low, high = float(volume.min()), float(volume.max())
    if not np.isfinite([low, high]).all():
        raise InputError(
            f"the {quantity} is NaN or infinite in {np.count_nonzero(~np.isfinite(volume)):,} "
            "voxels. Replace those with real values, such as the liquid's."
        )
    # Resampled and computed volumes miss their lower bound by rounding.
    rounding = 1e-6
    if low < least - rounding or high > greatest:
        worst = high if high > greatest else low
        raise InputError(f"the {quantity} array holds the value {worst:g}. {remedy}")
    volume = volume.astype(dtype, copy=False)
    return np.maximum(volume, least) if low < least else volume
