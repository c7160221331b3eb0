"""The coupling liquid, from a dielectric probe's table of ε′ and ε″ over frequency."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.tables import Row, numbers_in, read_table
from napari_microwave.io.units import CONDUCTIVITY, in_ghz, meaning
from napari_microwave.model.materials import Material, loss_scale
from napari_microwave.schema import require

LIQUID_KEYS = ("background_permittivity", "background_conductivity", "background_relaxation")
_ONE_POLE = 0.01  # the relative error, beyond the probe's scatter, up to which one pole serves
_FEWEST = 4  # frequencies, for four unknowns
_LOG_TAUS = np.log(np.geomspace(1, 1e4, 81))  # in ps: from below water's to above glycerine's
_EPSILON = r"(e|er|eps|epsr|epsilon|ε|εr|permittivity|dk|dielectric constant)"
_COLUMNS = {
    # A sweep's table has imaginary parts too, and a probe's may give their uncertainties.
    None: r"s\d+|\d+ ?[kmg]?hz|std|sd|unc\w*|err\w*",
    "frequency": r"f|freq\w*|[kmg]?hz",
    "loss tangent": r"tan\w*|df",
    "conductivity": r"sigma|σ|cond\w*",
    "loss factor": rf"imag\w*|im|loss|eps i|{_EPSILON} ?(2|i|pp|double ?prime)",
    "permittivity": rf"{_EPSILON} ?(1|r|p|prime)?|real|re",
}


def liquid_settings(liquid: Material, frequency_ghz: float) -> dict[str, Any]:
    """The settings that describe a Debye liquid. Their ε and σ hold at `frequency_ghz`."""
    pole = (liquid.relaxation, liquid.relaxation_ps) if liquid.relaxation else None
    return dict(zip(LIQUID_KEYS, (*liquid.values_at(frequency_ghz), pole), strict=True))


def described_fit(
    path: str | Path, band_ghz: tuple[float, float] | None, frequency_ghz: float
) -> dict[str, Any]:
    """The liquid that fits a probe's table over a band, or over all its rows, as `info` prints it.

    It holds the `liquid_settings`, the `band_ghz` that was fitted, the relative rms `error`, the
    fit in words as `notes`, and warnings as `findings`.
    """
    warnings: list[str] = []
    with naming(path):
        frequencies, values = _measured(path, warnings)
        used = _in_band(frequencies, band_ghz, warnings)
    frequencies = frequencies[used]
    liquid, residual = _debye_fit(frequencies, values[used])
    # Scatter changes from row to row, which the error of a lacking pole does not.
    error, scatter = _rms(residual), _rms(np.diff(residual, 2)) / math.sqrt(6)
    if error**2 > _ONE_POLE**2 + 2 * scatter**2:
        worst = np.abs(residual).argmax()
        warnings.append(
            f"One pole is not enough for this liquid: the fit is {100 * abs(residual[worst]):.2g} "
            f"% off at {frequencies[worst]:.3g} GHz. Narrow `band_ghz`, which it is fitted over."
        )
    elif scatter > _ONE_POLE:
        warnings.append(f"The probe's values scatter by {100 * scatter:.2g} %. Measure again.")
    low, high = frequencies[[0, -1]].tolist()
    pole = f"Δε = {liquid.relaxation:g}, τ = {liquid.relaxation_ps:g} ps"
    words = (
        f"From {low:.3g} to {high:.3g} GHz the liquid fits ε∞ = {liquid.permittivity:g}, "
        f"{pole if liquid.relaxation else 'with no pole,'} and σs = {liquid.conductivity:g} S/m, "
        f"with an error of {100 * error:.2g} %."
    )
    permittivity, conductivity = liquid.values_at(frequency_ghz)
    return {
        "frequency_ghz": frequency_ghz,
        **liquid_settings(liquid, frequency_ghz),
        # Rounded up, since the pole alone must not give more than the whole.
        "background_permittivity": math.ceil(1e3 * permittivity - 1e-9) / 1e3,
        "background_conductivity": math.ceil(1e5 * conductivity * (1 + 1e-6)) / 1e5,
        "band_ghz": [low, high],
        "error": float(f"{error:.2g}"),
        "notes": [words],
        "findings": warnings,
    }


def is_probe_table(path: str | Path) -> bool:
    """Whether a file is a table with columns for the frequency and the permittivity."""
    with suppress(OSError, InputError):
        return bool(re.search(r"(?i)\.(csv|tsv|txt|prn|dat|xlsx)$", str(path)) and _rows(path))
    return False


def _debye_fit(frequencies_ghz: np.ndarray, values: np.ndarray) -> tuple[Material, np.ndarray]:
    """The curve ε∞ + Δε / (1 + jωτ) + σ / (jωε₀) of least relative error, and that (frequency,).

    For a given τ it is linear in ε∞ − 1, Δε and σ, none of which may be negative. So only τ is
    searched: on a grid, and then between the best one's neighbours.
    """
    from scipy.optimize import minimize_scalar, nnls  # slow to import

    def fitted(tau_ps: float) -> tuple[np.ndarray, np.ndarray]:
        pole = bool(tau_ps) / (1 + 2e-3j * np.pi * frequencies_ghz * tau_ps)
        terms = np.array([np.ones(len(values)), pole, -1j / (loss_scale(1) * frequencies_ghz)])
        terms, wanted = (terms / np.abs(values)).T, (values - 1) / np.abs(values)
        found = nnls(np.r_[terms.real, terms.imag], np.r_[wanted.real, wanted.imag])[0]
        return found, terms @ found - wanted

    def misfit(log_tau: float) -> float:
        return _rms(fitted(math.exp(log_tau))[1])

    best = np.argmin([misfit(tau) for tau in _LOG_TAUS])
    bounds = _LOG_TAUS.take([best - 1, best + 1], mode="clip")
    tau = _rounded(math.exp(minimize_scalar(misfit, bounds=bounds).x))
    # A pole costs time in every solve, so it must lower the error by a tenth, and by 0.1 %.
    if _rms(fitted(0)[1]) < 1.1 * misfit(math.log(tau)) + 1e-3:
        tau = 0
    found, residual = fitted(tau)
    infinite, step, conductivity = map(_rounded, found + [1, 0, 0])
    return Material("liquid", infinite, conductivity, step, tau), residual


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(np.abs(values) ** 2))


def _rounded(value: float) -> float:
    """To four digits, so that the fit in words is the very liquid that is used."""
    return round(float(f"{value:.4g}"), 6)


def _column(heading: str) -> Any:
    """What a heading means. Unlike a unit, the words in its brackets count, as in eps (imag)."""
    return meaning(_COLUMNS, re.sub("''|′′|’’|[″”\"]", " imag ", heading.replace("ϵ", "ε")))


def _rows(path: str | Path) -> list[Row]:
    return read_table(Path(path).expanduser(), _column, ("frequency", "permittivity"))


def _measured(path: str | Path, warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """A table's rising frequencies in GHz, and ε′ − jε″ at each. Repeated rows are averaged."""
    rows = _rows(path)
    require(
        rows and rows[0].cells.keys() & {"loss factor", "conductivity", "loss tangent"},
        "no table of a liquid is found in it. Give it the headings frequency_hz, e' and e''. "
        "In place of the last, conductivity or loss tangent will do.",
    )
    ghz = in_ghz(numbers_in(rows, "frequency"), rows[0].units.get("frequency", ""), warnings)
    real = numbers_in(rows, "permittivity")
    frequencies, row = np.unique(ghz, return_inverse=True)
    if len(frequencies) < _FEWEST or frequencies[0] <= 0 or np.median(real) < 0.9:
        raise InputError(
            f"a fit needs {_FEWEST} frequencies above 0, and an ε′ of at least 1. Give ε relative "
            "to vacuum."
        )
    if "loss factor" in rows[0].cells:
        loss = numbers_in(rows, "loss factor")
    elif "conductivity" in rows[0].cells:
        loss = numbers_in(rows, "conductivity", CONDUCTIVITY) / (loss_scale(1) * ghz)
    else:
        loss = real * numbers_in(rows, "loss tangent")
    sign = 1j if np.median(loss) < 0 else -1j  # some programs write Im ε, which is negative
    return frequencies, (np.bincount(row, real) + sign * np.bincount(row, loss)) / np.bincount(row)


def _in_band(
    frequencies: np.ndarray, band_ghz: tuple[float, float] | None, warnings: list[str]
) -> np.ndarray:
    """Marks the rows in the band or, where those are too few, the nearest."""
    first, last = frequencies[[0, -1]]
    low, high = band_ghz or (first, last)
    spans = (
        f"runs from {first:.3g} to {last:.3g} GHz, and the scan from {low:.3g} to {high:.3g} GHz"
    )
    if first > high or last < low:
        raise InputError(f"it {spans}. Check its unit, or measure the liquid over that band.")
    if first > 1.05 * low or last < high / 1.05:
        warnings.append(f"The probe's table {spans}. Beyond the table, the fit is a guess.")
    outside = np.maximum(low / frequencies, frequencies / high)
    return outside <= max(1 + 1e-6, np.sort(outside)[_FEWEST - 1])
