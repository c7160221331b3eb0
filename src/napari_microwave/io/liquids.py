"""The liquid from a dielectric probe's table: one Debye pole and a static conductivity."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.table_rows import Row, numbers_in, read_table
from napari_microwave.io.units import CONDUCTIVITY, in_ghz

LIQUID_KEYS = ("background_permittivity", "background_conductivity", "background_relaxation")
SUFFIXES = (".csv", ".tsv", ".txt", ".prn", ".dat", ".xlsx")
ONE_POLE = 0.01  # the relative error, beyond the probe's scatter, up to which one pole serves
_SIEMENS = 2e9 * np.pi * 8.8541878128e-12  # S/m for each unit of ε″ at 1 GHz
_FEWEST = 4  # frequencies, for four unknowns
_TAUS_PS = np.geomspace(1, 1e4, 81)
_EPSILON = r"(e|er|eps|epsr|epsilon|ε|εr|permittivity|dk|dielectric constant)"
_COLUMNS = {
    "frequency": r"f|freq\w*|[kmg]?hz",
    "loss tangent": r"tan\w*|df",
    "conductivity": r"sigma|σ|cond\w*",
    "loss factor": rf"imag\w*|im|loss|eps i|{_EPSILON} ?(2|i|pp|double ?prime)",
    "permittivity": rf"{_EPSILON} ?(1|r|p|prime)?|real|re",
}


@dataclass(frozen=True)
class LiquidFit:
    """ε = ε∞ + Δε / (1 + jωτ) + σs / (jωε₀)."""

    infinite: float  # ε∞
    step: float  # Δε; 0 if the table shows no dispersion
    tau_ps: float
    static_conductivity: float  # S/m
    band_ghz: tuple[float, float]  # of the rows that were fitted
    error: float  # the root mean square of |fit - table| / |table|
    warnings: tuple[str, ...]

    def settings(self, frequency_ghz: float) -> dict[str, Any]:
        """The settings of this liquid, whose ε and σ hold at `frequency_ghz`."""
        turn = 2e-3 * np.pi * frequency_ghz * self.tau_ps
        real = self.step / (1 + turn**2)
        conductivity = self.static_conductivity + _SIEMENS * frequency_ghz * real * turn
        return {
            # Rounded up, since the pole alone must not give more than the whole.
            "background_permittivity": math.ceil(1e3 * (self.infinite + real) - 1e-9) / 1e3,
            "background_conductivity": math.ceil(1e5 * conductivity * (1 + 1e-6)) / 1e5,
            "background_relaxation": (self.step, self.tau_ps) if self.step else None,
        }

    def __str__(self) -> str:
        pole = f"ε∞ = {self.infinite:g}, Δε = {self.step:g}, τ = {self.tau_ps:g} ps"
        return (
            "From {:.3g} to {:.3g} GHz the liquid fits ".format(*self.band_ghz)
            + (pole if self.step else f"ε = {self.infinite:g}, with no pole,")
            + f" and σs = {self.static_conductivity:g} S/m, with an error of "
            f"{100 * self.error:.2g} %."
        )


def described_fit(
    path: str | Path, band_ghz: tuple[float, float] | None, frequency_ghz: float
) -> dict[str, Any]:
    fit = fit_liquid(path, band_ghz)
    return {
        "frequency_ghz": frequency_ghz,
        **fit.settings(frequency_ghz),
        "band_ghz": list(fit.band_ghz),
        "error": float(f"{fit.error:.2g}"),
        "notes": [str(fit)],
        "findings": list(fit.warnings),
    }


def is_probe_table(path: str | Path) -> bool:
    path = Path(path).expanduser()
    try:
        return path.suffix.lower() in SUFFIXES and bool(_rows(path))
    except (OSError, InputError):
        return False


def fit_liquid(path: str | Path, band_ghz: tuple[float, float] | None = None) -> LiquidFit:
    """Fits the rows of a probe's table that lie in the band, or all of them."""
    from scipy.optimize import minimize_scalar  # slow to import

    warnings: list[str] = []
    with naming(path):
        frequencies, values = _read(Path(path).expanduser(), warnings)
        used = _in_band(frequencies, band_ghz, warnings)
    frequencies, values = frequencies[used], values[used]

    def misfit(log_tau: float) -> float:
        return _rms(_linear_fit(frequencies, values, math.exp(log_tau))[1])

    taus = np.log(_TAUS_PS)
    best = int(np.argmin([misfit(tau) for tau in taus]))
    bounds = taus[max(best - 1, 0)], taus[min(best + 1, len(taus) - 1)]
    tau = _rounded(math.exp(minimize_scalar(misfit, bounds=bounds, method="bounded").x))
    found, residual = _linear_fit(frequencies, values, tau)
    plain = _linear_fit(frequencies, values, 0)
    # A pole costs time in every solve, so it must earn its place.
    if _rms(plain[1]) < 1.1 * _rms(residual) + 1e-3:
        (found, residual), tau = plain, 0
    # Scatter changes from row to row, which a lacking pole does not.
    scatter = _rms(np.diff(residual, 2)) / math.sqrt(6)
    if _rms(residual) ** 2 > ONE_POLE**2 + 2 * scatter**2:
        worst = np.abs(residual).argmax()
        warnings.append(
            f"One pole is not enough for this liquid: the fit is {100 * abs(residual[worst]):.2g} "
            f"% off at {frequencies[worst]:.3g} GHz. Narrow `band_ghz`, which it is fitted over."
        )
    elif scatter > ONE_POLE:
        warnings.append(
            f"The probe's values scatter by {100 * scatter:.2g} %. Measure the liquid again."
        )
    infinite, step, conductivity = (_rounded(value) for value in found + [1, 0, 0])
    band = float(frequencies[0]), float(frequencies[-1])
    return LiquidFit(infinite, step, tau, conductivity, band, _rms(residual), tuple(warnings))


def _linear_fit(
    frequencies: np.ndarray, values: np.ndarray, tau_ps: float
) -> tuple[np.ndarray, np.ndarray]:
    """ε∞ - 1, Δε and σs, none below 0; and the relative residual (frequency,)."""
    from scipy.optimize import nnls  # slow to import

    pole = bool(tau_ps) / (1 + 2e-3j * np.pi * frequencies * tau_ps)
    terms = np.column_stack([np.ones(len(values)), pole, -1j / (_SIEMENS * frequencies)])
    terms, wanted = terms / np.abs(values)[:, None], (values - 1) / np.abs(values)
    found, needed = np.zeros(3), terms.any(axis=0)
    system = np.vstack([terms.real, terms.imag])[:, needed]
    found[needed] = nnls(system, np.r_[wanted.real, wanted.imag])[0]
    return found, terms @ found - wanted


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def _rounded(value: float) -> float:
    return round(float(f"{value:.4g}"), 6)


def _column(heading: str) -> str | None:
    heading = re.sub("''|′′|’’|[″”\"]", " imag ", heading.replace("ϵ", "ε"))
    words = " ".join(re.findall(r"[^\W_]+", heading.lower()))
    # A sweep's table has imaginary parts too, and a probe's may give their uncertainties.
    if re.search(r"\bs\d|\d ?[kmg]?hz|\b(std|sd|unc\w*|err\w*)\b", words):
        return None
    named = (name for name, known in _COLUMNS.items() if re.search(rf"\b({known})\b", words))
    return next(named, None)


def _rows(path: Path) -> list[Row]:
    return read_table(path, _column, ("frequency", "permittivity"))


def _read(path: Path, warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies in GHz, and ε′ - jε″ at each. Repeated rows are averaged."""
    rows = _rows(path)
    losses = ("loss factor", "conductivity", "loss tangent")
    loss = next((column for column in losses if rows and column in rows[0].cells), None)
    if loss is None:
        raise InputError(
            "no table of a liquid is found in it. Give it the headings frequency_hz, e' and e''. "
            "In place of the last, conductivity or loss tangent will do."
        )
    frequencies = in_ghz(
        numbers_in(rows, "frequency"), rows[0].units.get("frequency", ""), warnings
    )
    real = numbers_in(rows, "permittivity")
    if frequencies.min() <= 0 or np.median(real) < 0.9:
        raise InputError(
            "its frequencies must be above 0, and its ε′ at least 1. Give ε relative to vacuum."
        )
    if loss == "conductivity":
        imaginary = np.array([row.number(loss, CONDUCTIVITY) for row in rows])
        imaginary /= _SIEMENS * frequencies
    else:
        imaginary = numbers_in(rows, loss) * (real if loss == "loss tangent" else 1)
    # Some programs write the imaginary part with its sign.
    values = real - 1j * imaginary * (-1 if np.median(imaginary) < 0 else 1)
    frequencies, row = np.unique(frequencies, return_inverse=True)
    if len(frequencies) < _FEWEST:
        raise InputError(f"a fit needs {_FEWEST} frequencies. Measure the liquid at more.")
    sums = np.bincount(row, values.real) + 1j * np.bincount(row, values.imag)
    return frequencies, sums / np.bincount(row)


def _in_band(
    frequencies: np.ndarray, band_ghz: tuple[float, float] | None, warnings: list[str]
) -> np.ndarray:
    """The rows in the band; where those are too few, the nearest."""
    low, high = band_ghz or frequencies[[0, -1]]
    spans = (
        f"runs from {frequencies[0]:.3g} to {frequencies[-1]:.3g} GHz, and the scan from "
        f"{low:.3g} to {high:.3g} GHz"
    )
    if frequencies[0] > high or frequencies[-1] < low:
        raise InputError(f"it {spans}. Check its unit, or measure the liquid over that band.")
    if frequencies[0] > 1.05 * low or frequencies[-1] < high / 1.05:
        warnings.append(f"The probe's table {spans}. Beyond the table, the fit is a guess.")
    outside = np.maximum(low / frequencies, frequencies / high)
    return outside <= max(1 + 1e-6, np.sort(outside)[_FEWEST - 1])
