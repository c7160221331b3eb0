"""What the checks of a scan have found to be in order."""

from collections.abc import Collection
from dataclasses import replace

from napari_microwave.calibration.checks import findings
from napari_microwave.settings import Settings
from napari_microwave.survey.measurements import Measurements

_OF_THE_ARRAY = (
    "There are enough pairs of antennas.",
    "The mesh resolves frequencies of the band.",
    "The array's size suits millimetres.",
)
_OF_THE_EMPTY_SCAN = (
    "The empty scan shows no fault in the antennas or the liquid.",
    "The scan differs from the empty scan, and has its level.",
)


def passed_checks(
    measurements: Measurements, settings: Settings, found: Collection[str]
) -> tuple[str, ...]:
    """Given its `findings`. One fault may hide another, so a group passes whole or not at all."""
    if (scan := measurements.scan) is None:
        return ()
    of_array = set(findings(replace(measurements, scan=replace(scan, empty=None)), settings))
    if not of_array <= set(scan.notes):
        return ()
    calibrated = scan.empty is not None and scan.antennas.directions is not None
    return _OF_THE_ARRAY + _OF_THE_EMPTY_SCAN * (calibrated and set(found) <= of_array)
