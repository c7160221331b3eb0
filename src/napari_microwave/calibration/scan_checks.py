"""Faults of a scan between antennas: in its array, and between the scan and its empty scan."""

from collections.abc import Callable, Iterator

import numpy as np

from napari_microwave.calibration.calibrated_scan import chosen_frequencies
from napari_microwave.calibration.empty_checks import empty_findings
from napari_microwave.errors import SettingError
from napari_microwave.model.maps import Debye
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.options import ScanOptions
from napari_microwave.survey.scan import Scan
from napari_microwave.survey.sentences import FEWEST_PAIRS, absent_ports, port_list, too_few

SMALLEST_MM = 30.0  # across an array
_LONGEST_DELAY_NS = 0.12  # between neighbours, that an object may cause


def scan_findings(
    scan: Scan, scene: Scene, liquid: Debye, options: ScanOptions, empty_scanner: Callable[[], Scan]
) -> Iterator[str]:
    """`empty_scanner` is called for a scene with a scanner: see `ScanEngine.empty_scan`."""
    yield from absent_ports(options.ports_off, scan.antennas)
    scan = scan.without_ports(options.ports_off)
    # As in the inversion, two ports at one place are no pair.
    scan = scan.with_channels(_lengths_mm(scan) > 0)
    pairs = len(np.unique(np.sort(scan.channels, axis=1), axis=0))
    yield from too_few(pairs, FEWEST_PAIRS[2 if scan.flat else 3])
    if not pairs:
        return
    try:
        chosen_frequencies(scan, scene, liquid, options.band_ghz, options.sampling_mm)
    except SettingError as refusal:  # which a run would meet
        yield str(refusal)
        if scene.scanner is not None:
            return
    if (span := np.ptp(scan.antennas.positions_mm, axis=0).max()) < SMALLEST_MM:
        yield (
            f"The antennas span only {span:.3g} mm. If their table is in cm or inches, state that "
            "in its headings, as in x_cm."
        )
    if scan.empty is None or scan.antennas.directions is None:
        return
    if np.allclose(scan.values, scan.empty, rtol=1e-5, atol=0):
        yield "The scan and the empty scan are identical, so nothing is there. Check both files."
    low, high = options.band_ghz or (0, np.inf)
    if (band := (scan.frequencies_ghz >= low) & (scan.frequencies_ghz <= high)).any():
        scan = scan.at(np.flatnonzero(band))
    if not (scan.values.any() and np.any(scan.empty)):
        yield "The scan or the empty scan is zero throughout. Measure it again."
        return
    modelled = None if scene.scanner is None else empty_scanner()
    yield from empty_findings(scan, scene, liquid, modelled)
    yield from _between_scans(scan)


def _lengths_mm(scan: Scan) -> np.ndarray:
    """(channel,): from transmitter to receiver."""
    return np.linalg.norm(np.subtract(*scan.antennas.positions_mm[scan.channels.T]), axis=1)


def _between_scans(scan: Scan) -> Iterator[str]:
    """Neighbouring antennas hear each other almost alike, with the object or without."""
    apart = _lengths_mm(scan)
    near = apart < 0.45 * apart.max()
    by_neighbours = scan.calibration == "opposite" or near.sum() >= 4
    if scan.calibration == "ports" and by_neighbours:
        scan = scan.with_channels(near)
    scan = scan.at(np.arange(len(scan.frequencies_ghz) // 2 + 1))
    values, empty = scan.values, np.asarray(scan.empty)
    powers = [np.sum(np.abs(part) ** 2, axis=1).clip(1e-300) for part in (values, empty)]
    agreement = np.sum(values * empty.conj(), axis=1) / np.sqrt(powers[0]) / np.sqrt(powers[1])
    scale, coherence = np.median(np.sqrt(powers[0] / powers[1])), np.median(np.abs(agreement))
    scaled = (
        f"The scan is {float(f'{scale:.2g}'):g} times the empty scan, more than an object "
        "explains. Measure and save both with the same power, calibration and unit."
    )
    if not by_neighbours:
        if not 0.02 < scale < 4:
            yield scaled
    elif coherence < 0.6 and scale < 0.8:
        yield (
            "The incident wave is missing from the scan: the empty scan seems to be subtracted "
            "already. Give both as they were measured."
        )
    elif coherence < 0.5:
        yield (
            "Even between neighbouring antennas the scan is unlike the empty scan. Measure both "
            "with the same cables, calibration and sign of the phase."
        )
    elif not 0.6 < scale < 1.6:
        yield scaled
    elif (
        coherence > 0.8
        and abs(delay := _delay_ns(scan.frequencies_ghz, agreement)) > _LONGEST_DELAY_NS
    ):
        yield (
            f"The scan has a delay of {delay:.2g} ns against the empty scan, even between "
            "neighbouring antennas. Measure both with the same cables and calibration."
        )
    elif scan.calibration == "ports":
        yield from _changed_ports(scan)


def _delay_ns(frequencies_ghz: np.ndarray, turns: np.ndarray) -> float:
    if len(frequencies_ghz) < 2:
        return 0.0
    longest = min(0.5 / np.median(np.diff(frequencies_ghz)), 20)
    delays = np.linspace(-longest, longest, 4001)
    rows = slice(None, None, 1 + len(turns) // 1000)
    phases = np.exp(2j * np.pi * np.outer(delays, frequencies_ghz[rows]))
    return float(delays[(phases @ turns[rows]).real.argmax()])


def _changed_ports(scan: Scan) -> Iterator[str]:
    rows, count = scan.channels.ravel(), len(scan.antennas)
    ours, theirs = (
        np.bincount(rows, np.repeat(np.mean(np.abs(values) ** 2, axis=0), 2), count)
        for values in (scan.values, np.asarray(scan.empty))
    )
    changed = np.isin(np.arange(count), rows) & ((ours <= theirs / 25) | (theirs <= ours / 25))
    if dead := scan.antennas.ports[changed].tolist():
        yield (
            f"Port {port_list(dead)} is dead, or far weaker in one scan than in the other. Check "
            f"its cable, or set ports_off={port_list(dead, ',')}."
        )
