"""Dielectric values of breast tissue (Lazebnik et al. 2007; Zastrow et al. 2008)."""

import math
from dataclasses import dataclass

from napari_microwave.errors import InputError
from napari_microwave.phantoms.tissues import Tissue

VACUUM_PERMITTIVITY = 8.8541878128e-12  # F/m


@dataclass(frozen=True)
class ColeCole:
    """A single-pole Cole-Cole curve; with alpha = 0 it is a Debye curve."""

    permittivity_infinite: float
    permittivity_step: float
    tau_ps: float
    alpha: float
    static_conductivity: float  # S/m

    def at(self, frequency_ghz: float) -> tuple[float, float]:
        """Relative permittivity and effective conductivity in S/m."""
        if not 0 < frequency_ghz < math.inf:
            raise InputError(
                f"Tissue values are undefined at {frequency_ghz} GHz. Give a positive frequency."
            )
        omega = 2e9 * math.pi * frequency_ghz
        pole = self.permittivity_step / (1 + (1e-12j * omega * self.tau_ps) ** (1 - self.alpha))
        return (
            self.permittivity_infinite + pole.real,
            self.static_conductivity - omega * VACUUM_PERMITTIVITY * pole.imag,
        )


CURVES = {
    "min": ColeCole(2.293, 0.141, 16.40, 0.251, 0.002),
    "fat_low": ColeCole(2.908, 1.200, 16.88, 0.069, 0.020),
    "fat_median": ColeCole(3.140, 1.708, 14.65, 0.061, 0.036),
    "fat_high": ColeCole(4.031, 3.654, 14.12, 0.055, 0.083),
    "gland_low": ColeCole(9.941, 26.60, 10.90, 0.003, 0.462),
    "gland_median": ColeCole(7.821, 41.48, 10.66, 0.047, 0.713),
    "gland_high": ColeCole(6.151, 48.26, 10.26, 0.049, 0.809),
    "max": ColeCole(1.000, 66.31, 7.585, 0.063, 1.370),
    "malignant": ColeCole(6.749, 50.09, 10.50, 0.051, 0.794),
    "skin": ColeCole(15.93, 23.83, 13.0, 0.0, 0.831),
    "muscle": ColeCole(21.66, 33.24, 13.0, 0.0, 0.886),
}

# The lower and upper curve of each tissue; UWCEM's pval places a voxel between them.
BOUNDING_CURVES = {
    Tissue.SKIN: ("skin", "skin"),
    Tissue.MUSCLE: ("muscle", "muscle"),
    Tissue.GLAND_HIGH: ("gland_high", "max"),
    Tissue.GLAND_MEDIAN: ("gland_median", "gland_high"),
    Tissue.GLAND_LOW: ("gland_low", "gland_median"),
    Tissue.TRANSITION: ("fat_high", "gland_low"),
    Tissue.FAT_HIGH: ("fat_median", "fat_high"),
    Tissue.FAT_MEDIAN: ("fat_low", "fat_median"),
    Tissue.FAT_LOW: ("min", "fat_low"),
    Tissue.MALIGNANT: ("malignant", "malignant"),
    # No curve is published with the others; we take a benign lesion for ordinary gland.
    Tissue.BENIGN: ("gland_median", "gland_median"),
}


def tissue_range(
    tissue: Tissue, frequency_ghz: float, *, named_curves: bool = False
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The lowest and the highest (relative permittivity, S/m) of a tissue.

    With `named_curves`, a tissue that has a curve of its own name lies on that curve.
    """
    lower, upper = BOUNDING_CURVES[tissue]
    if named_curves and tissue.key in CURVES:
        lower = upper = tissue.key
    return CURVES[lower].at(frequency_ghz), CURVES[upper].at(frequency_ghz)
