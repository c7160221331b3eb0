"""Spectra between antennas, as a group of a measurement file."""

import h5py
import numpy as np

from napari_microwave.io.hdf5 import Entries, storable
from napari_microwave.io.scanners import solids_from_text, solids_text
from napari_microwave.io.scans.antenna_tables import checked_antennas
from napari_microwave.io.scans.sweeps import HIGHEST_GHZ, listed
from napari_microwave.survey.scan import Antennas, Scan


def write_scan(group: h5py.Group, scan: Scan) -> None:
    antennas = scan.antennas
    group.update(
        frequencies_ghz=scan.frequencies_ghz,
        channels=antennas.ports[scan.channels],
        values=scan.values,
    )
    group.attrs.update(flat=int(scan.flat), calibration=scan.calibration)
    if scan.empty is not None:
        group["empty"] = scan.empty
    if scan.std is not None:
        group["std"] = scan.std
    if scan.known_object:
        group["known_object"] = solids_text(scan.known_object)
    if scan.known is not None:
        group["known"] = scan.known
    if scan.notes:
        group["notes"] = list(map(storable, scan.notes))
    table = group.create_group("antennas")
    table.update(ports=antennas.ports, positions_mm=antennas.positions_mm)
    if antennas.directions is not None:
        table["directions"] = antennas.directions


def read_scan(group: Entries) -> Scan:
    group.refuse_misspelt("antennas", "frequencies_ghz", "channels", "empty", "flat", "calibration")
    antennas = _read_antennas(group.group("antennas"))
    frequencies = group.array("frequencies_ghz", ("frequency",))
    if frequencies[0] <= 0 or (np.diff(frequencies) <= 0).any():
        raise group.error("frequencies_ghz", "does not rise from above 0. Sort it; drop repeats.")
    if frequencies[-1] > HIGHEST_GHZ:
        raise group.error("frequencies_ghz", f"reaches {frequencies[-1]:g}. Give it in GHz.")
    ports = _whole(group, "channels", ("channel", 2))
    if len(unknown := np.setdiff1d(ports, antennas.ports)):
        raise group.error("channels", f"has port {listed(unknown)}, which `antennas/ports` lacks.")
    order = np.argsort(antennas.ports)
    channels = order[np.searchsorted(antennas.ports, ports, sorter=order)]
    shape = len(frequencies), len(channels)
    calibration = group.text("calibration", "ports")
    if calibration not in ("ports", "opposite"):
        raise group.error("calibration", f"is {calibration[:40]!r}. Use ports or opposite.")
    std = group.array("std", shape) if "std" in group else None
    if std is not None and std.min() <= 0:
        raise group.error("std", "is not above 0 throughout. Correct it, or leave it out.")
    return Scan(
        antennas,
        frequencies,
        channels,
        group.array("values", shape, complex),
        group.array("empty", shape, complex) if "empty" in group else None,
        bool(group.number("flat", 0)),
        "ports" if calibration == "ports" else "opposite",
        tuple(group.texts("notes", ("note",))) if "notes" in group else (),
        std,
        solids_from_text(group.text("known_object")) if "known_object" in group else (),
        group.array("known", shape, complex) if "known" in group else None,
    )


def _read_antennas(group: Entries) -> Antennas:
    group.refuse_misspelt("ports", "positions_mm", "directions")
    ports = _whole(group, "ports", ("antenna",))
    shape = len(ports), 3
    directions = group.array("directions", shape) if "directions" in group else None
    return checked_antennas(Antennas(ports, group.array("positions_mm", shape), directions))


def _whole(group: Entries, name: str, shape: tuple[int | str, ...]) -> np.ndarray:
    numbers = group.array(name, shape)
    if (numbers % 1).any() or numbers.min() < 0 or numbers.max() > 10**9:
        raise group.error(name, "holds something other than port numbers. Give whole numbers.")
    return numbers.astype(int)
