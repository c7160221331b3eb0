"""The one model of a dielectric: tissue, liquids, plastics and metal, in physical units."""

from dataclasses import dataclass, replace
from math import inf, pi
from typing import Self

import numpy as np

from napari_microwave.errors import InputError

VACUUM_PERMITTIVITY = 8.8541878128e-12  # F/m
TISSUE_TAU_PS = 15.0  # the one relaxation time that all tissue has in the solvers
_FIT_POINTS = 32


def loss_scale(frequency_ghz: float) -> float:
    """ωε₀ in S/m: the conductivity that an imaginary permittivity of 1 stands for."""
    return 2e9 * pi * frequency_ghz * VACUUM_PERMITTIVITY


@dataclass(frozen=True)
class Material:
    """A dielectric, or a perfect conductor. With the time factor exp(+jωt), its permittivity is

        ε(ω) = ε∞ + Δε / (1 + (jωτ)^(1 − α)) + σ / (jωε₀).

    That is a Cole-Cole curve, a Debye curve if α is 0, and a constant with a loss if Δε is 0. The
    solvers take Debye curves only. The fields up to `relaxation_ps` are the keys of a material in
    a scanner's file.
    """

    name: str
    permittivity: float = 1.0  # ε∞, relative to vacuum
    conductivity: float = 0.0  # the static σ, in S/m
    relaxation: float = 0.0  # Δε
    relaxation_ps: float = 0.0  # τ
    alpha: float = 0.0
    further_poles: tuple[tuple[float, float, float], ...] = ()  # Δε, τ in ps and α of each
    is_metal: bool = False  # the numbers then mean nothing

    @property
    def poles(self) -> list[tuple[float, float, float]]:
        """Δε, τ in ps and α of each pole that has any strength."""
        first = self.relaxation, self.relaxation_ps, self.alpha
        return [pole for pole in (first, *self.further_poles) if pole[0]]

    def permittivity_at(self, frequencies_hz: np.ndarray | float) -> np.ndarray:
        """The complex relative permittivity ε′ − jε″, in the shape of the frequencies."""
        jw = 2j * np.pi * np.asarray(frequencies_hz)
        poles = sum(step / (1 + (jw * ps * 1e-12) ** (1 - alpha)) for step, ps, alpha in self.poles)
        return self.permittivity + poles + self.conductivity / (jw * VACUUM_PERMITTIVITY)

    def values_at(self, frequency_ghz: float) -> tuple[float, float]:
        """ε′, and the effective conductivity σ + ωε₀ε″ of the poles in S/m."""
        if not 0 < frequency_ghz < inf:
            raise InputError(
                f"Tissue values are undefined at {frequency_ghz} GHz. Give a positive frequency."
            )
        value = complex(replace(self, conductivity=0.0).permittivity_at(1e9 * frequency_ghz))
        return value.real, self.conductivity - loss_scale(frequency_ghz) * value.imag

    def with_values(self, permittivity: float, conductivity: float, frequency_ghz: float) -> Self:
        """With the same poles, and the ε∞ and static σ that give these `values_at`."""
        real, loss = replace(self, permittivity=0.0, conductivity=0.0).values_at(frequency_ghz)
        return replace(self, permittivity=permittivity - real, conductivity=conductivity - loss)

    def with_loss_tangent(self, tangent: float, frequency_ghz: float) -> Self:
        """With the static σ that gives tan δ = ε″ / ε′ at this frequency."""
        real = self.values_at(frequency_ghz)[0]
        return self.with_values(real, tangent * real * loss_scale(frequency_ghz), frequency_ghz)

    def debye_fit(
        self, frequency_ghz: float, band_ghz: tuple[float, float], tau_ps: float = TISSUE_TAU_PS
    ) -> "Material":
        """The Debye curve of `tau_ps` that has this one's values at `frequency_ghz`.

        Its Δε gives the least relative error of the complex ε over the band, as far as ε∞ ≥ 1 and
        σ ≥ 0 allow. The curve is linear in Δε, so that is one projection.
        """
        permittivity, conductivity = self.values_at(frequency_ghz)

        def debye(step: float) -> Material:
            pole = Material(self.name, 0.0, 0.0, step, tau_ps)
            return pole.with_values(permittivity, conductivity, frequency_ghz)

        # A band of one frequency leaves the slope there to be fitted.
        edges = 1e9 * np.linspace(0.99 * min(band_ghz), 1.01 * max(band_ghz), _FIT_POINTS + 1)
        hertz = (edges[1:] + edges[:-1]) / 2
        wanted, flat, unit = (curve.permittivity_at(hertz) for curve in (self, debye(0), debye(1)))
        gap, slope = (wanted - flat) / np.abs(wanted), (unit - flat) / np.abs(wanted)
        best = np.vdot(slope, gap).real / np.vdot(slope, slope).real
        # The margin keeps both bounds once the values are rounded to float32.
        real, loss = Material("pole", 0.0, 0.0, 1.0, tau_ps).values_at(frequency_ghz)
        most = min((0.99999 * permittivity - 1) / real, 0.99999 * conductivity / loss)
        return debye(max(min(float(best), most), 0.0))


AIR = Material("air")
METAL = Material("metal", is_metal=True)
