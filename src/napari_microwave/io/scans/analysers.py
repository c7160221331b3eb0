"""S-parameters as a laboratory keeps them: in one file, or in a folder or zip archive of files."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, naming, open_archive, size_of
from napari_microwave.io.scans import networks, sweep_tables
from napari_microwave.io.scans.antenna_tables import AntennaTable
from napari_microwave.io.scans.assembly import assembled
from napari_microwave.io.scans.folders import merged, referred
from napari_microwave.io.scans.matrix_files import is_matrix_file, read_matrix_file
from napari_microwave.io.scans.positions import by_position, in_one_scan, renumbered, stem
from napari_microwave.io.scans.scan_format import Given, ScanFormat
from napari_microwave.io.scans.sweeps import USUAL_OHMS, Sweep, check_count, listed
from napari_microwave.io.scans.text import check_bytes
from napari_microwave.io.scans.touchstone import is_touchstone, read_touchstone
from napari_microwave.io.toml_files import check_ports
from napari_microwave.model.scanner import Scanner
from napari_microwave.survey.scan import Scan

MOST_FILES = 20_000
_DEPTH = 4  # of subfolders: a position, a repeat, a transmitter
# Of a folder that holds several kinds, the first is read: the others are usually its copies.
_READERS: dict[Callable[[File], bool], Callable[[File], Sweep]] = {
    is_touchstone: read_touchstone,
    networks.is_network_file: networks.read_network_file,
    sweep_tables.is_sweep_table: sweep_tables.read_sweep_table,
    is_matrix_file: read_matrix_file,
}


def holds_sweeps(path: Path) -> bool:
    if is_touchstone(path) and not path.is_dir():
        return True
    try:
        with _levels(path) as levels:
            return any(holds(f) for files in levels for holds in _READERS for f in files.values())
    except (OSError, InputError, zipfile.BadZipFile):
        return False


def read_sweeps(path: Path, given: Given) -> Scan:
    sweeps = _sweeps(path)
    table = AntennaTable.of(given.antennas_for("a network analyser's scan"))
    with _blaming_the_empty_scan():
        empties = None if given.empty is None else _sweeps(given.empty)
    if given.scanner and _is_raw(list(sweeps.values()), given.scanner):
        note = (
            "It states 50 Ω, but its reflections are missing or lie behind cables, so it is not "
            "converted. Each antenna is taken to be loaded by its `impedance_ohm`."
        )
        sweeps, empties = (
            {file: replace(s, ohms=None, notes=(*s.notes, note)) for file, s in each.items()}
            for each in (sweeps, empties or {})
        )
    if table.positions:
        lister = "the scanner's file" if given.scanner else "the antenna table"
        return _in_positions(path, sweeps, given.empty, empties, table, lister)
    sweep = _one(path, sweeps, table)
    if given.scanner is not None:
        check_ports(given.scanner, int(sweep.ports.max()))
    with _blaming_the_empty_scan():
        empty = _one(given.empty, empties, table) if given.empty and empties else None
    if table.receiver_shift and sweep.is_matrix:
        note = "The antenna table's transmitters are taken as the first ports, then its receivers."
        sweep = replace(sweep, notes=(*sweep.notes, note))
    return assembled(sweep, empty, table)


FORMAT = ScanFormat(
    "Touchstone (.s40p), CITIfile, MDIF, CSV with the headings frequency, real and imaginary, "
    "MATLAB with S and freq, or a folder or zip archive of those",
    (
        *(f"*.{kind}{'?' * digits}p" for kind in "syz" for digits in (1, 2, 3)),
        *(f"*{suffix}" for suffix in sweep_tables.SUFFIXES + networks.SUFFIXES),
        "*.s????p", "*.g2p", "*.h2p", "*.ts", "*.mat", "*.h5", "*.zip",
    ),
    read_sweeps,
    holds_sweeps,
    companions=("empty", "antennas"),
)  # fmt: skip


def _is_raw(sweeps: list[Sweep], scanner: Scanner) -> bool:
    """Whether 50 Ω is only the analyser's, and baluns or pads match it to other impedances Z.

    Changing the reference mixes reflections into transmissions, which is right only where 50 Ω
    meets Z. So it is if the reflections turn no further than the way along a wire and back
    explains, or if they have the constant part (Z − 50) / (Z + 50) of that step.
    """
    ohms = np.array([wire.impedance_ohm for wire in scanner.antennas])
    steps = (ohms - USUAL_OHMS) / (ohms + USUAL_OHMS)
    if not steps.any() or any(s.ohms is None or (s.ohms != USUAL_OHMS).any() for s in sweeps):
        return False
    reflections = [r for s in sweeps for r in s.values[:, np.equal(*s.ports.T)].T if r.all()]
    if not reflections:
        return True
    turns = np.median([np.ptp(np.unwrap(np.angle(r))) / (2 * np.pi) for r in reflections])
    constants = [np.average(r, weights=np.hanning(len(r) + 2)[1:-1]) for r in reflections]
    pieces = [np.linalg.norm(np.diff(w.points_mm, axis=0), axis=1) for w in scanner.antennas]
    index = np.sqrt(scanner.liquid.permittivity + scanner.liquid.relaxation)
    back_ns = 2e6 * max(map(np.sum, pieces)) * index / speed_of_light
    has_cables = turns > 1 + back_ns * np.ptp(sweeps[0].frequencies_ghz)
    return bool(has_cables and np.mean(np.abs(constants) ** 2) < np.mean(steps**2) / 4)


@contextmanager
def _blaming_the_empty_scan() -> Iterator[None]:
    """Every message begins with the scan's name, which is not the file at fault here."""
    try:
        yield
    except InputError as error:
        error.args = (f"its empty scan {error}",)
        raise


@contextmanager
def _levels(path: Path) -> Iterator[Iterator[dict[str, File]]]:
    """The files at each depth in turn, by their paths within `path`."""
    with ExitStack() as stack:
        if path.is_dir():

            def at(depth: int) -> dict[str, File]:
                found = islice(path.glob("/".join(["[!.]*"] * depth)), 2 * MOST_FILES)
                return {f.relative_to(path).as_posix(): f for f in found if f.is_file()}

        elif path.suffix.lower() == ".zip":
            members = stack.enter_context(open_archive(path))

            def at(depth: int) -> dict[str, File]:
                return {f.at: f for f in members if f.at.count("/") == depth - 1}

        else:
            yield iter([{path.name: path}])
            return
        yield map(at, range(1, _DEPTH + 2))


def _sweeps(path: Path) -> dict[str, Sweep]:
    """By file. Subfolders may be other scans, so they count only in a folder without sweeps."""
    with naming(path), _levels(path) as levels:
        path.stat()
        for files in levels:
            for holds, read in _READERS.items():
                if found := sorted(name for name in files if holds(files[name])):
                    return _read_all({name: files[name] for name in found}, read)
        raise InputError(f"it holds no S-parameters, as the scan does. Give {FORMAT.name}.")


def _read_all(files: dict[str, File], read: Callable[[File], Sweep]) -> dict[str, Sweep]:
    if len(files) > MOST_FILES:
        raise InputError(f"it holds over {MOST_FILES:,} sweeps. Give one scan's folder.")
    check_bytes(sum(map(size_of, files.values())))
    sweeps, values = {}, 0
    for name, file in files.items():
        with naming(file if isinstance(file, Path) and len(files) == 1 else name):
            sweeps[name] = read(file)
        check_count(values := values + sweeps[name].values.size)
    return sweeps


def _one(path: Path, sweeps: dict[str, Sweep], table: AntennaTable) -> Sweep:
    with naming(path):
        if list(sweeps) == [path.name]:
            return referred(sweeps[path.name], table)
        return merged(sweeps, {file: stem(file) for file in sweeps}, table)


def _in_positions(
    path: Path,
    sweeps: dict[str, Sweep],
    empty_path: Path | None,
    empties: dict[str, Sweep] | None,
    table: AntennaTable,
    lister: str,
) -> Scan:
    """`lister` is what names the positions, for messages."""
    notes: list[str] = []
    found = _each_position(path, sweeps, table, lister, notes)
    if not found:
        raise InputError(
            f"{lister} names the files {listed(table.positions)}, but the scan has "
            f"{listed(sweeps, 3)}. Give the folder of those files, or correct its `file` entries."
        )
    if absent := [position for position in table.positions if position not in found]:
        notes.append(f"{listed(absent)}: in {lister}, but not in the scan.")
    references: dict[str, Sweep] = {}
    if empty_path and empties:
        references = _each_position(empty_path, empties, table, lister, notes)
        if not references:
            notes.append("The empty scan is not named for a position, so it serves for each.")
            shared = _one(empty_path, empties, table.at(next(iter(found)), own_numbers=True))
            references = {p: renumbered(shared, table.positions[p]) for p in found}
        if absent := [position for position in found if position not in references]:
            raise InputError(f"the empty scan {empty_path} lacks {listed(absent)}. Measure it too.")
    scans = {}
    for position, sweep in found.items():
        with naming(position):
            scans[position] = assembled(sweep, references.get(position), table.at(position))
    return in_one_scan(scans, table, notes)


def _each_position(
    path: Path, sweeps: dict[str, Sweep], table: AntennaTable, lister: str, notes: list[str]
) -> dict[str, Sweep]:
    groups = by_position(sweeps, table.positions)
    found = {}
    for position, ports in table.positions.items():
        if names := groups.get(position):
            with naming(path), naming(position):
                own = {file: sweeps[file] for file in names}
                sweep = merged(own, names, table.at(position, own_numbers=True))
                found[position] = renumbered(sweep, ports)
    spare = [file for file in sweeps if not any(file in names for names in groups.values())]
    if found and spare:
        notes.append(f"{listed(spare)} in {path.name}: not in {lister}, so left out.")
    return found
