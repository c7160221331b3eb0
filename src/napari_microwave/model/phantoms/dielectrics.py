"""Dielectric values of breast tissue (Lazebnik et al. 2007; Zastrow et al. 2008)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.materials import (
    TISSUE_TAU_PS,
    VACUUM_PERMITTIVITY,
    Material,
    loss_scale,
)
from napari_microwave.model.phantoms.tissues import Tissue

_FIT_POINTS = 32

# By tissue key: (ε, S/m), or the parameters of a curve; see `ColeCole.from_parameters`.
TissueTable = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class ColeCole:
    """A Cole-Cole curve. With alpha = 0 it is a Debye curve, and without a step a constant."""

    permittivity_infinite: float
    permittivity_step: float
    tau_ps: float
    alpha: float
    static_conductivity: float  # S/m
    further_poles: tuple[tuple[float, float, float], ...] = ()  # step, tau_ps, alpha

    @classmethod
    def from_parameters(cls, numbers: Sequence[float]) -> "ColeCole":
        """From (ε, σ), or (ε∞, Δε, σs, τ in ps), then α, then (Δε, τ, α) for each further pole."""
        if len(numbers) == 2:
            if numbers[0] < 1 or numbers[1] < 0:
                raise InputError(
                    f"permittivity {numbers[0]:g} and conductivity {numbers[1]:g} cannot be. Give "
                    "a relative permittivity of at least 1, and S/m that are not negative."
                )
            return cls(numbers[0], 0.0, TISSUE_TAU_PS, 0.0, numbers[1])
        if len(numbers) != 4 and (len(numbers) < 5 or len(numbers) % 3 != 2):
            raise InputError(
                f"{len(numbers)} numbers are no tissue. Give ε and σ; or ε∞, Δε, σs and τ in ps "
                "for a Debye curve; or those and α for a Cole-Cole curve."
            )
        infinite, step, static, tau, alpha, *rest = (
            [*numbers, 0.0] if len(numbers) == 4 else numbers
        )
        further = tuple(zip(rest[::3], rest[1::3], rest[2::3], strict=True))
        if infinite < 1 or static < 0:
            raise InputError(
                f"ε∞ = {infinite:g} and σs = {static:g} cannot be. Give a relative permittivity "
                "of at least 1, and S/m that are not negative."
            )
        for pole in [(step, tau, alpha), *further]:
            if pole[0] < 0 or pole[1] < 0 or not 0 <= pole[2] < 1:
                raise InputError(
                    "Δε = {:g}, τ = {:g} ps and α = {:g} cannot be. None is negative, and α is "
                    "below 1.".format(*pole)
                )
            if pole[0] and pole[1] < 0.1:
                raise InputError(
                    f"τ = {pole[1]:g} ps is far shorter than any relaxation. If it is in seconds "
                    "or ns, give it in ps, or name the unit in the table's heading."
                )
        return cls(infinite, step, tau, alpha, static, further)

    @property
    def is_dispersive(self) -> bool:
        return any(step for step, _, _ in self._poles)

    @property
    def _poles(self) -> list[tuple[float, float, float]]:
        return [(self.permittivity_step, self.tau_ps, self.alpha), *self.further_poles]

    def at(self, frequency_ghz: float) -> tuple[float, float]:
        """Relative permittivity and effective conductivity in S/m."""
        if not 0 < frequency_ghz < math.inf:
            raise InputError(
                f"Tissue values are undefined at {frequency_ghz} GHz. Give a positive frequency."
            )
        omega = 2e9 * math.pi * frequency_ghz
        poles = sum(
            step / (1 + (1e-12j * omega * tau_ps) ** (1 - alpha))
            for step, tau_ps, alpha in self._poles
        )
        return (
            self.permittivity_infinite + poles.real,
            self.static_conductivity - omega * VACUUM_PERMITTIVITY * poles.imag,
        )

    def complex_permittivity(self, frequency_ghz: float) -> complex:
        """ε − jσ/(ωε₀)."""
        permittivity, conductivity = self.at(frequency_ghz)
        return complex(permittivity, -conductivity / loss_scale(frequency_ghz))

    def debye_fit(
        self, frequency_ghz: float, band_ghz: Sequence[float], tau_ps: float = TISSUE_TAU_PS
    ) -> "ColeCole":
        """The Debye curve of `tau_ps` that equals this one at `frequency_ghz`, with ε∞ >= 1 and
        σs >= 0, and has the least relative error of the complex permittivity over the band."""
        permittivity, conductivity = self.at(frequency_ghz)
        pole_permittivity, pole_conductivity = ColeCole(0, 1, tau_ps, 0, 0).at(frequency_ghz)

        def debye(step: float) -> ColeCole:
            infinite = permittivity - step * pole_permittivity
            return ColeCole(infinite, step, tau_ps, 0.0, conductivity - step * pole_conductivity)

        # A band of one frequency leaves the slope there to be fitted.
        edges = np.linspace(0.99 * min(band_ghz), 1.01 * max(band_ghz), _FIT_POINTS + 1)
        wanted, flat, unit = (
            np.array([curve.complex_permittivity(f) for f in (edges[1:] + edges[:-1]) / 2])
            for curve in (self, debye(0), debye(1))
        )
        gap, slope = (wanted - flat) / np.abs(wanted), (unit - flat) / np.abs(wanted)
        best = np.vdot(slope, gap).real / np.vdot(slope, slope).real
        # The margin keeps both bounds once the values are rounded to float32.
        most = min(
            (0.99999 * permittivity - 1) / pole_permittivity,
            0.99999 * conductivity / pole_conductivity,
        )
        return debye(max(min(float(best), most), 0.0))


# Stands for the liquid, which only the settings give. No material has these values.
LIQUID = ColeCole(1.0, 0.0, TISSUE_TAU_PS, 0.0, 1e-30)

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


def tissue_line(frequency_ghz: float) -> float:
    """The S/m that tissue gains for each unit of ε, from fat to gland."""
    fat, gland = (CURVES[key].at(frequency_ghz) for key in ("fat_median", "gland_median"))
    return (gland[1] - fat[1]) / (gland[0] - fat[0])


def tissue_curves(
    tissue: Tissue, table: TissueTable | None = None, *, named_curves: bool = False
) -> tuple[ColeCole, ColeCole]:
    """The lower and the upper curve of a tissue. An entry of `table` serves as both.

    With `named_curves`, a tissue that has a curve of its own name lies on that curve.
    """
    if table and tissue.key in table:
        curve = ColeCole.from_parameters(table[tissue.key])
        return curve, curve
    lower, upper = BOUNDING_CURVES[tissue]
    if named_curves and tissue.key in CURVES:
        lower = upper = tissue.key
    return CURVES[lower], CURVES[upper]


def tissue_values(
    tissue: Tissue, frequency_ghz: float, table: TissueTable, *, named_curves: bool = False
) -> list[float]:
    """Relative permittivity and S/m, midway between a tissue's two curves."""
    curves = tissue_curves(tissue, table, named_curves=named_curves)
    return np.mean([curve.at(frequency_ghz) for curve in curves], axis=0).tolist()


def tissue_material(numbers: Sequence[float]) -> Material:
    """The material of a row of a tissue table."""
    c = ColeCole.from_parameters(numbers)
    first = c.permittivity_infinite, c.static_conductivity, c.permittivity_step, c.tau_ps, c.alpha
    return Material("tissue", *first, c.further_poles)
