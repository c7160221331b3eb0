"""How a layer of tissues is coloured, named and first sliced."""

from typing import Any

import numpy as np
from napari.utils.colormaps import DirectLabelColormap

from napari_microwave.model.phantoms.tissues import Tissue, tissue_values
from napari_microwave.settings import Settings

# Yellow fat and pale gland, as in an atlas; the tumours have colours that no tissue has.
_COLOURS = {
    Tissue.BACKGROUND: "transparent",
    Tissue.SKIN: "#c9705c",
    Tissue.MUSCLE: "#7d2a2a",
    Tissue.GLAND_HIGH: "#7a3f8f",
    Tissue.GLAND_MEDIAN: "#9a5ba6",
    Tissue.GLAND_LOW: "#b980bb",
    Tissue.TRANSITION: "#e6bfae",
    Tissue.FAT_HIGH: "#f0d58c",
    Tissue.FAT_MEDIAN: "#f4dc93",
    Tissue.FAT_LOW: "#f7e29b",
    Tissue.MALIGNANT: "#e6142c",
    Tissue.BENIGN: "#2ca58d",
}
_LEGEND = {
    "skin": (Tissue.SKIN,),
    "muscle": (Tissue.MUSCLE,),
    "gland": (Tissue.GLAND_MEDIAN, Tissue.GLAND_HIGH, Tissue.GLAND_LOW),
    "transition": (Tissue.TRANSITION,),
    "fat": (Tissue.FAT_MEDIAN, Tissue.FAT_HIGH, Tissue.FAT_LOW),
    "malignant tumour": (Tissue.MALIGNANT,),
    "benign lesion": (Tissue.BENIGN,),
}


def tissue_colours() -> DirectLabelColormap:
    colours: dict[int | None, str] = {int(tissue): colour for tissue, colour in _COLOURS.items()}
    colours[None] = "white"  # a label that is no tissue
    return DirectLabelColormap(color_dict=colours)


def tissue_features(settings: Settings, named_curves: bool) -> dict[str, list[Any]]:
    """What napari says of the label under the pointer."""
    rows = [("liquid", settings.background_permittivity, settings.background_conductivity)]
    frequency, table = settings.frequency_ghz, settings.tissue_table
    for tissue in list(Tissue)[1:]:
        permittivity, conductivity = tissue_values(
            tissue, frequency, table, named_curves=named_curves
        )
        rows.append((tissue.key.replace("_", ", "), permittivity, conductivity))
    return {
        "index": [int(tissue) for tissue in Tissue],
        "tissue": [name for name, _, _ in rows],
        "ε": [f"{permittivity:.3g} ε₀" for _, permittivity, _ in rows],
        "σ": [f"{conductivity:.3g} S/m" for _, _, conductivity in rows],
    }


def tissue_legend(tissues: np.ndarray) -> list[tuple[str, str]]:
    """The colour and the name of each kind of tissue, with the labels that paint it."""
    present = np.flatnonzero(np.bincount(tissues[::2, ::2, ::2].ravel()))
    return [
        (_COLOURS[kind[0]], f"{name} ({min(kind):d}{f'–{max(kind):d}' * (len(kind) > 1)})")
        for name, kind in _LEGEND.items()
        if np.isin(kind, present).any() or name.startswith("malignant")
    ]


def tumour_centre(tissues: np.ndarray) -> np.ndarray | None:
    """(axis,): the voxel in the middle of the malignant tissue, or else of the benign."""
    for tissue in (Tissue.MALIGNANT, Tissue.BENIGN):
        if (marked := tissues == tissue).any():
            counts = [marked.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
            return np.array([count.argmax() for count in counts])
    return None
