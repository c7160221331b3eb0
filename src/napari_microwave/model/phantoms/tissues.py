"""The tissues of a breast, and the numbers that each family of phantoms gives them."""

import re
from collections.abc import Collection
from enum import IntEnum

from napari_microwave.errors import InputError


class Tissue(IntEnum):
    """High, median and low rank the dielectric values within gland and within fat."""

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

_SYNONYMS = {
    word: usual
    for usual, words in {
        "background": "immersion liquid coupling outside air",
        "fat": "adipose fatty",
        "gland": "fibroglandular glandular fibroconnective fgt",
        "transition": "transitional",
        "muscle": "pectoral pectoralis",
        "malignant": "tumour tumor cancer carcinoma",
        "median": "mid middle",
    }.items()
    for word in words.split()
}


def tissues_named(name: str) -> list[Tissue]:
    """The tissue of a name as people write it; for plain fat or gland all three, the median first.

    Empty for an unknown name.
    """
    # A number tells the parts of one tissue apart, as in "Tumor_2".
    words = {_SYNONYMS.get(word, word) for word in re.findall(r"[^\W\d_]+", name.lower())}
    words -= {"tissue", "breast", "left", "right"}
    if "background" in words:
        words.discard("medium")
    if "benign" in words and not re.search("malignant|cancer|carcinoma", name.lower()):
        words -= {"malignant", "lesion"}  # "benign tumour"
    if words in ({"fat"}, {"gland"}):
        return [Tissue[f"{min(words)}_{rank}".upper()] for rank in ("median", "low", "high")]
    return [tissue for tissue in Tissue if words == set(tissue.key.split("_"))]


_PELICANO_SHARED: dict[float, Tissue] = {
    -4: Tissue.BENIGN,
    -3: Tissue.MALIGNANT,
    -2: Tissue.SKIN,
    -1: Tissue.MUSCLE,
    0: Tissue.BACKGROUND,
}

CONVENTIONS: dict[str, dict[float, Tissue]] = {
    "uwcem": {
        -4: Tissue.MUSCLE,
        # Our addition: UWCEM has no tumours and leaves -3 free, and Pelicano means the same by it.
        -3: Tissue.MALIGNANT,
        -2: Tissue.SKIN,
        -1: Tissue.BACKGROUND,
        1.1: Tissue.GLAND_HIGH,
        1.2: Tissue.GLAND_MEDIAN,
        1.3: Tissue.GLAND_LOW,
        2: Tissue.TRANSITION,
        3.1: Tissue.FAT_HIGH,
        3.2: Tissue.FAT_MEDIAN,
        3.3: Tissue.FAT_LOW,
    },
    "pelicano_detailed": {
        **_PELICANO_SHARED,
        1: Tissue.GLAND_LOW,
        2: Tissue.GLAND_MEDIAN,
        3: Tissue.GLAND_HIGH,
        4: Tissue.TRANSITION,
        5: Tissue.FAT_LOW,
        6: Tissue.FAT_MEDIAN,
        7: Tissue.FAT_HIGH,
    },
    "pelicano_simple": {**_PELICANO_SHARED, 1: Tissue.FAT_MEDIAN},
    "native": {int(tissue): tissue for tissue in Tissue},
}

# Accepted in place of a convention: the numbers are relative permittivities, not labels.
PERMITTIVITY = "permittivity"


_PLAIN = {tissue.key: (5.0, 0.0) for tissue in Tissue if tissue is not Tissue.BACKGROUND}
_DENSEST = dict.fromkeys(["gland_high", "malignant", "benign"], (45.0, 6.0))
_OTHER_GLAND = dict.fromkeys(["gland_median", "gland_low"], (40.0, 5.0))

# Tissue key -> (relative permittivity, S/m). Divided by 5, these are the paper's Table 1.
PAPER_WEIGHTS: dict[str, dict[str, tuple[float, float]]] = {
    "test1": _PLAIN | _DENSEST | _OTHER_GLAND,
    "test2": _PLAIN | _DENSEST,
}


class NeedsSetting(InputError):
    """A file leaves something open that the setting `key` must say, perhaps one of `candidates`."""

    key = ""

    def __init__(self, message: str, candidates: Collection[str] = ()) -> None:
        super().__init__(message)
        self.candidates = tuple(candidates)


class AmbiguousLabels(NeedsSetting):
    """The numbers do not prove what they mean."""

    key = "labels"


class AmbiguousVariable(NeedsSetting):
    """The names of a file's arrays do not prove which of them is the phantom."""

    key = "variable"


class NoVoxelSize(NeedsSetting):
    """Neither the file nor `voxel_mm` gives a voxel size that a breast could have."""

    key = "voxel_mm"


def listed(labels: Collection[float]) -> str:
    """The first few labels, for a message."""
    shown = ", ".join(f"{label:.8g}" for label in sorted(labels)[:12])
    return shown + (", ..." if len(labels) > 12 else "")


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
            f"the values {listed(found)} do not show for certain which tissues are meant. Set "
            f"`labels` to {' or '.join(candidates)}, or to the path of your own tissue table.",
            candidates,
        )
    nearest = min(CONVENTIONS, key=lambda name: len(found - CONVENTIONS[name].keys()))
    raise InputError(
        f"unknown labels: the nearest convention, {nearest}, lacks "
        f"{listed(found - CONVENTIONS[nearest].keys())}. Correct those voxels, or set `labels` "
        "to the path of a table that gives each label a tissue."
    )
