"""Which kind of data a set of measurements holds."""

from napari_microwave.experiment.measurements import Measurements
from napari_microwave.inversion.scan_data import ScanData
from napari_microwave.inversion.trace_data import TraceData
from napari_microwave.inversion.views import Observations
from napari_microwave.settings import Settings


def observations(measurements: Measurements, settings: Settings, threads: int = 1) -> Observations:
    """`threads` serve what is computed outside the solves."""
    if measurements.scan is not None:
        return ScanData(measurements.scan, measurements.scene, settings, threads)
    return TraceData(measurements.views, measurements.scene, settings)
