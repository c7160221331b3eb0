"""From options to measurements, with all that the user should know of them."""

from argparse import Namespace
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.analysis.findings import findings
from napari_microwave.cli.options import chosen_settings, given_keys, named_keys
from napari_microwave.cli.terminal import Bar
from napari_microwave.io.liquids import LIQUID_KEYS, fit_liquid
from napari_microwave.io.scans.companions import find_companions
from napari_microwave.io.scans.formats import format_of
from napari_microwave.io.scans.loading import MeasurementFile
from napari_microwave.io.scans.needs import NeedsEmpty, RadarOnly
from napari_microwave.model.scanner import Scanner
from napari_microwave.results import Result
from napari_microwave.runs.choices import LIQUID, as_toml
from napari_microwave.runs.effects import Effects
from napari_microwave.runs.forecast import forecast
from napari_microwave.settings import Settings
from napari_microwave.settings.objects import in_scanner
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Scan


@dataclass(frozen=True)
class Opened:
    measurements: Measurements
    settings: Settings
    credit: str
    effects: Effects
    notes: list[str]
    warnings: list[str]  # of the options

    @cached_property
    def findings(self) -> tuple[str, ...]:
        """These may solve the empty scanner, so ask for the forecast first."""
        return findings(self.measurements, self.settings)


def open_file(
    arguments: Namespace, source: str, like: Result | None = None
) -> tuple[MeasurementFile, Settings, list[str]]:
    """The file with its companions, the settings for it, and what to tell of those found.

    The settings start from those of `like`, if that is an image of the same kind of data.
    """
    companions: dict[str, Any] = {}
    beside, notes = find_companions(source), []
    scanner: str | Scanner | None = chosen_settings(arguments).scanner
    if like is not None and not (scanner or arguments.antennas) and format_of(Path(source)):
        scanner = like.final.scene.scanner  # its file may be gone, or changed
    if scanner is not None:
        beside = replace(beside, antennas=None)
    for key, what in (("empty", "empty scan"), ("antennas", "antenna table")):
        companions[key] = getattr(arguments, key)
        if companions[key] is None and (found := getattr(beside, key)) is not None:
            companions[key] = found
            notes.append(f"Found the {what} {found}")
    companions |= {key: getattr(arguments, key, None) for key in ("known", "known_object")}
    polarisation = chosen_settings(arguments, like.settings if like else None).polarisation
    with Bar("Downloading") as bar:
        file = MeasurementFile.open(
            source, **companions, polarisation=polarisation, scanner=scanner, progress=bar.download
        )
    if like is not None and (like.final.spectra is None) == (file.scan is None):
        kept = {"noise", "seed", "omega", "threads", "memory_gb", "scanner"}
        defaults = like.settings.changed(**file.defaults.model_dump(include=kept))
        file = replace(file, defaults=in_scanner(defaults, file.scanner), knows_liquid=True)
        notes.append("The settings start from those of the other image.")
    settings = chosen_settings(arguments, file.defaults, under_file=file.scan is not None)
    if arguments.liquid is not None:
        own = {key: getattr(settings, key) for key in LIQUID_KEYS if key in named_keys(arguments)}
        file, settings = file.in_liquid(arguments.liquid, settings)
        settings = settings.changed(**own)
        if file.liquid is not None:
            notes.append(f"{arguments.liquid}: {file.liquid}")
            notes += [f"`{key}` is as you set it, not as fitted." for key in own]
    return file, settings if like else file.suiting(settings, given_keys(arguments)), notes


def described_scan(arguments: Namespace) -> dict[str, Any]:
    """For `info`. A scan that cannot be reconstructed is still described."""
    file, chosen, notes = open_file(arguments, arguments.phantom)
    described = {} if file.scan is None else _spectra(file.scan)
    try:
        opened = prepared(arguments, file, chosen, notes)
    except (NeedsEmpty, RadarOnly) as error:
        assert file.scan is not None
        return {**described, "notes": [*notes, *file.scan.notes], "findings": [str(error)]}
    scene, views = opened.measurements.scene, opened.measurements.views
    if (scan := opened.measurements.scan) is not None:
        described = _spectra(scan)  # the preset ring makes it 2D
    if scene.scanner is not None:
        described["scanner"] = scanner_summary(scene.scanner)
        expected = forecast(opened.measurements, opened.settings)  # before the checks solve it
        described["forecast"] = str(expected)
    if views:
        described["views"] = [view.source.name for view in views]
        described["receivers"] = [len(view.positions_mm) for view in views]
        described["walls"] = scene.walls
    return {
        **described,
        "background_permittivity": scene.background,
        "background_conductivity": scene.background_conductivity,
        "shape": list(scene.voxels.shape),
        "spacing_mm": list(scene.voxels.spacing_mm),
        "affine": scene.voxels.affine.tolist(),
        "notes": opened.notes,
        "findings": [*opened.warnings, *opened.findings],
    }


def described_liquid(arguments: Namespace) -> dict[str, Any]:
    """For `info` on a probe's table: the fit over `band_ghz`, or over all its rows."""
    settings = chosen_settings(arguments, Settings.from_preset("scanner"))
    fit = fit_liquid(
        arguments.phantom, settings.band_ghz if "band_ghz" in given_keys(arguments) else None
    )
    return {
        "frequency_ghz": settings.frequency_ghz,
        **fit.settings(settings.frequency_ghz),
        "band_ghz": list(fit.band_ghz),
        "error": float(f"{fit.error:.2g}"),
        "notes": [str(fit)],
        "findings": list(fit.warnings),
    }


def scanner_summary(scanner: Scanner) -> str:
    size = " x ".join(f"{mm:.0f}" for mm in np.ptp(scanner.bounds_mm, axis=0))
    patient = "a" if scanner.patient else "no"
    counts = f"{len(scanner.antennas)} antennas and {len(scanner.solids)} solids"
    return f"{counts} within {size} mm, with {patient} patient"


def summarised(scan: Scan) -> str:
    low, high = scan.frequencies_ghz[[0, -1]]
    noise = (
        "" if scan.std is None else f"; repeated sweeps give a noise of {np.median(scan.std):.2g}"
    )
    return (
        f"{len(scan.channels):,} channels between {len(np.unique(scan.channels))} antennas, at "
        f"{len(scan.frequencies_ghz):,} frequencies from {low:.3g} to {high:.3g} GHz{noise}"
    )


def _spectra(scan: Scan) -> dict[str, Any]:
    return {
        "antennas": len(np.unique(scan.channels)),
        "channels": len(scan.channels),
        "frequencies": len(scan.frequencies_ghz),
        "band_ghz": scan.frequencies_ghz[[0, -1]].tolist(),
        "dimensions": 2 if scan.flat else 3,
    }


def prepared(
    arguments: Namespace, file: MeasurementFile, chosen: Settings, found: list[str]
) -> Opened:
    effects = Effects(chosen, named_keys(arguments), stated=file.defaults)
    if file.scan is not None and file.scan.calibration == "opposite":
        effects.used.add("polarisation")  # by reading the file
    data = effects.input(file.measurements)
    settings = file.decided(data, chosen)
    given = given_keys(arguments)
    if data.scan is None:
        receivers = sum(len(view.positions_mm) for view in data.views)
        walls = "open space" if data.scene.walls == "absorbing" else "Neumann boundaries"
        notes = [*found, f"{file.path}: {receivers:,} receivers in all, and {walls}"]
    else:
        notes = [*found, f"{file.path}: {summarised(data.scan)}"]
        notes.append(_liquid(settings, file, given))
    decider = "file" if data.scene.scanner is None else "scanner"
    warnings = [
        f"The {decider if key in LIQUID else 'file'} decides `{key}`, so "
        f"{as_toml(kept) or 'none'} is used, not {as_toml(asked)}."
        for key in sorted(given & Settings.model_fields.keys())
        if (asked := getattr(chosen, key)) != (kept := getattr(settings, key))
    ]
    if data.scan is None and (arguments.empty or arguments.antennas):
        warnings.append("The file holds plane waves, so --empty and --antennas do nothing.")
    return Opened(data, settings, file.credit, effects, notes, warnings)


def _liquid(settings: Settings, file: MeasurementFile, given: set[str]) -> str:
    values = settings.background_permittivity, settings.background_conductivity
    stated = "The liquid has ε = {:g} and σ = {:g} S/m.".format(*values)
    assumed = [
        key
        for key in LIQUID[:2]
        if key not in given
        and not (file.knows_liquid and getattr(settings, key) == getattr(file.defaults, key))
    ]
    if not assumed or file.liquid or file.scanner:
        return stated
    options = " ".join(f"--set {key}=…" for key in assumed)
    return f"{stated} The file does not say that; it is the preset's. Give yours with {options}"
