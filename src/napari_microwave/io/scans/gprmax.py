"""gprMax's output files, one for each transmitter, turned into spectra by a Fourier sum."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming, natural_order
from napari_microwave.io.hdf5 import Entries, opened
from napari_microwave.io.scans.assembly import assembled
from napari_microwave.io.scans.needs import NeedsAntennas
from napari_microwave.io.scans.scan_format import Given, ScanFormat
from napari_microwave.io.scans.sweeps import Sweep, checked, listed
from napari_microwave.io.scans.touchstone import is_touchstone
from napari_microwave.survey.scan import Antennas, Scan

SUFFIXES = (".out", ".h5", ".hdf5")
MOST_FILES, MOST_TIMES = 1000, 200_000
MOST_SAMPLES = 2**27  # of a whole scan
FREQUENCY_COUNT = 41
_BAND_LEVEL = 0.15  # of the peak of the received spectrum
_AXES = "xyz"

Cell = tuple[int, ...]
Dipole = tuple[Cell, int]  # and its axis


@dataclass(frozen=True)
class _Output:
    step_mm: np.ndarray  # (axis,)
    flat: bool
    interval_ns: float
    source: Dipole
    moment: np.ndarray | None  # (time,), A m, half a step after the fields; stored from version 4
    traces: dict[Dipole, np.ndarray]  # (time,), V/m
    loads: dict[Cell, int]  # the axes of the sources that are switched off, and only receive


def is_gprmax(path: Path) -> bool:
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if file.is_file())
        return not any(map(is_touchstone, files)) and any(map(is_gprmax, files))
    if path.suffix.lower() not in SUFFIXES:
        return False
    try:
        with opened(path) as root:
            return "Iterations" in root and "dt" in root
    except (OSError, InputError):
        return False


def read_gprmax(path: Path, given: Given) -> Scan:
    """Transmitters have the ports from 1, in the order of the files. Other receivers follow.

    An antenna table gives only the transmitters' directions, which files before version 4 lack.
    """
    notes: list[str] = []
    scans = [_outputs(source, given.antennas, notes) for source in (path, given.empty) if source]
    with naming(path):
        first = scans[0][0]
        sources = [output.source for output in scans[0]]
        if any(not np.allclose(o.step_mm, first.step_mm) for scan in scans for o in scan):
            raise InputError("its files and the empty scan's differ in cell size. Use one for all.")
        if {output.source for output in scans[-1]} != set(sources):
            raise InputError("the empty scan has other transmitters. Simulate it with the same.")
        # Where a transmitter stands, it is also the receiver.
        taken = {cell for cell, _ in sources}
        others = [d for scan in scans for o in scan for d in o.traces if d[0] not in taken]
        others = [(cell, axis) for cell, axis in others if first.loads.get(cell, axis) == axis]
        ports = {dipole: k for k, dipole in enumerate(dict.fromkeys(sources + others), 1)}
        directions = np.eye(3)[[axis for _, axis in ports]]
        # In Yee's grid each component lies half a cell along its own axis.
        positions = (np.array([cell for cell, _ in ports]) + directions / 2) * first.step_mm
        positions[:, 2] *= not first.flat
        frequencies = _band(scans[-1])
        by_moment = all(output.moment is not None for scan in scans for output in scan)
        sweeps = [_sweep(scan, ports, frequencies, by_moment) for scan in scans]
        antennas = Antennas(np.arange(1, len(ports) + 1), positions, directions)
        found = assembled(sweeps[0], sweeps[1] if sweeps[1:] else None, antennas)
        return replace(found, flat=first.flat, notes=(*notes, *found.notes))


FORMAT = ScanFormat(
    "gprMax's outputs", tuple(f"*{suffix}" for suffix in SUFFIXES), read_gprmax, is_gprmax,
    companions=("empty",), is_series=True,
)  # fmt: skip


def _outputs(path: Path, table: Antennas | None, notes: list[str]) -> list[_Output]:
    """A folder's files, or a file and those whose names differ only in their last number."""
    with naming(path):
        path.stat()
        if path.is_dir():
            files = [file for file in path.iterdir() if file.is_file()]
        else:
            own = _series(path), _series(path.with_stem(path.stem.replace("_merged", "1")))
            files = [file for file in path.parent.iterdir() if _series(file) in own]
        files = [file for file in files if file.suffix.lower() in SUFFIXES]
        if len(files) > MOST_FILES:
            raise InputError(f"it has over {MOST_FILES:,} files. Give one scan's folder.")
        merged = [file for file in files if _is_merged(file)]
        if merged and any(is_gprmax(file) for file in files if file not in merged):
            files = [file for file in files if file not in merged]
            notes.append(
                f"{listed(file.name for file in merged)}: merged, and so without waveforms. The "
                "single outputs beside it are read instead."
            )
        # A damaged member of the series must not pass for a file of another kind.
        series = {_series(file) for file in files if is_gprmax(file)}
        files = [file for file in files if _series(file) in series]
        if not files:
            raise InputError("it holds no output of gprMax. Give a folder of its output files.")
        files.sort(key=lambda file: natural_order(file.name))
        outputs: list[_Output] = []
        samples_left = MOST_SAMPLES
        for file in files:
            with naming(file), opened(file) as root:
                for output in _runs(root, table, len(outputs) + 1, samples_left):
                    outputs.append(output)
                    samples_left -= sum(map(len, output.traces.values()))
        if len({output.source for output in outputs}) < len(outputs):
            raise InputError(
                "two of its files have the same transmitter. Keep each scan in its own folder."
            )
        return outputs


def _is_merged(file: Path) -> bool:
    if not is_gprmax(file):
        return False
    with opened(file) as root:
        return "trace_metadata" in root or ("srcs" not in root and "nsrc" not in root)


def _series(file: Path) -> tuple[str, str]:
    return re.sub(r"\d+(?=\D*$)", "#", file.stem), file.suffix


def _tabled_axis(table: Antennas | None, port: int) -> int | None:
    if table is None or table.directions is None or port not in table.ports:
        return None
    return int(np.abs(table.directions[table.ports == port]).argmax())


def _runs(
    root: Entries, table: Antennas | None, first_port: int, samples_left: int
) -> Iterator[_Output]:
    """One, or those of a merged file. That keeps their positions, but nothing else of a source."""
    if "srcs" not in root and "nsrc" not in root:
        raise InputError("it is a merged file, without positions. Give those it was merged from.")
    joint = "_" if "dx_dy_dz" in root else ", "
    step = root.array(joint.join(f"d{letter}" for letter in _AXES), (3,))
    cells = root.array(joint.join(f"n{letter}" for letter in _AXES), (3,))
    times, interval = int(root.number("Iterations")), root.number("dt")
    if min(*step, interval) <= 0 or not 8 <= times <= MOST_TIMES:
        raise InputError(f"it must have 8 to {MOST_TIMES:,} steps, each above 0. Run it again.")
    if cells[:2].min() <= 2:
        raise InputError("it is a 2D model that is thin along x or y. Make it thin along z.")
    is_merged = "trace_metadata" in root
    places = root.group("trace_metadata") if is_merged else root
    if "srcs" not in places or "rxs" not in root:
        raise InputError(
            "each file must have receivers, and one #hertzian_dipole or #voltage_source. "
            "Run gprMax once for each transmitter."
        )
    receivers, antennas = (
        {name: group.group(name) for name in group.names()}
        for group in (root.group("rxs"), places.group("srcs"))
    )
    runs = int(places.number("NumberOfTraces")) if is_merged else 1
    if runs > MOST_FILES or 3 * times * len(receivers) * runs > samples_left:
        raise InputError(f"the scan is over the limit of {MOST_SAMPLES:,} samples. Record fewer.")

    def cells_of(group: Entries) -> list[Cell]:
        positions = group.array("Position", (runs, 3) if is_merged else (3,)).reshape(runs, 3)
        return list(map(tuple, np.rint(positions / step).astype(int).tolist()))

    fields = [
        (cells_of(places.group("rxs").group(name)), component, values.T)
        for name, group in receivers.items()
        for component, letter in enumerate(_AXES)
        if f"E{letter}" in group
        for values in [group.array(f"E{letter}", (times, runs), np.float32)]
    ]
    sources = {source: cells_of(source) for source in antennas.values()}
    for run in range(runs):
        traces = {(at[run], a): values[run] for at, a, values in fields if values[run].any()}
        cell = {source: at[run] for source, at in sources.items()}
        yield _output(root, step, cells[2], traces, cell, _tabled_axis(table, first_port + run))


def _output(
    root: Entries,
    step: np.ndarray,
    cells_along_z: int,
    traces: dict[Dipole, np.ndarray],
    cell: dict[Entries, Cell],
    axis: int | None,
) -> _Output:
    """`step` is in metres, `cell` has that of each source, and `axis` is what a table says."""
    times, interval, antennas = int(root.number("Iterations")), root.number("dt"), list(cell)
    if not traces:
        raise InputError("its receivers hold no electric field. Record Ex, Ey and Ez, for longer.")
    driven = _driven(antennas, list(cell.values()), traces, times)
    if len(driven) != 1 or root.number("nsrc") != len(antennas):
        raise InputError(
            "it has several sources, and not just one of them is seen to be on. Run gprMax once "
            "for each transmitter, with a zero waveform and an #rx at each other source."
        )
    source = driven[0]
    if (kind := source.text("Type", "VoltageSource")) not in ("HertzianDipole", "VoltageSource"):
        raise InputError(f"its source is a {kind[:40]}. Use #hertzian_dipole.")
    loads = {
        cell[load]: _AXES.index(load.text("Polarisation"))
        for load in antennas
        if load is not source and "Polarisation" in load
    }
    # A dipole's own cell has by far its strongest field along it.
    own = {a: np.abs(trace).max() for (at, a), trace in traces.items() if at == cell[source]}
    if "Polarisation" in source:
        axis = _AXES.index(source.text("Polarisation"))
    elif cells_along_z == 1:
        axis = 2
    elif len(own) == 3:
        axis = max(own, key=own.__getitem__)
    elif axis is None:
        raise NeedsAntennas(
            "a merged file, or one from before gprMax 4, does not store a source's direction. "
            "Give the directions with --antennas; port 1 is the first run's source."
        )
    moment = None
    if kind == "HertzianDipole" and "excitation" in source:
        excitation = source.group("excitation")
        if "samples" in excitation:
            moment = excitation.array("samples", (times,)) * excitation.number("SpatialScale")
    flat = bool(cells_along_z <= 2)
    return _Output(1e3 * step, flat, 1e9 * interval, (cell[source], axis), moment, traces, loads)


def _driven(
    sources: list[Entries], cells: list[Cell], traces: dict[Dipole, np.ndarray], times: int
) -> list[Entries]:
    """The sources that are on. The others are loads, with a waveform of zero."""
    if len(sources) == 1:
        return sources
    if all("excitation" in s and "samples" in s.group("excitation") for s in sources):
        return [s for s in sources if s.group("excitation").array("samples", (times,)).any()]
    # A field spreads by one cell a step at most, so it starts in the cell that is driven.
    starts = dict.fromkeys(cells, times)
    for (at, _), trace in traces.items():
        if at in starts:
            starts[at] = min(starts[at], int(np.flatnonzero(trace)[0]))
    if (
        len(unheard := [at for at in cells if starts[at] == times]) == 1
        and min(starts.values()) > 2
    ):
        return [sources[cells.index(unheard[0])]]  # the transmitter alone has no receiver
    first = min(starts.values())
    return (
        [] if unheard else [s for s, at in zip(sources, cells, strict=True) if starts[at] == first]
    )


def _arrivals(output: _Output) -> np.ndarray:
    """(receiver, time): the traces away from the source, each with a peak of 1."""
    traces = [trace for (cell, _), trace in output.traces.items() if cell != output.source[0]]
    found = np.array(traces or list(output.traces.values()), float)
    return found / np.abs(found).max(axis=1, keepdims=True)


def _band(outputs: list[_Output]) -> np.ndarray:
    """Frequencies across the band that arrives."""
    arrivals = _arrivals(outputs[0])
    count = 4 * arrivals.shape[1]
    spectrum = np.median(np.abs(np.fft.rfft(arrivals[:64], count)), axis=0)
    strong = np.fft.rfftfreq(count, outputs[0].interval_ns)[spectrum > _BAND_LEVEL * spectrum.max()]
    high = strong[-1]
    return np.linspace(max(strong[0], high / 5), high, FREQUENCY_COUNT)


def _sweep(
    outputs: list[_Output], ports: dict[Dipole, int], frequencies: np.ndarray, by_moment: bool
) -> Sweep:
    pairs, columns, ringing = [], [], []
    for output in outputs:
        heard = [dipole for dipole in output.traces if dipole in ports]
        if not heard:
            continue
        traces = np.array([output.traces[dipole] for dipole in heard])
        turn = -2j * np.pi * frequencies[:, None] * output.interval_ns
        phases = np.exp(turn * np.arange(traces.shape[1]))
        spectra = phases @ traces.T * output.interval_ns
        if by_moment and output.moment is not None:
            spectra /= (phases @ output.moment)[:, None] * np.exp(turn / 2) * output.interval_ns
        pairs += [(ports[output.source], ports[dipole]) for dipole in heard]
        columns.append(spectra)
        ringing.append(np.median(np.ptp(_arrivals(output)[:, -traces.shape[1] // 20 :], axis=1)))
    if not pairs:
        raise InputError("no receiver records the field along its antenna. Record Ex, Ey and Ez.")
    cut_short = "The traces end before the field has died down. Lengthen #time_window."
    notes = (cut_short,) if np.median(ringing) > 0.05 else ()
    return checked(Sweep(frequencies, np.array(pairs), np.hstack(columns), notes))
