"""Measurements to a file, in the format that its suffix names."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from napari_microwave.errors import InputError
from napari_microwave.io.scans.antenna_tables import write_antennas
from napari_microwave.io.scans.companions import named_after
from napari_microwave.io.scans.native import write_measurements
from napari_microwave.io.scans.sweeps import USUAL_OHMS
from napari_microwave.io.scans.touchstone import MOST_PORTS, is_touchstone, write_touchstone
from napari_microwave.io.writing import atomic, claim
from napari_microwave.settings import Settings
from napari_microwave.survey.measurements import Measurements


def save_measurements(
    path: str | Path,
    measurements: Measurements,
    *,
    settings: Settings | None = None,
    credit: str = "",
    overwrite: bool = False,
) -> None:
    """HDF5, with the `settings` that it is reconstructed with unless others are given.

    Under a name such as scan.s40p it is Touchstone, with scan_empty.s40p and scan_antennas.csv.
    The scan of a scanner gets no table.
    """
    scan = measurements.scan
    ports = None if scan is None else scan.antennas.ports.tolist()
    path = claim_measurements(path, ports, overwrite)
    if scan is None or not is_touchstone(path):
        write_measurements(path, measurements, settings, credit, overwrite)
        return
    scanner = measurements.scene.scanner
    if scan.known_object or (scanner and scanner.positions):
        raise InputError(f"{path}: Touchstone holds no positions or known object. Name a .h5 file.")
    empty, table = named_after(path)
    count = scan.antennas.ports.max()
    ohms = [wire.impedance_ohm for wire in scanner.antennas[:count]] if scanner else USUAL_OHMS
    # All are whole before any is replaced, or a full disk would pair a scan with another's files.
    with ExitStack() as stack:
        partial = stack.enter_context(atomic(path, overwrite))
        write_touchstone(partial, scan, scan.values, True, ohms)
        if scan.empty is not None:
            partial = stack.enter_context(atomic(empty, overwrite))
            write_touchstone(partial, scan, scan.empty, True, ohms)
        if scanner is None:
            write_antennas(table, scan.antennas, overwrite)
        else:
            table.unlink(missing_ok=True)  # with a table, its wires would pass for ideal dipoles
        if scan.empty is None:
            empty.unlink(missing_ok=True)  # an earlier scan's would be taken for this one's


def claim_measurements(path: str | Path, ports: Sequence[int] | None, overwrite: bool) -> Path:
    """Refuses, before a simulation, a name that cannot be written. Plane waves have no `ports`."""
    path = claim(path, overwrite)
    if not is_touchstone(path):
        return path
    if ports is None:
        raise InputError(
            f"{path}: Touchstone holds what antennas measure, not plane waves. Use the preset "
            "scanner or ring, or name a .h5 file."
        )
    if not 1 <= min(ports) <= (count := max(ports)) <= MOST_PORTS:
        raise InputError(f"{path}: Touchstone's ports go from 1 to {MOST_PORTS}. Renumber them.")
    if path.suffix.lower() != f".s{count}p":
        raise InputError(f"{path}: the array has {count} ports. Name it {path.stem}.s{count}p.")
    for companion in named_after(path):
        claim(companion, overwrite)
    return path
