"""One sweep from many files, each of which holds a few ports of the array."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.scans.antenna_tables import AntennaTable
from napari_microwave.io.scans.file_names import paired
from napari_microwave.io.scans.noise import DOUBTFUL
from napari_microwave.io.scans.sweeps import Sweep, averaged, joined, listed, same_frequencies

Parts = dict[tuple[int, ...], Sweep]  # by the antennas on the analyser's ports 1, 2, …


def merged(sweeps: Mapping[str, Sweep], names: Mapping[str, str], table: AntennaTable) -> Sweep:
    """`sweeps` by their files, and for each file the name that tells its antennas."""
    sizes = {file: len(np.unique(sweep.ports)) for file, sweep in sweeps.items()}
    count = Counter(sizes.values()).most_common(1)[0][0]
    alike = {file: names[file] for file in sweeps if sizes[file] == count}
    try:
        pairing = paired(alike, count, set(table.ports.tolist()))
    except InputError as error:
        if count > 1:
            raise
        raise InputError(
            "its files hold only a reflection, such as S11. For an image, save the transmission "
            f"S21 of each pair. As reflections, {error}"
        ) from None
    used = {file: sweeps[file] for files in pairing.files.values() for file in files}
    _check_alike(used)
    notes = [*pairing.notes, *_gathered_notes(used)]
    if others := [file for file in sweeps if file not in alike]:
        notes.append(f"{listed(others)}: not of {count} ports like the other files, so left out.")
    parts = {
        key: averaged([referred(used[file], table, key) for file in files])
        for key, files in pairing.files.items()
    }
    if () in parts:
        return replace(parts[()], notes=tuple(notes))
    if count == 2:
        parts = _own_paths(_in_banks(parts, table, notes), notes)
    placed = [_placed(sweep, antennas) for antennas, sweep in parts.items()]
    return replace(joined([*placed, *_absent(parts)]), notes=tuple(notes))


def referred(sweep: Sweep, table: AntennaTable, antennas: tuple[int, ...] = ()) -> Sweep:
    """One file's sweep, at the impedances of the antennas on its ports: by default, 1, 2, …"""
    return sweep.referred_to(table.ohms(antennas or np.unique(sweep.ports).tolist()))


def _check_alike(sweeps: dict[str, Sweep]) -> None:
    """The file to blame is the one that differs from most."""

    def kind(sweep: Sweep) -> tuple[float, ...]:
        return len(sweep.frequencies_ghz), *sweep.frequencies_ghz[[0, -1]].round(4)

    usual = Counter(map(kind, sweeps.values())).most_common(1)[0][0]
    model = next(file for file, sweep in sweeps.items() if kind(sweep) == usual)
    for file, sweep in sweeps.items():
        if not same_frequencies(sweeps[model].frequencies_ghz, sweep.frequencies_ghz):
            own, wanted = ("{} from {:g} to {:g} GHz".format(*k) for k in (kind(sweep), usual))
            raise InputError(
                f"{file} has other frequencies ({own}) than most files, such as {model} "
                f"({wanted}). Measure it again, or take it out."
            )


def _gathered_notes(sweeps: dict[str, Sweep]) -> list[str]:
    """What many files have in common is said once."""
    found: dict[str, list[tuple[str, str]]] = {}
    for file, sweep in sweeps.items():
        for note in sweep.notes:
            found.setdefault(re.sub(r"[\d.e+-]+", "", note), []).append((file, note))
    return [f"{listed((file for file, _ in each), 3)}: {each[0][1]}" for each in found.values()]


def _forward(sweep: Sweep) -> np.ndarray:
    """(frequency,): S21 of a two-port."""
    return sweep.values[:, 1]


def _in_banks(parts: Parts, table: AntennaTable, notes: list[str]) -> Parts:
    """Where tx1 and rx1 are two antennas, the receivers are numbered on after the transmitters."""
    senders, receivers = ({*bank} for bank in zip(*parts, strict=True))
    sizes = {pair: np.linalg.norm(_forward(sweep)) for pair, sweep in parts.items()}
    usual = np.median([float(size) for (a, b), size in sizes.items() if a != b] or [0.0])
    twice = [a for (a, b), size in sizes.items() if a == b and size > 0.1 * usual]
    shift = table.receiver_shift
    if not shift and len(twice) > len(senders & receivers) / 2:
        first, after = min(receivers), max(senders) + 1
        if {receiver - first + after for receiver in receivers} <= {*table.ports.tolist()}:
            shift = after - first
            notes.append(
                f"Transmitters and receivers are separate antennas: rx{first} to rx{max(receivers)}"
                f" are taken as ports {after} to {max(receivers) + shift} of the antenna table."
            )
        else:
            notes.append(
                f"Files such as that of tx{twice[0]} and rx{twice[0]} hold a transmission, which "
                "is left out, since the antenna table has one row for both. If they are separate "
                f"antennas, the image is wrong: give the table rows named TX{twice[0]} and "
                f"RX{twice[0]}, and so on."
            )
    return {(sender, receiver + shift): sweep for (sender, receiver), sweep in parts.items()}


def _own_paths(parts: Parts, notes: list[str]) -> Parts:
    """Behind a switch matrix, S12 of tx2_rx1 takes other paths than S21 of tx1_rx2 does."""
    both = [(a, b) for a, b in parts if a != b and (b, a) in parts and _forward(parts[a, b]).any()]
    both = [(a, b) for a, b in both if parts[b, a].values[:, 2].any()]
    forward = np.array([_forward(parts[a, b]) for a, b in both])
    backward = np.array([parts[b, a].values[:, 2] for a, b in both])
    if np.linalg.norm(forward - backward) <= DOUBTFUL * np.linalg.norm(forward):
        return parts
    notes.append(
        "Each pair was measured in both orders, and they disagree, as behind a switch matrix. "
        "So S21 of each file is used, and its S12 is left out."
    )
    return parts | {(b, a): parts[b, a].with_channels(np.array([0, 1, 3])) for a, b in both}


def _placed(sweep: Sweep, antennas: tuple[int, ...]) -> Sweep:
    own = np.searchsorted(np.unique(sweep.ports), sweep.ports)
    placed = replace(sweep, ports=np.array(antennas)[own])
    # An antenna that is named twice is on the first of those ports.
    first = [antennas.index(antenna) for antenna in antennas]
    return placed.with_channels(np.flatnonzero(np.isin(own, first).all(axis=1)))


def _absent(parts: Parts) -> list[Sweep]:
    """Zeros for the pairs without a file, unless so many lack one that it is the rig's design."""
    present = {pair for antennas in parts for pair in permutations(antennas, 2)}
    senders = {a for antennas in parts for a in antennas[: 1 if len(antennas) == 2 else None]}
    receivers = {b for antennas in parts for b in antennas[1:]}
    if len(senders) * len(receivers) > 4 * len(present):
        return []
    absent = {(min(a, b), max(a, b)) for a in senders for b in receivers if a != b} - present
    if not 0 < len(absent) < len(present) / 2:
        return []
    frequencies = next(iter(parts.values())).frequencies_ghz
    ports = np.array([*absent, *((b, a) for a, b in absent)])
    return [Sweep(frequencies, ports, np.zeros((len(frequencies), len(ports)), complex))]
