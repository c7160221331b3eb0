"""A phantom: a voxel volume of tissues or of dielectric values, and how labels become one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.materials import TISSUE_TAU_PS, Material
from napari_microwave.model.phantoms.tissues import (
    CONVENTIONS,
    CURVES,
    LIQUID,
    PERMITTIVITY,
    TUMOURS,
    AmbiguousLabels,
    LabelTable,
    Tissue,
    TissueTable,
    recognise_convention,
    tissue_curves,
    unknown_labels,
)
from napari_microwave.model.phantoms.voxels import Box, VoxelGrid, chunks, voxelwise

CURVES_GHZ = 6.0  # the frequency of the volumes of a phantom with `curves`: the paper's
MAX_LABELS = 4096
LABEL_DECIMALS = 2  # labels are compared rounded, because 1.1 differs between float32 and float64

# Each volume's type, least and greatest value, and what to do about a value outside them.
_VOLUMES: dict[str, tuple[type, float, float, str]] = {
    "tissues": (np.uint8, 0, max(Tissue), f"Use the tissue codes 0 to {max(Tissue):d}."),
    "fraction": (np.float32, 0, 1, "The fraction (UWCEM's pval) must lie between 0 and 1."),
    "permittivity": (np.float32, 1, 1e6, "Give it relative to vacuum, so at least 1."),
    "conductivity": (np.float32, 0, 1e9, "Give it in S/m; it cannot be negative."),
}
_ROUNDING = 1e-6  # by which resampled and computed volumes miss their lower bound


@dataclass(frozen=True, eq=False, repr=False)
class Phantom:
    """A breast or another object on voxels. It holds either `tissues`, or `permittivity` and
    `conductivity`. Every volume has the shape `grid.shape`.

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
    curves: tuple[Material, ...] = ()
    imaginary: bool = False
    region: str = ""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        given = " and ".join(self._volumes())
        if given not in ("tissues", "tissues and fraction", "permittivity and conductivity"):
            raise InputError("a phantom has either tissues, or both permittivity and conductivity.")
        for quantity, volume in self._volumes().items():
            vars(self)[quantity] = _checked(quantity, np.asarray(volume), self.grid)

    def __repr__(self) -> str:
        return f"<Phantom {self.name!r}: {', '.join(self._volumes())} on {self.grid.shape} voxels>"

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
        liquid = Material("liquid", background, background_conductivity)
        conductivity: Any = self.conductivity
        if self.imaginary:
            conductivity = conductivity * np.float32(frequency_ghz / CURVES_GHZ)

        def values(curve: Material) -> tuple[float, float]:
            return (liquid if curve == LIQUID else curve).values_at(frequency_ghz)

        return (
            self._on_voxels(lambda curve: values(curve)[0], self.permittivity, table),
            self._on_voxels(lambda curve: values(curve)[1], conductivity, table),
        )

    def relaxation(
        self,
        *,
        frequency_ghz: float,
        band_ghz: tuple[float, float],
        tau_ps: float = TISSUE_TAU_PS,
        table: TissueTable | None = None,
    ) -> np.ndarray | None:
        """Δε of one Debye pole of `tau_ps`: float32, of `grid.shape`. See `Material.debye_fit`.

        It keeps the values of `properties` at `frequency_ghz`. It is zero in the liquid and
        where `table` gives a plain ε and σ, and None for a phantom of values without `curves`.
        """
        if self.tissues is None and not any(curve.poles for curve in self.curves):
            return None

        def step(curve: Material) -> float:
            return curve.debye_fit(frequency_ghz, band_ghz, tau_ps).relaxation if curve.poles else 0

        return self._on_voxels(step, np.float32(0), table)

    def _on_voxels(
        self, quantity: Callable[[Material], float], rest: Any, table: TissueTable | None
    ) -> np.ndarray:
        """A quantity of each voxel's curve. The volume `rest` serves where a voxel follows none.

        A tissue has lower + fraction · (upper − lower) of its two curves.
        """
        if self.tissues is not None:
            pairs = [tissue_curves(t, table, named_curves=self.named_curves) for t in Tissue if t]
            ranges = [list(map(quantity, pair)) for pair in ([LIQUID] * 2, *pairs)]
            lower, upper = np.array(ranges, np.float32).T
            width = upper - lower
            if self.fraction is None:
                return voxelwise((lower + width / 2).take, self.tissues)
            return voxelwise(lambda t, p: lower[t] + width[t] * p, self.tissues, self.fraction)
        if not self.curves:
            return rest
        # As ε + jσ, a voxel's pair of values is one number to look up.
        known = np.array([complex(*c.values_at(CURVES_GHZ)) for c in self.curves], np.complex64)
        known, firsts = np.unique(known, return_index=True)
        entries = np.array([quantity(self.curves[first]) for first in firsts])

        def followed(permittivity: np.ndarray, conductivity: np.ndarray, other: np.ndarray) -> Any:
            held = permittivity + np.complex64(1j) * conductivity
            nearest = np.searchsorted(known[:-1], held)
            return np.where(known[nearest] == held, entries[nearest], other)

        return voxelwise(followed, self.permittivity, self.conductivity, rest)

    def noting(self, *notes: str) -> "Phantom":
        """A copy with more `notes`."""
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes))) if notes else self

    def tumour_voxels(self) -> int:
        """How many voxels are malignant or benign. A phantom of values has none that are known."""
        return sum(int(np.count_nonzero(self.tissues == kind.value)) for kind in TUMOURS)

    def cropped(self, slices: Box) -> "Phantom":
        """The part `[slices]`, at the same place in space. It holds copies, not views."""
        parts = {name: volume[*slices].copy() for name, volume in self._volumes().items()}
        return replace(self, grid=self.grid.cropped(slices), **parts)

    def slice(self, axis: int | str, index: int | None = None) -> "Phantom":
        """The slice across array axis 0, 1 or 2 (or "x", "y", "z"), at the same place in space.

        Its shape is (a, b, 1), with the other two axes in their order. Without `index` it is the
        slice with most tumour, or else the middle one. A 2D phantom is returned as it is.
        """
        if axis not in (axes := (0, 1, 2, "x", "y", "z")):
            raise InputError(f"`slice_axis` cannot be {axis!r}. Use x, y or z.")
        if self.grid.is_2d:
            return self
        across = axes.index(axis) % 3
        size, letter = self.grid.shape[across], "xyz"[across]
        if index is None:
            counts = np.zeros(size)
            if self.tissues is not None:
                counts = np.isin(self.tissues, TUMOURS).swapaxes(0, across).sum(axis=(1, 2))
            # A sphere's widest slices tie, as all do without a tumour: take the middle one of them.
            most = np.flatnonzero(counts == counts.max())
            index = int(most[len(most) // 2])
        if not 0 <= index < size:
            raise InputError(
                f"`slice_index` is {index}, but {self.name} has {size} slices across {letter}. "
                f"Choose one from 0 to {size - 1}."
            )
        box = [slice(None)] * 3
        box[across] = slice(index, index + 1)
        region = f"slice {index} across {letter}" + (self.region and f" of {self.region}")
        flat = replace(self.cropped(tuple(box)), region=region)
        if self.tumour_voxels() and not flat.tumour_voxels():
            return flat.noting(f"Slice {index} misses the tumour. Unset `slice_index` to find it.")
        return flat

    def with_tumour(
        self, centre_mm: Sequence[float], diameter_mm: float, *, frequency_ghz: float = 6.0
    ) -> "Phantom":
        """A copy with a malignant sphere, centred in mm along the array axes from voxel 0.

        Only a phantom of values needs `frequency_ghz`: it gets malignant tissue's values there.
        """
        axes = zip(self.grid.shape, self.grid.spacing_mm, centre_mm, strict=True)
        x, y, z = (np.square(np.arange(n, dtype=np.float32) * step - at) for n, step, at in axes)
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
        tumour, volumes = CURVES["malignant"], self._volumes()
        permittivity, conductivity = tumour.values_at(CURVES_GHZ if self.curves else frequency_ghz)
        if self.imaginary:
            conductivity *= CURVES_GHZ / frequency_ghz
        return replace(
            self,
            curves=self.curves and (*self.curves, tumour),
            permittivity=np.where(inside, permittivity, volumes["permittivity"]),
            conductivity=np.where(inside, conductivity, volumes["conductivity"]),
        )


def _checked(quantity: str, volume: np.ndarray, grid: VoxelGrid) -> np.ndarray:
    """One of a phantom's volumes in its own type, if its shape and all its values can be.

    The thin axis of a slice may be anywhere or missing, and goes last.
    """
    dtype, least, greatest, remedy = _VOLUMES[quantity]
    if volume.squeeze().shape != grid.shape[: 3 - grid.is_2d]:
        raise InputError(
            f"the {quantity} array has the shape {volume.shape}, but the phantom has {grid.shape}. "
            "Give all its volumes the same shape."
        )
    if volume.dtype.kind not in ("iub" if quantity == "tissues" else "iubf"):
        raise InputError(f"the {quantity} array is of type {volume.dtype}. {remedy}")
    low, high = float(volume.min()), float(volume.max())
    if not np.isfinite([low, high]).all():
        raise InputError(
            f"the {quantity} is NaN or infinite in {np.sum(~np.isfinite(volume)):,} voxels. "
            "Replace those with real values, such as the liquid's."
        )
    if low < least - _ROUNDING or high > greatest:
        worst = high if high > greatest else low
        raise InputError(f"the {quantity} array holds the value {worst:g}. {remedy}")
    volume = volume.astype(dtype, copy=False).reshape(grid.shape)
    return np.maximum(volume, least) if low < least else volume


def phantom_from_labels(
    volume: np.ndarray, grid: VoxelGrid, name: str, meaning: str | LabelTable | None
) -> Phantom:
    """Translate a volume of labels by a convention's name or a table; None recognises a convention.

    A table that has neither the label 0 nor a row for the liquid leaves 0 to it.
    """
    found = distinct_labels(volume)
    if meaning is None:
        meaning = "native" if found == [0] else recognise_convention(found)
    table: Any = CONVENTIONS[meaning] if isinstance(meaning, str) else meaning
    has_tissues = all(isinstance(entry, Tissue) for entry in table.values())
    liquid = Tissue.BACKGROUND if has_tissues else LIQUID
    notes: tuple[str, ...] = ()
    if 0 in found and 0 not in table and liquid not in table.values():
        # Rows to spare may mean that the table counts from 1 and the volume from 0.
        if not has_tissues or table.keys() - found:
            notes = ("The tissue table has no label 0, which is taken for the liquid.",)
        table = {0: liquid, **table}
    if unknown := found - table.keys():
        origin = f"the {meaning} convention" if isinstance(meaning, str) else "the tissue table"
        raise unknown_labels(origin, unknown)
    entries = [table[label] for label in found]
    if set(entries) == {liquid}:
        raise InputError("this is an empty phantom: every voxel is liquid. Check `labels`.")
    borders = np.add(found[1:], found[:-1]) / 2

    def translated(column: np.ndarray) -> np.ndarray:
        """Each voxel's entry: that of the nearest label."""
        return voxelwise(lambda v: column[borders.searchsorted(v)], volume, dtype=column.dtype)

    phantom = partial(Phantom, name, grid, notes=notes)
    if has_tissues:
        named_curves = meaning in ("pelicano_detailed", "pelicano_simple")
        return phantom(tissues=translated(np.array(entries, np.uint8)), named_curves=named_curves)
    values = np.array([entry.values_at(CURVES_GHZ) for entry in entries], np.float32)
    permittivity, conductivity = map(translated, values.T)
    curves = tuple(entry for entry in entries if entry.poles or entry == LIQUID)
    return phantom(permittivity=permittivity, conductivity=conductivity, curves=curves)


def distinct_labels(volume: np.ndarray) -> list[float]:
    """The sorted labels that occur in a volume."""
    found: set[float] = set()
    for values in chunks(volume):
        # Labels come in long runs, and one voxel of each run is far less to sort.
        changes = np.unique(np.append(values[1:][values[1:] != values[:-1]], values[0]))
        if not np.isfinite(changes).all():
            raise InputError("some voxels are NaN or infinite. Give those the liquid's value.")
        # Clipping keeps the rounding of absurd values from overflowing.
        found.update(changes.astype(np.float64).clip(-1e30, 1e30).round(LABEL_DECIMALS).tolist())
        if len(found) > MAX_LABELS:
            raise AmbiguousLabels(
                f"the volume has over {MAX_LABELS} different values, so they are not tissue "
                f"labels. If they are relative permittivities, set `labels` to {PERMITTIVITY}; "
                "if this is a scan, segment it first.",
                [PERMITTIVITY],
            )
    return sorted(found)
