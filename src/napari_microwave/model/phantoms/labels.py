"""From the numbers stored in a volume to a phantom."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.dielectrics import LIQUID, ColeCole
from napari_microwave.model.phantoms.phantom import CURVES_GHZ, Phantom
from napari_microwave.model.phantoms.tissues import (
    CONVENTIONS,
    PERMITTIVITY,
    AmbiguousLabels,
    Tissue,
    listed,
    recognise_convention,
)
from napari_microwave.model.phantoms.voxels import VoxelGrid, slabs

MAX_LABELS = 4096
# Labels are compared after rounding, because 1.1 differs between float32 and float64.
LABEL_DECIMALS = 2

# Label -> tissue, or label -> (relative permittivity, S/m) or a curve or its parameters.
LabelTable = Mapping[float, Tissue] | Mapping[float, tuple[float, ...] | ColeCole]


def phantom_from_labels(
    volume: np.ndarray,
    grid: VoxelGrid,
    name: str,
    meaning: str | LabelTable | None = None,
    *,
    fraction: np.ndarray | None = None,
    credit: str = "",
    step: float = 0.0,
) -> Phantom:
    """Translate a label volume by a convention's name or a table; None recognises a convention.

    A value less than `step` from a known label is that label. A table that has neither 0 nor a
    row for the liquid leaves 0 to it.
    """
    stored = distinct_labels(volume)
    known = CONVENTIONS.get(meaning, {}) if isinstance(meaning, str) else meaning
    found = _snapped(stored, known or {label for c in CONVENTIONS.values() for label in c}, step)
    if meaning is None:
        if found == [0]:
            raise _empty_phantom()
        meaning = recognise_convention(found)
    table: dict[float, Any] = dict(CONVENTIONS[meaning] if isinstance(meaning, str) else meaning)
    is_of_values = not all(isinstance(entry, Tissue) for entry in table.values())
    notes: tuple[str, ...] = ()
    has_liquid = any(entry in (Tissue.BACKGROUND, LIQUID) for entry in table.values())
    if 0 in found and 0 not in table and not has_liquid:
        # Rows to spare may mean that the table counts from 1 and the volume from 0.
        if is_of_values or table.keys() - set(found):
            notes = ("The tissue table has no label 0, which is taken for the liquid.",)
        table[0] = LIQUID if is_of_values else Tissue.BACKGROUND
    if unknown := set(found) - table.keys():
        origin = f"the {meaning} convention" if isinstance(meaning, str) else "the tissue table"
        raise InputError(
            f"unknown labels: {origin} lacks {listed(unknown)}. Correct those voxels, or set "
            "`labels` to another convention or to a table that lists every label."
        )
    meanings = [table[label] for label in found]
    phantom = partial(Phantom, name, grid, credit, notes=notes)
    if is_of_values:
        curves = [m if isinstance(m, ColeCole) else ColeCole.from_parameters(m) for m in meanings]
        if set(curves) == {LIQUID}:
            raise _empty_phantom()
        values = np.array([curve.at(CURVES_GHZ) for curve in curves], np.float32)
        permittivity, conductivity = (_translated(volume, stored, column) for column in values.T)
        kept = tuple(curve for curve in curves if curve.is_dispersive or curve == LIQUID)
        return phantom(permittivity=permittivity, conductivity=conductivity, curves=kept)
    if not any(meanings):
        raise _empty_phantom()
    tissues = _translated(volume, stored, np.array(meanings, np.uint8))
    named_curves = meaning in ("pelicano_detailed", "pelicano_simple")
    return phantom(tissues=tissues, fraction=fraction, named_curves=named_curves)


def distinct_labels(volume: np.ndarray) -> list[float]:
    """The sorted labels that occur in a volume."""
    found: set[float] = set()
    for slab in slabs(volume):
        values = volume[slab].ravel(order="K")
        # Labels come in long runs, and one voxel of each run is far less to sort.
        changes = np.unique(np.append(values[1:][values[1:] != values[:-1]], values[0]))
        if not np.isfinite(changes).all():
            raise InputError(
                "some voxels are NaN or infinite. Replace those with the liquid's value."
            )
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


def uwcem_media_numbers(tissues: np.ndarray) -> np.ndarray:
    """`Tissue` codes as float32 UWCEM media numbers. A benign lesion becomes median gland."""
    numbers = {tissue: label for label, tissue in CONVENTIONS["uwcem"].items()}
    numbers[Tissue.BENIGN] = numbers[Tissue.GLAND_MEDIAN]
    return np.array([numbers[tissue] for tissue in Tissue], np.float32)[tissues]


def _snapped(found: list[float], known: Collection[float], step: float) -> list[float]:
    if not step:
        return found
    labels = np.array(list(known), float)
    nearest = [labels[np.abs(labels - value).argmin()].item() for value in found]
    # The values found are rounded themselves.
    reach = min(0.9 * step, 0.45) + 0.5 * 10.0**-LABEL_DECIMALS
    return [a if abs(a - b) <= reach else b for a, b in zip(nearest, found, strict=True)]


def _translated(volume: np.ndarray, labels: list[float], entries: np.ndarray) -> np.ndarray:
    """Each voxel's entry: that of the nearest of the sorted `labels`."""
    borders = (np.array(labels[1:]) + labels[:-1]) / 2
    result = np.empty_like(volume, dtype=entries.dtype)
    for slab in slabs(volume):
        # Searching in memory order is several times faster on the Fortran order of most files.
        flip = np.transpose if volume.flags.f_contiguous else np.asarray
        flip(result[slab])[...] = entries[np.searchsorted(borders, flip(volume[slab]))]
    return result


def _empty_phantom() -> InputError:
    return InputError(
        "this is an empty phantom: every voxel is liquid. "
        "Choose a volume with tissue in it, or check the setting `labels`."
    )
