"""What is wrong with measurements, found in a moment and without a solve."""

import numpy as np

from napari_microwave.experiment.measurements import Measurements
from napari_microwave.settings import Settings


def findings(measurements: Measurements, settings: Settings) -> tuple[str, ...]:
    """Sentences that each name a likely fault and its remedy. Nothing is corrected."""
    scan = measurements.scan
    if scan is None:
        return ()
    found = list(scan.notes)
    if scan.empty is not None and np.array_equal(scan.values, scan.empty):
        found.append("The scan and the empty scan are identical. Check that they are two files.")
    return tuple(found)
