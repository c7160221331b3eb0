"""A scan that is calibrated by a known object, as a plain scan with its empty scan."""

from dataclasses import replace

import numpy as np

from napari_microwave.cache import cached_array
from napari_microwave.forward.execution.executor import Executor
from napari_microwave.forward.yee.known_objects import with_and_without
from napari_microwave.model.materials import Materials
from napari_microwave.settings import Settings, objects
from napari_microwave.survey.calibrated_scan import chosen_frequencies
from napari_microwave.survey.calibration import channel_gains, channel_weights, known_corrections
from napari_microwave.survey.empty_fit import EmptyFit, modelled_channels
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Scan

_FREQUENCIES = 21  # that are kept, beside those that are fitted
_FLAT_STEP = 0.25  # of `sampling_mm`: a plane is cheap, and metal is drawn in whole cells
_UNLIKE = 0.4, 0.15  # misfits: of its scattered field, and of its whole scan


def by_known_object(
    measurements: Measurements, settings: Settings, executor: Executor
) -> Measurements:
    """It keeps some frequencies of the fitted band, and no reflections. A note tells more."""
    scene, scan, options = measurements.scene, measurements.scan, objects.scan_options(settings)
    assert scan is not None
    liquid = Materials.of(scene, objects.materials(settings)).liquid
    rows = chosen_frequencies(scan, scene, liquid, options.band_ghz, options.sampling_mm)
    scan = scan.at(np.union1d(rows, np.linspace(rows[0], rows[-1], _FREQUENCIES).astype(int)))
    scan = scan.without_ports(options.ports_off)
    scan = scan.with_channels(modelled_channels(scan))
    step_mm = options.sampling_mm * (_FLAT_STEP if scene.flat else 1)
    survey = Scan(
        scan.antennas, scan.frequencies_ghz, scan.channels, np.zeros(0)
    )  # for any patient
    inputs = scan.known_object, survey, scene, liquid, step_mm
    filled, empty = cached_array(with_and_without, *inputs, executor=executor)
    scattered, measured = filled - empty, np.asarray(scan.empty)
    if scene.scanner is None:  # the direct wave is known better than a grid gives it
        exact = EmptyFit.at(scan.frequencies_ghz, scan, scene, liquid).modelled
        unit = np.sum(exact * empty.conj(), axis=1) / np.sum(np.abs(empty) ** 2, axis=1)
        scattered, empty = unit[:, None] * scattered, exact
    if scan.known is None:
        modelled, how = empty + scattered, "stands in for the empty scan"
        gains = channel_gains(scan, measured, modelled).values
        found, scan = measured / gains, replace(scan, empty=measured - gains * scattered)
    else:
        found = (scan.known - measured) / channel_gains(scan, measured, empty).values
        factors = known_corrections(scan, found, scattered, empty)
        std = None if scan.std is None else scan.std / np.abs(factors)
        scan = replace(scan, values=measured + (scan.values - measured) / factors, std=std)
        found, modelled = found / factors, scattered
        how = f"corrects the channels' gains by {np.median(np.abs(factors - 1)):.0%}"
    weights = np.sqrt(channel_weights(modelled))
    misfit = np.linalg.norm(weights * (found - modelled)) / np.linalg.norm(weights * modelled)
    note = f"The known object {how}. Its scan then departs from its model by {misfit:.0%}."
    if misfit > _UNLIKE[scan.known is None]:
        note += " That is too much to trust: check its place, size and material, and the scanner."
    plain = replace(scan, known=None, known_object=(), notes=(*scan.notes, note))
    return replace(measurements, scan=plain)
