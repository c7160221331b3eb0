"""The findings: what the checks before a run say of measurements of either kind."""

from collections.abc import Collection
from contextlib import closing
from dataclasses import replace

from napari_microwave.calibration.scan_checks import scan_findings
from napari_microwave.calibration.self_calibration import self_calibrated
from napari_microwave.calibration.trace_checks import trace_findings
from napari_microwave.settings import Settings
from napari_microwave.simulation.scans import ScanEngine
from napari_microwave.simulation.scenes import material_map
from napari_microwave.solvers.executor import Executor
from napari_microwave.survey.scan import Measurements, Scan


def findings(measurements: Measurements, settings: Settings) -> tuple[str, ...]:
    """Sentences that each name a likely fault and its remedy. Notes come first."""
    return findings_after(measurements, self_calibrated(measurements, settings), settings)


def findings_after(
    described: Measurements, calibrated: Measurements, settings: Settings
) -> tuple[str, ...]:
    """The `findings` of measurements that are `self_calibrated` already. They need no image."""
    scene, scan = calibrated.scene, calibrated.scan
    if scan is None:
        liquid = material_map(scene, settings).liquid_at
        return tuple(trace_findings(calibrated.views, scene, liquid, settings.sampling_mm))

    def empty_scanner() -> Scan:
        with closing(Executor(settings)) as executor:
            return ScanEngine(calibrated, settings, executor).empty_scan()

    found = [*scan.notes, *scan_findings(scan, scene, settings, empty_scanner)]
    held = described.scene.background, described.scene.background_conductivity
    stated = settings.background_permittivity, settings.background_conductivity
    if stated != held and scene.scanner is None:
        found.append(
            f"The measurements were opened in a liquid of ε = {held[0]:g} and σ = {held[1]:g} S/m, "
            f"which holds, but the settings say {stated[0]:g} and {stated[1]:g}. Open them with "
            "these settings."
        )
    return tuple(found)


def passed_checks(
    measurements: Measurements, settings: Settings, found: Collection[str]
) -> tuple[str, ...]:
    """Sentences on what is in order in a scan, given its `findings`.

    One fault may hide another, so the checks of the array pass all together or not at all, and so
    do those of the empty scan.
    """
    if (scan := measurements.scan) is None:
        return ()
    if findings(replace(measurements, scan=replace(scan, empty=None)), settings) != scan.notes:
        return ()
    of_the_array = (
        "There are enough pairs of antennas.",
        "The mesh resolves frequencies of the band.",
        "The array's size suits millimetres.",
    )
    if scan.empty is None or scan.antennas.directions is None or set(found) - set(scan.notes):
        return of_the_array
    return of_the_array + (
        "The empty scan shows no fault in the antennas or the liquid.",
        "The scan differs from the empty scan, and has its level.",
    )
