"""S-parameters as a laboratory keeps them: one sweep, or a folder, zip archive or list of sweeps.

A switch connects a few antennas at a time to the analyser, and each connection gives a file. The
numbers in a file's *name*, which is its path within the folder less its suffix, say which antennas
those were. The rest of a name may give a position of the array, or the number of a repeat.
"""

import re
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice, permutations, product
from os.path import commonprefix
from pathlib import Path
from statistics import mode, multimode
from typing import Any

import numpy as np
from numpy.linalg import norm

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, naming, open_archive, size_of
from napari_microwave.io.scans.antenna_tables import (
    RECEIVER,
    TRANSMITTER,
    AntennaTable,
    NeedsAntennas,
)
from napari_microwave.io.scans.assembly import SCAN, Companions, assembled, for_each
from napari_microwave.io.scans.formats import FORMAT_NAMES, FORMATS, SweepFormat
from napari_microwave.io.scans.sweeps import (
    DOUBTFUL,
    MOST_BYTES,
    check_count,
    pooled,
    referred_to,
    renumbered,
    same_frequencies,
    sweep_of,
)
from napari_microwave.io.scans.touchstone import from_network
from napari_microwave.io.toml_files import check_ports
from napari_microwave.io.units import plain_words
from napari_microwave.model.phantoms.tissues import listed
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import LIGHT_MM_PER_NS
from napari_microwave.schema import require
from napari_microwave.survey.scan import USUAL_OHMS, Scan

_MOST_FILES = 20_000
_DEPTHS = range(1, 6)  # a file may lie in an archive's folder, a position, a repeat, a transmitter
# The words before a number in a name.
_ANTENNA = re.compile(r"(ant|antennas?|ports?|pairs?|element|pos|position|ch|channel|\bp|\ba)$")
_REPEAT = re.compile(r"(run|sweep|trial|take|avg|acq|meas|measurement|shot|\br)$")

Sweeps = dict[str, Scan]  # by their files
Parts = dict[tuple[int, ...], Scan]  # by the antennas on the analyser's ports 1, 2, …


def holds_sweeps(path: Path) -> bool:
    """Whether a path is a file of one of the `FORMATS`, or a folder or zip archive with such."""
    with suppress(OSError, InputError, zipfile.BadZipFile), _sweep_files(path):
        return True
    return False


def read_sweeps(source: Any, given: Companions) -> Scan:
    """The scan of an analyser, from paths or from networks."""
    table, scanner = given.antennas, given.scanner
    files = for_each(_sweeps, given.scans(source))
    if table is None:
        raise NeedsAntennas(
            "it is a network analyser's scan, which does not say where its antennas are. Give the "
            "scanner's file with --scanner or their table with --antennas"
            + (", and a scan of the empty scanner with --empty." if len(files) == 1 else ".")
        )
    counts = [len(sweep.antennas) for own in files.values() for sweep in own.values()]
    if len(counts) == len(files) and len({*counts}) > 1:
        raise InputError(
            f"it has {counts[0]} ports, and the other scan has {listed({*counts} - {counts[0]})}. "
            "Measure both with the same ports."
        )
    notes = [*table.notes]
    if scanner and _is_raw(files[SCAN].values(), scanner):
        notes.append(
            "It states 50 Ω, but its reflections are missing or lie behind cables, so it is not "
            "converted. Each antenna is taken to be loaded by its `impedance_ohm`."
        )
        table = replace(table, ohms={})
    scanned = _by_position(files[SCAN], table.positions)
    if table.positions and not scanned:
        raise InputError(
            f"the antennas' description names the files {listed(table.positions)}, but the scan "
            f"has {listed(files[SCAN], 3)}. Give the folder of those, or correct `file` there."
        )
    if absent := listed(position for position in table.positions if position not in scanned):
        notes.append(f"{absent}: in the antennas' description, but not in the scan.")
    sweeps = for_each(partial(_whole_sweep, table, scanned), files)
    if scanner and not table.positions:
        check_ports(scanner, int(sweeps[SCAN].ports.max()))
    return assembled(sweeps, table, notes)


def _sweeps(source: Any) -> Sweeps:
    """The sweeps of a path, or of the objects that stand for a file or for a folder."""
    if isinstance(source, Path):
        return _read_files(source)
    if isinstance(source, Scan):
        return {"": source}
    from skrf.network import Network  # slow to import
    from skrf.networkSet import NetworkSet

    if isinstance(source, list | tuple | NetworkSet):
        source = {f"rep{k}": network for k, network in enumerate(source, 1)}
    named = source if isinstance(source, Mapping) else {"": source}
    require(
        named and all(isinstance(network, Network) for network in named.values()),
        "it is not a path, a `Scan` or an `skrf.Network`, nor a list of repeated networks, "
        "nor a dict of networks that are named like a folder's files. Give one of those.",
    )
    return {str(name): from_network(network) for name, network in named.items()}


def _read_files(path: Path) -> Sweeps:
    with naming(path), _sweep_files(path) as (files, kind):
        require(
            len(files) <= _MOST_FILES and sum(map(size_of, files.values())) <= MOST_BYTES,
            f"it is over the limit of {MOST_BYTES // 2**20} MiB, or of {_MOST_FILES:,} files. "
            "Give one scan, or save fewer frequencies.",
        )
        sweeps, values = {}, 0
        for name, file in sorted(files.items()):
            with naming(path if file is path else name):
                sweeps[name] = kind.read(file)
            check_count(values := values + sweeps[name].values.size)
        return sweeps


@contextmanager
def _sweep_files(path: Path) -> Iterator[tuple[dict[str, File], SweepFormat]]:
    """The files of sweeps by their paths within `path`, and their format. It must hold some.

    Subfolders may hold other scans, so they count only in a folder without sweeps.
    """
    levels: Iterable[dict[str, File]] = [{path.name: path}]
    with ExitStack() as stack:
        if path.is_dir():
            globs = (islice(path.glob("/".join(["[!.]*"] * n)), 2 * _MOST_FILES) for n in _DEPTHS)
            levels = ({f.relative_to(path).as_posix(): f for f in g if f.is_file()} for g in globs)
        elif path.suffix.lower() == ".zip":
            members = stack.enter_context(open_archive(path))
            levels = ({f.at: f for f in members if f.at.count("/") == n - 1} for n in _DEPTHS)
        for level in levels:
            for kind in FORMATS:
                if files := {name: file for name, file in level.items() if kind.holds(file)}:
                    yield files, kind
                    return
    path.stat()
    raise InputError(f"it holds no S-parameters. Give one of these: {FORMAT_NAMES}.")


def _is_raw(sweeps: Collection[Scan], scanner: Scanner) -> bool:
    """Whether 50 Ω is only the analyser's, and baluns or pads match it to other impedances Z.

    Changing the reference mixes reflections into transmissions, which is right only where 50 Ω
    meets Z. So it is if the reflections turn no further than the way along an antenna and back
    explains, or if they have the constant part (Z − 50) / (Z + 50) of that step.
    """
    ohms = np.array([antenna.impedance_ohm for antenna in scanner.antennas])
    steps = (ohms - USUAL_OHMS) / (ohms + USUAL_OHMS)
    if not steps.any() or not all(np.all(sweep.ohms == USUAL_OHMS) for sweep in sweeps):
        return False
    reflections = [r for s in sweeps for r in s.values[:, np.equal(*s.ports.T)].T if r.all()]
    if not reflections:
        return True
    turns = np.median([np.ptp(np.unwrap(np.angle(r))) / (2 * np.pi) for r in reflections])
    constants = [np.average(r, weights=np.hanning(len(r) + 2)[1:-1]) for r in reflections]
    index = np.sqrt(scanner.liquid.permittivity + scanner.liquid.relaxation)
    ways_mm = [wire.pieces_mm for wire in scanner.wires]
    ways_mm += [np.ptp(placed.design.bounds_mm, axis=0) for placed in scanner.placements]
    back_ns = 2 * max(map(sum, ways_mm)) * index / LIGHT_MM_PER_NS
    has_cables = turns > 1 + back_ns * np.ptp(next(iter(sweeps)).frequencies_ghz)
    return bool(has_cables and np.mean(np.abs(constants) ** 2) < np.mean(steps**2) / 4)


def _whole_sweep(table: AntennaTable, positions: Iterable[str], files: Sweeps) -> Scan:
    """One sweep between the table's ports, from the files of all `positions`, if it has any."""
    # The name of a lone file says nothing.
    names = {file: _stem(file) * (len(files) > 1) for file in files}
    if not table.positions:
        return _merged(files, names, table, table.ports.tolist())
    groups, notes, parts = _by_position(files, table.positions), [], {}
    if not groups:
        notes.append("It is not named for a position, so it serves for each.")
    elif spare := listed(sorted({*files}.difference(*groups.values()))):
        notes.append(f"{spare}: not named for a position of the array, so left out.")
    for position in positions:
        ports = table.positions[position]
        if groups and position not in groups:
            raise InputError(f"it lacks {position}. Measure it in that position too.")
        with naming(position):
            sweep = _merged(files, groups.get(position, names), table, ports)
            parts[position] = _in_position(sweep, ports)
    notes += _checked_notes(parts)
    return replace(pooled([*parts.values()]), notes=tuple(notes))


def _by_position(files: Iterable[str], positions: Collection[str]) -> dict[str, dict[str, str]]:
    """For each position its files, each with what is left of its name without the position's.

    A position is a file, a subfolder, or a part of a name such as the z1 of z1_tx1_rx2. What all
    positions have in common may be missing, since the table's scan_z1 is the empty scan's empty_z1.
    """
    names = [_stem(position.replace("\\", "/")).lower() for position in positions]
    lead = re.sub(r"[^_ /]*$", "", commonprefix(names))
    tail = re.sub(r"[^_ /]*$", "", commonprefix([name[::-1] for name in names]))[::-1]
    patterns = [
        # The group is set for a whole file or folder, which wins over a part of a name.
        (position, re.compile(rf"((?<![^/]){t}(?![^/]))|(?<![^\W_]){t}(?![^\W_]|\.\d)"))
        for position, name in zip(positions, names, strict=True)
        for t in map(re.escape, (name, name.removeprefix(lead).removesuffix(tail)))
    ]
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for file in files:
        name = _stem(file).lower()
        if matches := [(p, match) for p, pattern in patterns if (match := pattern.search(name))]:
            position, match = max(matches, key=lambda each: (bool(each[1][1]), len(each[1][0])))
            found[position][file] = name[: match.start()] + name[match.end() :]
    return found


def _in_position(sweep: Scan, ports: Mapping[int, int]) -> Scan:
    """One position's sweep with the ports of the whole scan. `ports` maps its own to those."""
    from_one = dict(enumerate(sorted(ports.values()), 1))
    if min(ports) > 1 and {*sweep.ports.flat} == {*from_one}:
        ports = from_one  # the table counts on from position to position, and each file from 1
    if absent := listed(np.setdiff1d(sweep.ports[sweep.values.any(axis=0)], list(ports))):
        raise InputError(f"the antenna table has no row for its port {absent}. Add a row for each.")
    return renumbered(sweep, ports)


def _stem(file: str) -> str:
    """A path without its suffix, which the decimals of z2.5 are not."""
    return re.sub(r"\.[^\W\d_][^\W_]{1,5}$", "", file)


def _merged(
    files: Sweeps, names: Mapping[str, str], table: AntennaTable, known: Collection[int]
) -> Scan:
    """One sweep from the files that have `names`, at the impedances of their antennas.

    `known` are the numbers that the table's antennas may have in those names.
    """
    notes: list[str] = []
    groups = _by_antennas(files, names, known, notes)
    notes += _checked_notes({file: files[file] for group in groups.values() for file in group})
    parts = {}
    for key, group in groups.items():
        ohms = [table.ohms.get(port, USUAL_OHMS) for port in key or files[group[0]].antennas.ports]
        parts[key] = pooled([referred_to(files[file], ohms) for file in group], repeated=True)
    if len(min(parts)) == 2:
        parts = _own_paths(_in_banks(parts, known, table.receiver_shift, notes), notes)
    # An antenna that is named twice is on the first of those ports.
    placed = [
        renumbered(sweep, {sweep.antennas.ports[key.index(a)]: a for a in key}) if key else sweep
        for key, sweep in parts.items()
    ]
    return replace(pooled(placed + _absent_pairs(parts)), notes=tuple(notes))


def _by_antennas(
    files: Sweeps, names: Mapping[str, str], known: Collection[int], notes: list[str]
) -> dict[tuple[int, ...], list[str]]:
    """The files by the antennas that their names give, or by () if each file has all ports.

    A name is a row of *fields*, each a number with the words before it as its label. The files
    whose labels differ from most are left out.
    """
    shapes, numbers = {}, {}
    for file, name in names.items():
        parts = re.split(r"(\d{1,18})", re.sub(r"(?i)rep(eat|etition)?[\W_]*\d+", "", name))
        shapes[file] = *map(plain_words, parts[::2]), len(files[file].antennas)
        numbers[file] = [*map(int, parts[1::2])]
    *labels, _, count = usual = min(multimode(shapes.values()), key=len)
    alike = {file: numbers[file] for file in names if shapes[file] == usual}
    if strays := [file for file in names if file not in alike]:
        if len(strays) >= len(alike) / 2:
            raise InputError(
                f"it holds files that are named in different ways, such as {min(alike)} and "
                f"{strays[0]}. Keep each scan in a folder of its own, or give the scan's file."
            )
        notes.append(f"{listed(strays)}: not named like the other files, so left out.")
    chosen, groups = _antenna_fields(labels, alike, count, known), defaultdict(list)
    for file, own in alike.items():
        groups[tuple(own[k] for k in chosen)].append(file)
    notes += _check_repeats(groups.values(), labels, alike)
    return groups


def _antenna_fields(
    labels: list[Any], numbers: dict[str, list[int]], count: Any, known: Collection[int]
) -> Collection[int]:
    """Which fields are the antennas on a file's `count` ports. None are if it has all ports.

    Unless tx and rx name them, they are the neighbouring fields with the highest `_likeness`, of
    which at least one varies. A tie is refused.
    """
    roles = [
        {k: len(word[0]) for k, label in enumerate(labels) if (word := re.search(role, label))}
        for role in (TRANSMITTER, RECEIVER)
    ]
    if count == 2 and all(roles):  # in tx1_rx2_r3, the fuller word is the receiver
        return [max(role, key=role.__getitem__) for role in roles]
    is_named = count <= len(labels) and any(map(_ANTENNA.search, labels))
    if not labels or count > max(2, len(labels)) or (count >= len(known) and not is_named):
        return ()
    table = np.transpose([*numbers.values()])  # (field, file)
    scores, varies = [*map(partial(_likeness, known), labels, table)], np.ptp(table, axis=1) > 0
    runs = [slice(k, k + count) for k in range(len(labels) - count + 1)]
    sums = [sum(scores[run]) * varies[run].any() for run in runs]
    if sums.count(best := max(sums, default=0)) != 1:
        wanted = {1: "position_1", 2: "tx1_rx2"}.get(count, "ports_1_2_5_6")
        raise InputError(
            "its files hold only a reflection, such as S11. For an image, save S21. Besides, "
            * (count == 1)
            + f"the names of its files, such as {min(numbers)}, do not tell the antennas apart. "
            f"Name them like {wanted}, and repeats like {wanted}_rep1."
        )
    return sums.index(best) + np.arange(count)


def _likeness(known: Collection[int], label: str, values: np.ndarray) -> int:
    """How much a field with these values (file,) looks like an antenna's number.

    Most of all it counts that the table has those numbers. The label has one vote. So has
    the sign that the numbers vary and yet recur, as those of a date or a counter do not.
    """
    is_known, recurs = np.isin(values, [*known]).mean() > 0.5, 1 < len({*values}) < len(values)
    return 100 * is_known + recurs + bool(_ANTENNA.search(label)) - bool(_REPEAT.search(label))


def _check_repeats(
    groups: Collection[list[str]], labels: list[Any], numbers: dict[str, list[int]]
) -> list[str]:
    """Files of the same antennas are averaged, which would ruin those of different heights.

    So they are refused if they differ in a number whose label is no word for a repeat. They only
    get a note if that is a bare number, or a counter that is another in each file.
    """
    for group in groups:
        first, last = group[0], group[-1]
        differing = np.flatnonzero(np.not_equal(numbers[first], numbers[last]))
        if fields := [k for k in differing if not _REPEAT.search(labels[k])]:
            doubt = (
                f"{first} and {last} are of the same antennas. If they are positions of the array, "
                "name them in a column `file` of the antenna table."
            )
            for k in fields:
                is_counter = len({own[k] for own in numbers.values()}) == len(numbers)
                if labels[k] and not (is_counter and len(groups) > 1):
                    raise InputError(
                        f"{doubt} If they are repeats, name them rep1, rep2 and so on."
                    )
            return [f"{doubt} Such files are averaged as repeats."]
    return []


def _checked_notes(sweeps: Sweeps) -> list[str]:
    """The notes of sweeps that are to be joined, which must have the same frequencies.

    Notes that differ only in their numbers are given once.
    """
    usual = np.array(mode(tuple(sweep.frequencies_ghz.tolist()) for sweep in sweeps.values()))
    found: dict[str, tuple[str, list[str]]] = {}
    for name, sweep in sweeps.items():
        if not same_frequencies(usual, own := sweep.frequencies_ghz):
            raise InputError(
                f"{name} has other frequencies ({len(own)} from {own[0]:g} to {own[-1]:g} GHz) "
                f"than most ({len(usual)} from {usual[0]:g} to {usual[-1]:g} GHz). Measure it "
                "again, or take it out."
            )
        for note in sweep.notes:
            found.setdefault(re.sub(r"[\d.e+-]+", "", note), (note, []))[1].append(name)
    return [f"{listed(names, 3)}: " * (len(sweeps) > 1) + note for note, names in found.values()]


def _in_banks(parts: Parts, known: Collection[int], shift: int, notes: list[str]) -> Parts:
    """Two-ports whose receivers are numbered after the transmitters, if tx1 is not rx1.

    The table's `shift` says so, or else files such as tx1_rx1 that hold a transmission.
    """
    senders, receivers = map(set, zip(*parts, strict=True))
    sizes = {pair: norm(sweep.values[:, 1]) for pair, sweep in parts.items()}
    usual = np.median([size for (a, b), size in sizes.items() if a != b] or 0)
    twice = [a for (a, b), size in sizes.items() if a == b and size > 0.1 * usual]
    if not shift and len(twice) > len(senders & receivers) / 2:
        shift = max(senders) + 1 - min(receivers)
        if all(receiver + shift in known for receiver in receivers):
            notes.append(
                f"Transmitters and receivers are separate antennas, so rx{min(receivers)} is taken "
                f"as port {max(senders) + 1} of the antenna table, and so on."
            )
        else:
            shift = 0
            notes.append(
                "Files such as tx1_rx1 hold a transmission, which is left out, since the antenna "
                "table has one row for both. If they are separate antennas, the image is wrong: "
                "give the table rows named TX1 and RX1, and so on."
            )
    return {(sender, receiver + shift): sweep for (sender, receiver), sweep in parts.items()}


def _own_paths(parts: Parts, notes: list[str]) -> Parts:
    """Two-ports without their S12, if it disagrees with the S21 of the file of the other order.

    Behind a switch matrix, S12 of tx2_rx1 takes other paths than S21 of tx1_rx2 does. The channels
    of a two-port are S11, S21, S12 and S22.
    """
    both = {
        (b, a): np.array([parts[a, b].values[:, 1], parts[b, a].values[:, 2]])
        for a, b in parts
        if a != b and (b, a) in parts
    }
    both = {pair: ways for pair, ways in both.items() if ways.any(axis=1).all()}
    forward, backward = np.hstack([np.zeros((2, 1)), *both.values()])
    if norm(forward - backward) <= DOUBTFUL * norm(forward):
        return parts
    notes.append(
        "Each pair was measured in both orders, and they disagree, as behind a switch matrix. "
        "So S21 of each file is used, and its S12 is left out."
    )
    return parts | {pair: parts[pair].with_channels([0, 1, 3]) for pair in both}


def _absent_pairs(parts: Parts) -> list[Scan]:
    """Zeros for the pairs without a file, so that they are reported as missing.

    There are none if most pairs lack a file, which is then the rig's design.
    """
    present = {pair for key in parts for pair in permutations(key, 2)}
    senders = {a for key in parts for a in (key[:1] if len(key) == 2 else key)}
    receivers = {b for key in parts for b in key[1:]}
    if len(senders) * len(receivers) > 4 * len(present):
        return []
    absent = {both for pair in product(senders, receivers) for both in permutations({*pair}, 2)}
    if not 0 < len(absent := absent - present) < len(present):
        return []
    swept = next(iter(parts.values())).frequencies_ghz
    return [sweep_of(np.array([*absent]), swept, np.zeros((len(swept), len(absent))))]
