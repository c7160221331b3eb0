"""The empty scanner as it was measured, beside its model."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.analysis.findings import self_calibrated
from napari_microwave.calibration.gains import channel_gains, channel_weights
from napari_microwave.gui.work.activities import Activity, await_compiler
from napari_microwave.gui.work.subjects import Measured
from napari_microwave.gui.work.tasks import Task
from napari_microwave.runs.computing import engine_of
from napari_microwave.settings import Settings
from napari_microwave.simulation.scans import ScanEngine
from napari_microwave.survey.scan import Spectra


@dataclass(frozen=True, eq=False)
class Comparison:
    spectra: Spectra  # of the empty scanner itself, with the ports' gains taken out
    unexplained: float  # of all transmissions

    def channel(self, sender: int, receiver: int) -> int | None:
        """By reciprocity, one that was measured only the other way serves too."""
        for pair in ((sender, receiver), (receiver, sender)):
            if len(found := np.flatnonzero((self.spectra.ports == pair).all(axis=1))):
                return int(found[0])
        return None

    def unexplained_of(self, channel: int) -> float:
        return _share(self.spectra.measured[:, channel], self.spectra.predicted[:, channel])


def compared(measured: Measured, settings: Settings, task: Task) -> Comparison:
    await_compiler(task)
    task.report(Activity("Solving the empty scanner"))
    measurements = measured.file.measurements(settings)
    here = measured.file.decided(measurements, settings).changed(scheduler=None)
    engine = engine_of(self_calibrated(measurements, here, task.cancelled), here, task.cancelled)
    assert isinstance(engine, ScanEngine)
    scan = engine.empty_scan().without_ports(settings.ports_off)
    assert scan.empty is not None
    # Leakage adds to a reflection, so transmissions alone give the gains.
    between = scan.channels[:, 0] != scan.channels[:, 1]
    modelled = scan.values[:, between]
    calibrated = (
        scan.empty / channel_gains(scan, between * scan.empty, between * scan.values).values
    )
    # Unweighted, the share would be that of neighbours alone.
    weights = np.sqrt(channel_weights(modelled))
    ports = scan.antennas.ports[scan.channels]
    return Comparison(
        Spectra(scan.frequencies_ghz, ports, calibrated, scan.values),
        _share(weights * calibrated[:, between], weights * modelled),
    )


def _share(measured: np.ndarray, modelled: np.ndarray) -> float:
    return float(np.linalg.norm(measured - modelled) / np.linalg.norm(measured))
