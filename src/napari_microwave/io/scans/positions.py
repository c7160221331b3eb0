"""A scan in several positions of the array or the object, which the antenna table names."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from os.path import commonprefix
from pathlib import PureWindowsPath

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.scans.sweeps import Sweep, listed, same_frequencies
from napari_microwave.survey.scan import Antennas, Scan


def by_position(files: Collection[str], positions: Collection[str]) -> dict[str, dict[str, str]]:
    """For each position its files, each with what is left of its name without the position's.

    A position is a file, a subfolder, or a part of a name such as the z1 of z1_tx1_rx2.
    """
    whole = {position: stem(PureWindowsPath(position).name).lower() for position in positions}
    if len({*whole.values()}) < len(whole):  # as in z1/scan.s16p and z2/scan.s16p
        whole = {position: stem(position.replace("\\", "/")).lower() for position in positions}
    # The table's scan_z1 is the empty scan's empty_z1.
    names = list(whole.values())
    lead = re.sub(r"[^_ /]*$", "", commonprefix(names))
    tail = re.sub(r"[^_ /]*$", "", commonprefix([name[::-1] for name in names]))[::-1]
    short = {
        position: name.removeprefix(lead).removesuffix(tail) for position, name in whole.items()
    }
    found: dict[str, dict[str, str]] = {}
    for file in files:
        matches = [
            (len(name), match[1] is not None, position, match)
            for spellings in (whole, short)
            for position, name in spellings.items()
            if (match := re.search(_within(name), stem(file).lower()))
        ]
        if matches:
            *_, position, match = max(matches, key=lambda each: (each[1], each[0]))
            rest = match.string[: match.start()] + match.string[match.end() :]
            found.setdefault(position, {})[file] = rest
    return found


def stem(file: str) -> str:
    """Without its suffix, which the decimals of z2.5 are not."""
    return re.sub(r"\.[^\W\d_][^\W_]{1,5}$", "", file)


def _within(name: str) -> str:
    """A pattern whose group is set if `name` is a whole file or folder, and not a part of one."""
    text = re.escape(name)
    return rf"((?<![^/]){text}(?![^/]))|(?<![^\W_]){text}(?![^\W_]|\.\d)"


def renumbered(sweep: Sweep, ports: Mapping[int, int]) -> Sweep:
    """With the scan's ports in place of one position's. `ports` maps the table's to those."""
    own = np.unique(sweep.ports).tolist()
    if own == list(range(1, len(ports) + 1)) and min(ports) > 1:
        # The table counts on from position to position, and each file from 1.
        ports = dict(zip(own, (ports[number] for number in sorted(ports)), strict=True))
    known = np.asarray(np.isin(sweep.ports, list(ports)).all(axis=1))
    if sweep.values[:, ~known].any():
        absent = listed(number for number in own if number not in ports)
        raise InputError(f"the antenna table has no row for its port {absent}. Add a row for each.")
    sweep = sweep.with_channels(known)
    return replace(sweep, ports=np.vectorize(ports.__getitem__)(sweep.ports))


def in_one_scan(scans: Mapping[str, Scan], antennas: Antennas, notes: list[str]) -> Scan:
    """The channels of each position's scan, between `antennas`, which are those of all."""
    name, first = next(iter(scans.items()))
    for position, scan in scans.items():
        if not same_frequencies(first.frequencies_ghz, scan.frequencies_ghz):
            raise InputError(
                f"{position} has other frequencies than {name}. Sweep all positions alike."
            )
    said: dict[str, list[str]] = {}
    for position, scan in scans.items():
        for note in scan.notes:
            said.setdefault(note, []).append(position)
    notes = [*notes, *(f"{listed(positions)}: {note}" for note, positions in said.items())]

    def all_of(field: str) -> np.ndarray | None:
        parts = [getattr(scan, field) for scan in scans.values()]
        return None if any(part is None for part in parts) else np.hstack(parts)

    ports = np.vstack([scan.antennas.ports[scan.channels] for scan in scans.values()])
    return Scan(
        Antennas(antennas.ports, antennas.positions_mm, antennas.directions),
        first.frequencies_ghz,
        np.searchsorted(antennas.ports, ports),
        np.hstack([scan.values for scan in scans.values()]),
        all_of("empty"),
        notes=tuple(notes),
        std=all_of("std"),
    )
