"""gprMax's outputs: the time traces of one run for each transmitter, as spectra.

A spectrum is the Fourier sum of a trace, E(f) = Σ E(tₙ) exp(−j2πf tₙ) Δt. Where the files store
the dipole's waveform, it is divided by that of the current moment, and so is in V/m for 1 A m.
"""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming, natural_order
from napari_microwave.io.hdf5 import Entries, opened
from napari_microwave.io.scans.antenna_tables import NeedsAntennas
from napari_microwave.io.scans.assembly import EMPTY, SCAN, Companions, assembled, for_each
from napari_microwave.io.scans.formats import is_touchstone
from napari_microwave.io.scans.sweeps import sweep_of
from napari_microwave.model.phantoms.tissues import listed
from napari_microwave.schema import require
from napari_microwave.survey.scan import Antennas, Scan

_MOST_FILES, _MOST_TIMES = 1000, 200_000
_MOST_SAMPLES = 2**27  # of a whole scan
_FREQUENCY_COUNT = 41
_BAND_LEVEL = 0.15  # of the peak of the received spectrum
_AXES = "xyz"

Cell = tuple[float, ...]  # its whole indices along x, y and z
Dipole = tuple[Cell, int]  # and its axis
Traces = dict[Dipole, np.ndarray]  # each (time,), V/m


class _Run(NamedTuple):
    """What gprMax recorded for one transmitter."""

    step_mm: np.ndarray  # (axis,)
    flat: bool
    interval_ns: float
    traces: Traces
    source: Dipole
    moment: np.ndarray | None  # (time,), A m, half a step after the fields; stored from version 4
    loads: dict[Cell, int]  # the stored axes of all sources, of which the others only receive


def is_gprmax(path: Path) -> bool:
    """Whether a path is an output of gprMax, or a folder with such and no Touchstone files."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return not any(map(is_touchstone, files)) and any(map(_kind, files))


def read_gprmax(path: Path, given: Companions) -> Scan:
    """The scan in gprMax's outputs. Transmitters have the ports from 1, and other receivers follow.

    An antenna table gives only the transmitters' directions, which some files lack.
    """
    table, notes, axes = given.antennas, list[str](), {}
    if table is not None and table.directions is not None:
        axes = dict(zip(table.ports, np.abs(table.directions).argmax(axis=1).tolist(), strict=True))
    scans = for_each(partial(_read_runs, axes, notes), given.scans(path))
    runs, sources = sum(scans.values(), []), [run.source for run in scans[SCAN]]
    step_mm, flat = runs[0].step_mm, runs[0].flat
    require(
        np.allclose([run.step_mm for run in runs], step_mm),
        "its files and the empty scan's differ in cell size. Use one for all.",
    )
    require(
        all({run.source for run in scan} == {*sources} for scan in scans.values()),
        "the empty scan has other transmitters. Simulate it with the same.",
    )
    # Where a transmitter or a load stands, only the field along it is received.
    along = runs[0].loads | dict(sources)
    heard = [(at, axis) for run in runs for at, axis in run.traces if along.get(at, axis) == axis]
    ports = {dipole: k for k, dipole in enumerate(dict.fromkeys(sources + heard), 1)}
    directions = np.eye(3)[[axis for _, axis in ports]]
    # In Yee's grid each component lies half a cell along its own axis.
    positions = ([cell for cell, _ in ports] + directions / 2) * step_mm * (1, 1, not flat)
    frequencies = _band(scans.get(EMPTY, runs)[0])
    by_moment = all(run.moment is not None for run in runs)
    sweeps = for_each(partial(_sweep, ports, frequencies, by_moment), scans)
    antennas = Antennas(np.arange(len(ports)) + 1, positions, directions)
    return replace(assembled(sweeps, antennas, notes), flat=flat)


def _kind(file: Path) -> str | None:
    """Gives "single" or "merged" for an output of gprMax, and None for any other file."""
    if file.suffix.lower() in (".out", ".h5", ".hdf5"):
        with suppress(OSError, InputError), opened(file) as root:
            if "Iterations" in root and "dt" in root:
                return "single" if "nsrc" in root and "trace_metadata" not in root else "merged"
    return None


def _series(file: Path) -> str:
    """What the files of one scan have in common: their name but for its last number."""
    return re.sub(r"\d+(?=\D*$)", "#", file.stem.replace("_merged", "1")) + file.suffix


def _read_runs(axes: dict[int, int], notes: list[str], path: Path) -> list[_Run]:
    """The runs in a folder's files, or in a file and the others of its series."""
    with naming(path):
        path.stat()
        beside = (file for file in path.parent.iterdir() if _series(file) == _series(path))
        kinds = {file: _kind(file) for file in (path.iterdir() if path.is_dir() else beside)}
        # A damaged member of a series must not pass for a file of another kind.
        series = {_series(file) for file in kinds if kinds[file]}
        files = [file for file in kinds if _series(file) in series]
        require(
            1 <= len(files) <= _MOST_FILES,
            f"it must hold 1 to {_MOST_FILES:,} outputs of gprMax. Give one scan.",
        )
        merged = listed(file.name for file in files if kinds[file] == "merged")
        if merged and "single" in kinds.values():
            files = [file for file in files if kinds[file] != "merged"]
            notes.append(f"{merged}: merged, so the single outputs beside it are read instead.")
        runs: list[_Run] = []
        for file in sorted(files, key=lambda file: natural_order(file.name)):
            with naming(file), opened(file) as root:
                _add_runs(runs, root, axes)
        require(
            len({run.source for run in runs}) == len(runs),
            "two of its files have the same transmitter. Keep each scan apart.",
        )
        return runs


def _add_runs(runs: list[_Run], root: Entries, axes: dict[int, int]) -> None:
    """Adds a file's one run, or the many of a merged file. `axes` are a table's, by port."""
    require(
        "nsrc" in root, "it is a merged file, without positions. Give those it was merged from."
    )
    names = ("dx_dy_dz", "nx_ny_nz") if "dx_dy_dz" in root else ("dx, dy, dz", "nx, ny, nz")
    step, cells = (root.array(name, (3,)) for name in names)
    times, interval = int(root.number("Iterations")), root.number("dt")
    require(
        min(*step, interval) > 0 and 8 <= times <= _MOST_TIMES,
        f"it must have 8 to {_MOST_TIMES:,} steps, each above 0. Run it again.",
    )
    require(min(cells[:2]) > 2, "it is a 2D model that is thin along x or y. Make it thin along z.")
    places = root.group("trace_metadata") if "trace_metadata" in root else root
    count = 1 if places is root else int(places.number("NumberOfTraces"))
    receivers = root.members("rxs")
    samples = (3 * len(receivers) * count + sum(len(run.traces) for run in runs)) * times
    require(
        count <= _MOST_FILES and samples <= _MOST_SAMPLES,
        f"the scan is over the limit of {_MOST_SAMPLES:,} samples. Record fewer.",
    )

    def cells_of(group: Entries) -> list[Cell]:
        positions = group.array("Position", (3,) if places is root else (count, 3))
        return [*map(tuple, np.rint(positions.reshape(count, 3) / step).tolist())]

    fields = [
        (at, axis, group.array(f"E{letter}", (times, count), np.float32).T)
        for group, at in zip(receivers, map(cells_of, places.members("rxs")), strict=True)
        for axis, letter in enumerate(_AXES)
        if f"E{letter}" in group
    ]
    sources = {source: cells_of(source) for source in places.members("srcs")}
    stated = {s: _AXES.index(s.text("Polarisation")) for s in sources if "Polarisation" in s}
    for k in range(count):
        traces = {(at[k], axis): values[k] for at, axis, values in fields if values[k].any()}
        require(traces, "its receivers hold no electric field. Record E, for longer.")
        cell = {source: at[k] for source, at in sources.items()}
        driven = _driven(cell, traces, times)
        require(
            len(driven) == 1 and root.number("nsrc") == len(sources),
            "it has several sources or none, and not just one is seen to be on. Run gprMax "
            "once for each transmitter, with a zero waveform and an #rx at each other source.",
        )
        (source,) = driven
        if (axis := stated.get(source)) is None:
            axis = 2 if cells[2] == 1 else _direction(cell[source], traces, axes.get(len(runs) + 1))
        dipole, loads = (cell[source], axis), {cell[each]: stated[each] for each in stated}
        flat, moment = bool(cells[2] <= 2), _moment(source, times)
        runs.append(_Run(1e3 * step, flat, 1e9 * interval, traces, dipole, moment, loads))


def _waveform(source: Entries, times: int) -> np.ndarray | None:
    """(time,): the samples that drive a source, which gprMax stores from version 4."""
    if "excitation" in source and "samples" in source.group("excitation"):
        return source.group("excitation").array("samples", (times,))
    return None


def _moment(source: Entries, times: int) -> np.ndarray | None:
    """(time,), A m: the current moment of a Hertzian dipole, if it is stored."""
    if (kind := source.text("Type", "VoltageSource")) not in ("HertzianDipole", "VoltageSource"):
        raise InputError(f"its source is a {kind[:40]}. Use #hertzian_dipole.")
    if kind == "VoltageSource" or (waveform := _waveform(source, times)) is None:
        return None
    return waveform * source.group("excitation").number("SpatialScale")


def _driven(cells: dict[Entries, Cell], traces: Traces, times: int) -> list[Entries]:
    """The sources that are on. The others are loads, with a waveform of zero."""
    waveforms = {source: _waveform(source, times) for source in cells}
    if all(waveform is not None for waveform in waveforms.values()):
        return [source for source in cells if np.any(waveforms[source])]
    # A field spreads by one cell a step at most, so it starts in the cell that is driven. That may
    # be one without a receiver, unless the field is at another within two steps.
    starts = {
        source: min((np.flatnonzero(traces[d])[0] for d in traces if d[0] == at), default=2.5)
        for source, at in cells.items()
    }
    return [source for source in cells if starts[source] == min(starts.values())]


def _direction(at: Cell, traces: Traces, told: int | None) -> int:
    """The axis of a source that does not store it: as its own cell shows, or else as `told`."""
    # A dipole's own cell has by far its strongest field along it.
    own = [np.abs(traces[at, axis]).max() for axis in range(3) if (at, axis) in traces]
    if len(own) == 3:
        return own.index(max(own))
    if told is None:
        raise NeedsAntennas(
            "a merged file, or one from before gprMax 4, does not store a source's direction. "
            "Give the directions with --antennas; port 1 is the first run's source."
        )
    return told


def _arrivals(run: _Run) -> np.ndarray:
    """(receiver, time): the traces away from the source, each with a peak of 1."""
    traces = [trace for (cell, _), trace in run.traces.items() if cell != run.source[0]]
    found = np.array(traces or [*run.traces.values()], float)
    return found / np.abs(found).max(axis=1, keepdims=True)


def _band(run: _Run) -> np.ndarray:
    """Frequencies in GHz across the band that arrives, from no less than a fifth of its top."""
    arrivals = _arrivals(run)[:64]
    count = 4 * arrivals.shape[1]
    spectrum = np.median(np.abs(np.fft.rfft(arrivals, count)), axis=0)
    strong = np.fft.rfftfreq(count, run.interval_ns)[spectrum > _BAND_LEVEL * spectrum.max()]
    return np.linspace(max(strong[0], strong[-1] / 5), strong[-1], _FREQUENCY_COUNT)


def _sweep(
    ports: dict[Dipole, int], frequencies: np.ndarray, by_moment: bool, runs: list[_Run]
) -> Scan:
    """The spectra of all runs between the dipoles that have `ports`."""
    pairs, columns, ringing = [], [], []
    for run in runs:
        if not (heard := [dipole for dipole in run.traces if dipole in ports]):
            continue
        traces = np.array([run.traces[dipole] for dipole in heard])
        turn = -2j * np.pi * frequencies[:, None] * run.interval_ns
        phases = np.exp(turn * np.arange(traces.shape[1]))
        columns.append(phases @ traces.T * run.interval_ns)
        if by_moment:
            columns[-1] /= (phases @ run.moment)[:, None] * np.exp(turn / 2) * run.interval_ns
        pairs += [(ports[run.source], ports[dipole]) for dipole in heard]
        ringing.append(np.median(np.ptp(_arrivals(run)[:, -traces.shape[1] // 20 :], axis=1)))
    require(pairs, "no receiver records the field along its antenna. Record Ex, Ey and Ez.")
    cut_short = "The traces end before the field has died down. Lengthen #time_window."
    notes = [cut_short] if np.median(ringing) > 0.05 else []  # of the peak, in their last 5 %
    return sweep_of(np.array(pairs), frequencies, np.hstack(columns), notes)
