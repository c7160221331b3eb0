"""The tissues of a breast: their names, the numbers that phantoms give them, and their dielectrics.

The curves are the Cole-Cole fits of Lazebnik et al. (2007) and Zastrow et al. (2008).
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.materials import Material


class Tissue(IntEnum):
    """A tissue, by its code in the `native` convention.

    High, median and low rank the dielectric values within gland and within fat.
    """

    BACKGROUND = 0
    SKIN = 1
    MUSCLE = 2
    GLAND_HIGH = 3
    GLAND_MEDIAN = 4
    GLAND_LOW = 5
    TRANSITION = 6
    FAT_HIGH = 7
    FAT_MEDIAN = 8
    FAT_LOW = 9
    MALIGNANT = 10
    BENIGN = 11

    @property
    def key(self) -> str:
        """The name in settings and tables, such as "gland_high"."""
        return self.name.lower()


TUMOURS = (Tissue.MALIGNANT, Tissue.BENIGN)

# By tissue key: the numbers that `tissue_material` takes.
TissueTable = Mapping[str, Sequence[float]]
# What each label of a volume means. One table holds only tissues or only materials.
LabelTable = Mapping[float, Tissue | Material]

# Each convention's label for each tissue, in the order of `Tissue`. UWCEM has no tumours and
# leaves -3 free, so that is our addition; Pelicano means the same by it.
_LABELS: dict[str, Any] = {
    "uwcem": (-1, -2, -4, 1.1, 1.2, 1.3, 2, 3.1, 3.2, 3.3, -3, None),
    "pelicano_detailed": (0, -2, -1, 3, 2, 1, 4, 7, 6, 5, -3, -4),
    "pelicano_simple": (0, -2, -1, None, None, None, None, None, 1, None, -3, -4),
    "native": range(len(Tissue)),
}
CONVENTIONS: dict[str, dict[float, Tissue]] = {
    name: {label: Tissue(code) for code, label in enumerate(labels) if label is not None}
    for name, labels in _LABELS.items()
}
# Accepted in place of a convention: the numbers are relative permittivities, not labels.
PERMITTIVITY = "permittivity"

# Tissue key -> (relative permittivity, S/m). Divided by 5, these are the paper's Table 1.
_TEST2 = {tissue.key: (5.0, 0.0) for tissue in Tissue if tissue}
_TEST2 |= dict.fromkeys(["gland_high", "malignant", "benign"], (45.0, 6.0))
PAPER_WEIGHTS = {
    "test1": _TEST2 | dict.fromkeys(["gland_median", "gland_low"], (40.0, 5.0)),
    "test2": _TEST2,
}

# ε∞, σs in S/m, Δε, τ in ps and α. The first eight rise from pure fat to pure gland, and each
# class from `FAT_LOW` to `GLAND_HIGH` lies between two neighbours. Skin and muscle are Debye fits.
_CURVES = [
    Material("min", 2.293, 0.002, 0.141, 16.40, 0.251),
    Material("fat_low", 2.908, 0.020, 1.200, 16.88, 0.069),
    Material("fat_median", 3.140, 0.036, 1.708, 14.65, 0.061),
    Material("fat_high", 4.031, 0.083, 3.654, 14.12, 0.055),
    Material("gland_low", 9.941, 0.462, 26.60, 10.90, 0.003),
    Material("gland_median", 7.821, 0.713, 41.48, 10.66, 0.047),
    Material("gland_high", 6.151, 0.809, 48.26, 10.26, 0.049),
    Material("max", 1.000, 1.370, 66.31, 7.585, 0.063),
    Material("malignant", 6.749, 0.794, 50.09, 10.50, 0.051),
    Material("skin", 15.93, 0.831, 23.83, 13.0),
    Material("muscle", 21.66, 0.886, 33.24, 13.0),
]
CURVES = {curve.name: curve for curve in _CURVES}
# Stands for the liquid, which only the settings give. No material has these values.
LIQUID = Material("liquid", 1.0, 1e-30)

# Our word -> a pattern for the others that people use.
_SYNONYMS = {
    "background": "immersion|liquid|coupling|outside|air",
    "fat": "adipose|fatty",
    "gland": "fibroglandular|glandular|fibroconnective|fgt",
    "transition": "transitional",
    "muscle": "pectoral|pectoralis",
    "malignant": "tumou?r|cancer|carcinoma",
    "median": "mid|middle",
    "": "tissue|breast|left|right",
}


class NeedsSetting(InputError):
    """A file leaves something open that the setting `key` must say, perhaps one of `candidates`."""

    key = ""

    def __init__(self, message: str, candidates: Collection[str] = ()) -> None:
        super().__init__(message)
        self.candidates = tuple(candidates)


class AmbiguousLabels(NeedsSetting):
    """The numbers of a volume lack a meaning.

    `load_phantom` adds what is known without one: the uncropped `grid`, and any `warnings`.
    """

    key = "labels"
    grid: Any = None
    warnings: Sequence[str] = ()


class AmbiguousVariable(NeedsSetting):
    """The names of a file's arrays do not prove which of them is the phantom."""

    key = "variable"


class NoVoxelSize(NeedsSetting):
    """Neither the file nor `voxel_mm` gives a voxel size."""

    key = "voxel_mm"


class ImpossibleVoxelSize(NeedsSetting):
    """No breast or scanner could have the size that the voxels give."""

    key = "voxel_mm"


def tissues_named(name: str) -> list[Tissue]:
    """The tissue of a name as people write it, such as "Tumor_2" or "Adipose tissue".

    Plain fat or gland gives all its three classes, the median first. An unknown name gives none.
    """
    text = " ".join(re.findall(r"[^\W\d_]+", name.lower()))
    for usual, others in _SYNONYMS.items():
        text = re.sub(rf"\b({others})\b", usual, text)
    words = set(text.split())
    if "background" in words:
        words.discard("medium")
    if "benign" in words and not re.search("malignant|cancer|carcinoma", name.lower()):
        words -= {"malignant", "lesion"}  # "benign tumour"
    if words in ({"fat"}, {"gland"}):
        return [Tissue[f"{min(words)}_{rank}".upper()] for rank in ("median", "low", "high")]
    return [tissue for tissue in Tissue if words == set(tissue.key.split("_"))]


def listed(items: Iterable[object], most: int = 12) -> str:
    """The first items in a sentence, and how many more there are."""
    words = [f"{item:.8g}" if isinstance(item, float) else str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def recognise_convention(labels: Collection[float]) -> str:
    """The convention that the labels of a volume prove. The conventions clash, so never a guess."""
    found = set(labels)
    candidates = [name for name, known in CONVENTIONS.items() if found <= known.keys()]
    if "uwcem" in candidates and any(label % 1 for label in found):
        return "uwcem"
    # Negative skin and zero liquid around one of its three fats: no other convention has that.
    if "pelicano_detailed" in candidates and {-2, 0} <= found and found & {5, 6, 7}:
        return "pelicano_detailed"
    if min(found) >= 1:
        candidates.append(PERMITTIVITY)
    if candidates:
        raise AmbiguousLabels(
            f"the values {listed(labels)} do not show for certain which tissues are meant. Set "
            f"`labels` to {' or '.join(candidates)}, or to the path of your own tissue table.",
            candidates,
        )
    nearest = min(CONVENTIONS, key=lambda name: len(found - CONVENTIONS[name].keys()))
    raise unknown_labels(f"the nearest convention, {nearest},", found - CONVENTIONS[nearest].keys())


def unknown_labels(origin: str, labels: Collection[float]) -> AmbiguousLabels:
    """The error for labels that the convention or table `origin` lacks."""
    return AmbiguousLabels(
        f"unknown labels: {origin} lacks {listed(sorted(labels))}. Correct those voxels, or set "
        "`labels` to another convention or to a table that lists every label."
    )


def uwcem_media_numbers(tissues: np.ndarray) -> np.ndarray:
    """`Tissue` codes as float32 UWCEM media numbers. A benign lesion becomes median gland."""
    numbers = _LABELS["uwcem"]
    return np.array([*numbers[:-1], numbers[Tissue.GLAND_MEDIAN]], np.float32)[tissues]


def tissue_material(numbers: Sequence[float]) -> Material:
    """The dielectric that the numbers of a tissue table give, once they are checked.

    They are (ε, σ in S/m); or (ε∞, Δε, σs in S/m, τ in ps) for a Debye curve, then α for a
    Cole-Cole curve, and then (Δε, τ, α) for each further pole.
    """
    if len(numbers) == 2:
        numbers = numbers[0], 0.0, numbers[1], 0.0
    if len(numbers) == 4:
        numbers = *numbers, 0.0
    if len(numbers) % 3 != 2:
        raise InputError(
            f"{len(numbers)} numbers are no tissue. Give ε and σ; or ε∞, Δε, σs and τ in ps "
            "for a Debye curve; or those and α for a Cole-Cole curve."
        )
    permittivity, step, conductivity, tau, alpha, *rest = numbers
    further = tuple(zip(rest[::3], rest[1::3], rest[2::3], strict=True))
    if permittivity < 1 or conductivity < 0:
        raise InputError(
            f"permittivity {permittivity:g} and conductivity {conductivity:g} cannot be. Give "
            "a relative permittivity of at least 1, and S/m that are not negative."
        )
    material = Material("tissue", permittivity, conductivity, step, tau, alpha, further)
    for step, tau, alpha in material.poles:
        # No relaxation is shorter than 0.1 ps, so such a τ is in another unit.
        if step < 0 or tau < 0.1 or not 0 <= alpha < 1:
            raise InputError(
                f"Δε = {step:g}, τ = {tau:g} ps and α = {alpha:g} cannot be. None is negative, α "
                "is below 1, and τ is in ps unless a table's heading names another unit."
            )
    return material


def tissue_curves(
    tissue: Tissue, table: TissueTable | None = None, *, named_curves: bool = False
) -> list[Material]:
    """The lower and the upper curve of a tissue. UWCEM's pval places a voxel between them.

    An entry of `table` serves as both. So does the curve of the tissue's own name, if there is one
    and the tissue is no class of fat or gland, or `named_curves` is set.
    """
    if table and tissue.key in table:
        return [tissue_material(table[tissue.key])] * 2
    is_class = Tissue.GLAND_HIGH <= tissue <= Tissue.FAT_LOW
    if is_class and not (named_curves and tissue.key in CURVES):
        return _CURVES[Tissue.FAT_LOW - tissue :][:2]
    # No curve of a benign lesion is published with the others, so we take it for ordinary gland.
    return [CURVES["gland_median" if tissue == Tissue.BENIGN else tissue.key]] * 2


def tissue_values(
    tissue: Tissue, frequency_ghz: float, table: TissueTable, *, named_curves: bool = False
) -> list[float]:
    """A tissue's relative permittivity and S/m, midway between its two curves."""
    curves = tissue_curves(tissue, table, named_curves=named_curves)
    return np.mean([curve.values_at(frequency_ghz) for curve in curves], axis=0).tolist()


def tissue_line(frequency_ghz: float) -> float:
    """The slope dσ/dε in S/m of the straight line from median fat to median gland."""
    fat, gland = (CURVES[key].values_at(frequency_ghz) for key in ("fat_median", "gland_median"))
    return (gland[1] - fat[1]) / (gland[0] - fat[0])
