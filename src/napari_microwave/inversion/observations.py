"""Which kind of data a set of measurements holds."""

from napari_microwave.forward.engine import Observations
from napari_microwave.forward.fefd.engine import TraceData
from napari_microwave.forward.scans.engine import ScanData
from napari_microwave.settings import Settings
from napari_microwave.survey.measurements import Measurements


def observations(measurements: Measurements, settings: Settings, threads: int = 1) -> Observations:
    """`threads` serve what is computed outside the solves."""
    if measurements.scan is not None:
        return ScanData(measurements.scan, measurements.scene, settings, threads)
    return TraceData(measurements.views, measurements.scene, settings)
