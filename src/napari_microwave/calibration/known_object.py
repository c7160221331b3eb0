"""A scan that is calibrated by a known object, as a plain scan with its empty scan."""

from dataclasses import replace

import numpy as np

from napari_microwave.cache import cached_array
from napari_microwave.calibration.calibrated_scan import chosen_frequencies
from napari_microwave.calibration.empty_fit import EmptyFit, modelled_channels
from napari_microwave.calibration.gains import channel_gains, channel_weights, known_corrections
from napari_microwave.calibration.known_objects import with_and_without
from napari_microwave.errors import InputError
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.scanner import Solid
from napari_microwave.settings import Settings, objects
from napari_microwave.solvers.executor import Executor
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Scan

_FREQUENCIES = 21  # that are kept, beside those that are fitted
_FLAT_STEP = 0.25  # of `sampling_mm`: a plane is cheap, and metal is drawn in whole cells
_FAINT = 0.02  # of the direct wave: a scattered field below this is lost in the ports' drift
_UNLIKE_FIELD, _UNLIKE_SCAN = 0.5, 0.15  # misfits: of its scattered field, and of its whole scan
_MOST_LEFT = 0.3  # of the imaged object's field: the error that it may leave there


def by_known_object(
    measurements: Measurements, settings: Settings, executor: Executor
) -> Measurements:
    """It keeps some frequencies of the fitted band, and no reflections. A note tells more."""
    scene, scan, options = measurements.scene, measurements.scan, objects.scan_options(settings)
    assert scan is not None
    liquid = MaterialMap.of(scene, objects.materials(settings)).debye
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
    name, strength = _name(scan.known_object), _share(scattered, empty)
    if not strength > _FAINT:
        plane = scan.antennas.positions_mm[0, 2]
        raise InputError(
            f"{name} scatters only {strength:.1%} of the direct wave on the solver's grid, too "
            f"little to calibrate by. It must {f'cross the plane z = {plane:g} mm, ' * scene.flat}"
            "lie among the antennas, and differ from the liquid. Check its place and unit, or use "
            "a thicker one."
        )
    if scan.known is None:
        gains = channel_gains(scan, measured, empty + scattered).values
        misfit = _share(measured / gains - empty - scattered, empty + scattered)
        scan, how = (
            replace(scan, empty=measured - gains * scattered),
            "stands in for the empty scan",
        )
        # What the model misses of the known object's field is taken for the imaged object's.
        imaged = _share((scan.values - scan.empty) / gains, empty)
        most = min(_UNLIKE_SCAN, _MOST_LEFT * imaged / strength)
        remedy = "or measure the empty scanner too"
    else:
        found = (scan.known - measured) / channel_gains(scan, measured, empty).values
        factors = known_corrections(scan, found, scattered, empty)
        misfit = _share(found / factors - scattered, scattered)
        # A correction counts as far as it stands out from its own error, as in Wiener's filter.
        error = misfit**2 * len(np.unique(scan.channels)) / len(scan.channels) * 2
        size = np.mean(np.square(np.abs(factors - 1)), axis=1, keepdims=True)
        factors = 1 + (factors - 1) * (1 - error / size.clip(error + 1e-30))
        std = None if scan.std is None else scan.std / np.abs(factors)
        scan = replace(scan, values=measured + (scan.values - measured) / factors, std=std)
        how = f"corrects the channels' gains by {np.median(np.abs(factors - 1)):.0%}"
        most, remedy = _UNLIKE_FIELD, "or use an object that scatters more"
    if not misfit <= most:
        raise InputError(
            f"{name} has a scan that departs from its model by {misfit:.0%}, and over {most:.0%} "
            f"would spoil the image. Check its place, size and material and the scanner, {remedy}."
        )
    note = f"The known object {how}. Its scan then departs from its model by {misfit:.0%}."
    plain = replace(scan, known=None, known_object=(), notes=(*scan.notes, note))
    return replace(measurements, scan=plain)


def _share(part: np.ndarray, whole: np.ndarray) -> float:
    """The ratio of their amplitudes (frequency, channel), with no few channels deciding."""
    weights = np.sqrt(channel_weights(whole))
    return float(np.linalg.norm(weights * part) / np.linalg.norm(weights * whole))


def _name(solids: tuple[Solid, ...]) -> str:
    """As the subject of a sentence."""
    corners = np.vstack([solid.shape.bounds_mm for solid in solids])
    ends = (", ".join(f"{mm:.4g}" for mm in end) for end in (corners.min(0), corners.max(0)))
    names = ", ".join(solid.name or f"a solid of {solid.material.name}" for solid in solids)
    return "The known object ({}), from ({}) to ({}) mm,".format(names, *ends)
