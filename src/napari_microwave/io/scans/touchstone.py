"""Touchstone files, parsed by scikit-rf: one for all ports, or a folder of one for each pair."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.scans.scan_format import Given, ScanFormat
from napari_microwave.io.scans.sweeps import (
    Sweep,
    assembled,
    check_count,
    checked,
    same_frequencies,
)
from napari_microwave.io.scans.text import check_bytes, count_cells, read_long_text
from napari_microwave.io.writing import write_text
from napari_microwave.survey.scan import Scan

MOST_PORTS = 1024
MOST_FILES = 20_000
REFERENCE_OHMS = 50.0
_SUFFIX = re.compile(r"\.(?:[syz](\d+)p|ts)", re.IGNORECASE)
# The words of the option line may come in any order. The first of each kind is its default.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "ri", "db"))


def is_touchstone(path: Path) -> bool:
    return bool(_members(path)) if path.is_dir() else bool(_SUFFIX.fullmatch(path.suffix))


def read_touchstone(path: Path, given: Given) -> Scan:
    sweep = _sweep(path)
    antennas = given.antennas_for(f"a Touchstone scan of {len(np.unique(sweep.ports))} ports")
    if given.empty is not None and given.empty.exists() and not is_touchstone(given.empty):
        raise InputError(f"{given.empty} is not Touchstone, as the scan is. Give the right file.")
    return assembled(sweep, _sweep(given.empty) if given.empty else None, antennas)


FORMAT = ScanFormat(
    "Touchstone (.s40p, or a folder of .s2p)",
    ("*.s?p", "*.s??p", "*.s???p", "*.ts"),
    read_touchstone,
    is_touchstone,
    companions=("empty", "antennas"),
)


def write_touchstone(path: Path, scan: Scan, values: np.ndarray, overwrite: bool) -> None:
    """`values` are the scan's, or its empty ones. What was not measured either way is zero."""
    import skrf  # slow to import

    count = int(scan.antennas.ports.max())
    senders, receivers = scan.antennas.ports[scan.channels].T - 1
    matrices = np.zeros((len(values), count, count), complex)
    matrices[:, senders, receivers] = values  # by reciprocity, unless the next line knows better
    matrices[:, receivers, senders] = values
    frequency = skrf.Frequency.from_f(scan.frequencies_ghz, unit="GHz")
    network = skrf.Network(frequency=frequency, s=matrices, z0=REFERENCE_OHMS, name="scan")
    write_text(path, str(network.write_touchstone(return_string=True)), overwrite)


def _sweep(path: Path) -> Sweep:
    with naming(path):
        return _read_folder(path) if path.is_dir() else _read_file(path)


def _members(folder: Path) -> list[Path]:
    files = (file for file in folder.iterdir() if not file.name.startswith("."))
    return sorted(file for file in files if _SUFFIX.fullmatch(file.suffix) and file.is_file())


def _read_file(path: Path) -> Sweep:
    from skrf.io.touchstone import Touchstone  # slow to import
    from skrf.network import renormalize_s

    # As bytes, because a StringIO takes four for each character.
    data = io.BytesIO(_tidied(read_long_text(path), path.suffix).encode())
    data.name = path.name
    stream = io.TextIOWrapper(data, "utf-8")
    with warnings.catch_warnings(action="ignore"):
        try:
            parsed = Touchstone(stream)
        except (ValueError, IndexError) as error:
            raise _unparsed(error) from error
        matrices, count = parsed.s, parsed.rank
        if parsed.frequency_nb not in (None, len(parsed.f)):
            raise InputError(
                f"it announces {parsed.frequency_nb} frequencies and holds {len(parsed.f)}. "
                "It may be cut short: save it again."
            )
        if parsed.noise is not None and parsed.noise.shape[1] != 5:
            raise InputError("its frequencies do not rise. Save one sweep, from low to high.")
        if not len(matrices):
            raise InputError("it holds no values. Save the sweep again.")
        matrices[~np.isfinite(matrices)] = 0
        if (parsed.z0.real <= 0).any():
            raise InputError("its reference impedance is not above 0. Correct the line with #.")
        if (parsed.z0 != REFERENCE_OHMS).any():
            matrices = renormalize_s(matrices, parsed.z0, REFERENCE_OHMS) * (matrices != 0)
    ports = np.indices((count, count)).reshape(2, -1).T + 1
    # S_ij is what port i receives from port j.
    values = matrices.transpose(0, 2, 1).reshape(len(matrices), -1)
    return checked(Sweep(parsed.f / 1e9, ports, values))


def _unparsed(error: Exception) -> InputError:
    if word := re.search(r"convert string to float: (.{1,40})", str(error)):
        return InputError(
            f"{word[1]} stands where a number should be. Begin that line with ! if it is a comment."
        )
    return InputError(
        "its numbers do not fill a matrix at each frequency. Either it is cut short, or it has "
        "another number of ports than its name says. Save it again, or correct its suffix."
    )


def _tidied(text: str, suffix: str) -> str:
    """Without comments, and in the one spelling that scikit-rf reads rightly."""
    text = re.sub(r"!.*", "", text).lower()
    option = re.search(r"^[ \t]*#(.*)", text, re.MULTILINE)
    if option is None:
        raise InputError(
            "it has no line such as `# GHz S RI R 50`, which says what its numbers mean. "
            "Add it, or save the sweep as Touchstone."
        )
    # Whatever precedes the header is a title.
    version = re.search(r"\[version\]", text[: option.start()])
    head = text[version.start() : option.start()] if version else ""
    body = text[option.end() :]
    body = re.sub(r"\[begin information\].*?(\[end information\]|\Z)", "", body, flags=re.DOTALL)
    if "[mixed-mode order]" in body:
        raise InputError("it holds mixed-mode parameters. Save single-ended ones.")
    if re.search(r"\[matrix format\]\s*(lower|upper)", body):
        # The order means nothing for half a matrix, and scikit-rf loses that half by it.
        body = "\n[two-port data order] 12_21" + re.sub(r"\[two-port data order\].*", "", body)
    stated = re.search(r"\[number of ports\]\s*(\d+)", body)
    named = _SUFFIX.fullmatch(suffix)
    count = int(stated[1] if stated else (named and named[1]) or 0)
    if not 1 <= count <= MOST_PORTS:
        raise InputError(f"it must state 1 to {MOST_PORTS:,} ports, as .s40p does. Correct that.")
    if "," in body:
        body = body.replace(",", " " if "." in body else ".")
    body = body.replace(";", " ")
    check_count(count_cells(body) // 2)
    return f"{head}{_option_line(option[1])}{body}"


def _option_line(line: str) -> str:
    words = re.sub(r"\br(?=\d)", "r ", re.sub(r"(?<=\d),(?=\d)", ".", line))
    given = [word for word in re.split(r"[\s,;]+", words) if word not in ("", "r")]
    chosen = [next((word for word in given if word in kind), kind[0]) for kind in _OPTIONS]
    ohms = [word for word in given if word not in chosen]
    if not all(re.fullmatch(r"\+?[\d.]+(e[+-]?\d+)?", word) for word in ohms):
        raise InputError(
            f"the line `#{line[:60].rstrip()}` is not understood. Write it as `# GHz S RI R 50`, "
            "with Hz, kHz, MHz or GHz, and RI, MA or DB."
        )
    return " ".join(["#", *chosen, "r", *(ohms or ["50"])])


def _read_folder(folder: Path) -> Sweep:
    files = _members(folder)
    if len(files) > MOST_FILES:
        raise InputError(f"it holds over {MOST_FILES:,} Touchstone files. Give one scan's folder.")
    check_bytes(sum(file.stat().st_size for file in files))
    if {file.suffix.lower() for file in files} not in ({".s1p"}, {".s2p"}):
        raise InputError(
            "a folder must hold one .s2p file for each pair of antennas, or one .s1p file for "
            "each position. Otherwise give the scan's file itself."
        )
    channels: dict[tuple[int, int], list[np.ndarray]] = {}
    frequencies = None
    for file, numbers in zip(files, _port_numbers(files), strict=True):
        sweep = _sweep(file)
        frequencies = sweep.frequencies_ghz if frequencies is None else frequencies
        if not same_frequencies(frequencies, sweep.frequencies_ghz):
            raise InputError(
                f"{file.name} has other frequencies than {files[0].name}. Measure it again."
            )
        check_count(sweep.values.size * len(files))
        for (sender, receiver), values in zip(sweep.ports - 1, sweep.values.T, strict=True):
            # A file named for one antenna twice holds only that antenna's reflection.
            if len(set(numbers)) == len(numbers) or sender == receiver == 0:
                channels.setdefault((numbers[sender], numbers[receiver]), []).append(values)
    assert frequencies is not None
    pairs = sorted(channels)
    # A channel that several files measured is their mean.
    means = [
        np.sum(channels[pair], axis=0) / np.count_nonzero(channels[pair], axis=0).clip(1)
        for pair in pairs
    ]
    return Sweep(frequencies, np.array(pairs), np.transpose(means))


def _port_numbers(files: list[Path]) -> list[tuple[int, ...]]:
    """For each file, the antennas on its ports: the numbers that differ between the names."""
    count = int(files[0].suffix[2])
    found = [re.findall(r"\d+", file.stem) for file in files]
    if count == 2:
        labelled = [
            [re.findall(rf"{label}[ _-]?(\d+)", file.stem.lower()) for label in ("tx", "rx")]
            for file in files
        ]
        if all(len(tx) == len(rx) == 1 for tx, rx in labelled):
            found = [tx + rx for tx, rx in labelled]
    columns = list(zip(*found, strict=False))
    varying = [column for column in columns if len(set(column)) > 1]
    if len(varying) == count:
        columns = varying
    elif all(len(set(column)) == 1 for column in columns[:-count]):
        columns = columns[-count:]
    numbers = [tuple(map(int, row)) for row in zip(*columns, strict=True)]
    regular = len(columns) == count and len({len(row) for row in found}) == 1
    if not regular or len(set(numbers)) < len(files) or max(map(max, numbers)) > 10**9:
        example = "tx1_rx2.s2p" if count == 2 else "position_1.s1p"
        raise InputError(
            f"the names of its files, such as {files[0].name}, do not tell the antennas apart. "
            f"Name them like {example}, and keep each scan in a folder of its own."
        )
    return numbers
