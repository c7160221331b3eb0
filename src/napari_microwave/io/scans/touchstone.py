"""One Touchstone file, parsed by scikit-rf."""

import io
import re
import warnings
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.errors import InputError
from napari_microwave.io.files import File
from napari_microwave.io.scans.parameters import complex_values, without_placeholders
from napari_microwave.io.scans.sweeps import USUAL_OHMS, Sweep, check_count, from_matrices, listed
from napari_microwave.io.scans.text import count_cells, read_long_text
from napari_microwave.io.writing import write_text
from napari_microwave.survey.scan import Scan

MOST_PORTS = 1024
_SUFFIX = re.compile(r"\.(?:[syzgh](\d+)p|ts)", re.IGNORECASE)
# The words of the option line may come in any order. The first of each kind is its default.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "ri", "db"))
_OTHER_SWEEPS = {"time": r"[munpµ]?s|sec|time", "power": "dbm", "distance": "[mc]?m|ft"}


def is_touchstone(file: File) -> bool:
    return bool(_SUFFIX.fullmatch(PurePath(file.name).suffix))


def read_touchstone(file: File) -> Sweep:
    from skrf import network  # slow to import

    text = read_long_text(file).lower()
    tidy, kind, form = _tidied(text, PurePath(file.name).suffix)
    notes: list[str] = []
    with warnings.catch_warnings(action="ignore"):
        parsed = _parsed(tidy, file.name)
        matrices = complex_values(parsed.s.real, parsed.s.imag, form, doubted=kind == "s")
        matrices = without_placeholders(matrices, notes)
        measured, ohms = matrices != 0, parsed.z0
        stated = _port_impedances(text, ohms.shape, notes) if kind == "s" else None
        ohms = ohms if stated is None else stated
        if kind != "s" and (ohms.real > 0).all():
            # Version 1 stores them in units of the reference impedance.
            matrices = getattr(network, f"{kind}2s")(matrices, ohms if "[version]" in tidy else 1)
    # The definitions differ only at a complex impedance. HFSS, which names none, means travelling.
    named = re.search(r"(power|pseudo)(?=[- ]?(?:waves? )?definition)", text)
    waves = named[1] if named else "traveling"
    ports = _named_ports(text, parsed.rank, notes)
    return from_matrices(parsed.f / 1e9, np.where(measured, matrices, 0), notes, ports, ohms, waves)


def write_touchstone(
    path: Path, scan: Scan, values: np.ndarray, overwrite: bool, ohms: ArrayLike = USUAL_OHMS
) -> None:
    """`values` are the scan's, or its empty ones, referred to `ohms`: one, or one for each port.

    What was not measured either way is zero.
    """
    import skrf  # slow to import

    count = int(scan.antennas.ports.max())
    senders, receivers = scan.antennas.ports[scan.channels].T - 1
    matrices = np.zeros((len(values), count, count), complex)
    matrices[:, senders, receivers] = values  # by reciprocity, unless the next line knows better
    matrices[:, receivers, senders] = values
    frequency = skrf.Frequency.from_f(scan.frequencies_ghz, unit="GHz")
    z0 = np.broadcast_to(ohms, (len(values), count))
    network = skrf.Network(frequency=frequency, s=matrices, z0=z0, name="scan")
    version = "2.0" if np.ptp(z0) else "1.0"  # the first has one impedance for all ports
    write_text(path, str(network.write_touchstone(return_string=True, version=version)), overwrite)


def _parsed(text: str, name: str) -> Any:
    from skrf.io.touchstone import Touchstone  # slow to import

    # As bytes, because a StringIO takes four for each character.
    data = io.BytesIO(text.encode())
    data.name = name
    try:
        parsed = Touchstone(io.TextIOWrapper(data, "utf-8"))
    except (ValueError, IndexError) as error:
        raise _unparsed(error) from error
    if parsed.noise is not None and parsed.noise.shape[1] != 5 and "[version]" not in text:
        # Version 1 takes a two-port's rows for noise parameters once the frequency falls.
        return _parsed(f"[version] 2.0\n{text}", name)
    if parsed.frequency_nb not in (None, len(parsed.f)):
        raise InputError(
            f"it announces {parsed.frequency_nb} frequencies and holds {len(parsed.f)}. "
            "It may be cut short: save it again."
        )
    if not len(parsed.s):
        raise InputError("it holds no values. Save the sweep again.")
    return parsed


def _unparsed(error: Exception) -> InputError:
    if word := re.search(r"convert string to float: (.{1,40})", str(error)):
        return InputError(
            f"{word[1]} stands where a number should be. Begin that line with ! if it is a comment."
        )
    return InputError(
        "its numbers do not fill a matrix at each frequency. Either it is cut short, or it has "
        "another number of ports than its name says. Save it again, or correct its suffix."
    )


def _tidied(text: str, suffix: str) -> tuple[str, str, str]:
    """The text in the one spelling that scikit-rf reads rightly, its parameter and its form.

    The text claims to hold S as RI, so that its numbers come back as they are written.
    """
    text = re.sub(r"!.*", "", text)
    lines = list(re.finditer(r"^[ \t]*#(.*)", text, re.MULTILINE))
    if not lines:
        raise InputError(
            "it has no line such as `# GHz S RI R 50`, which says what its numbers mean. "
            "Add it, or save the sweep as Touchstone."
        )
    # A title or a remark may begin with # as well.
    fits = [sum(not {*kind}.isdisjoint(_words(line[1])) for kind in _OPTIONS) for line in lines]
    option = lines[fits.index(max(fits))]
    unit, kind, form, *ohms = options = _options(option[1])
    if any(_options(line[1]) != options for line, n in zip(lines, fits, strict=True) if n == 3):
        raise InputError("it has several lines with # that disagree. Save one sweep in a file.")
    # Whatever precedes the header is a title.
    version = re.search(r"\[version\].*", text[: option.start()], re.DOTALL)
    head = re.sub("#.*", "", version[0]) if version else ""
    body = re.sub("#.*", "", text[option.end() :])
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
    return f"{head}# {unit} s ri r {' '.join(ohms)}{body}", kind, form


def _words(line: str) -> list[str]:
    line = re.sub(r"\br(?=\d)", "r ", re.sub(r"(?<=\d),(?=\d)", ".", line))
    return [word for word in re.split(r"[\s,;]+", line) if word not in ("", "r")]


def _options(line: str) -> list[str]:
    """The unit of frequency, the parameter, the form, and one or more reference impedances."""
    given = _words(line)
    chosen = [next((word for word in given if word in kind), kind[0]) for kind in _OPTIONS]
    ohms = [word for word in given if not any(word in kind for kind in _OPTIONS)]
    for quantity, units in _OTHER_SWEEPS.items():
        if given[1:2] == ["s"] and re.fullmatch(units, given[0]):
            raise InputError(
                f"the line `#{line[:60].rstrip()}` says that it is a sweep over {quantity}, not "
                "frequency. Save the analyser's sweep over frequency, with any transform off."
            )
    is_numbers = all(re.fullmatch(r"\+?[\d.]+(e[+-]?\d+)?", word) for word in ohms)
    if not is_numbers or {*given} - {*chosen, *ohms}:
        raise InputError(
            f"the line `#{line[:60].rstrip()}` is not understood. Write it as `# GHz S RI R 50`, "
            "with Hz, kHz, MHz or GHz, and RI, MA or DB."
        )
    return [*chosen, *(ohms or ["50"])]


def _port_impedances(text: str, shape: tuple[int, int], notes: list[str]) -> np.ndarray | None:
    """(frequency, port), Ω: what HFSS states in a comment after each frequency."""
    numbers = r"[-+\d. \te]+$"
    blocks = re.findall(rf"! *port impedance({numbers}(?:\n[ \t]*!{numbers})*)", text, re.MULTILINE)
    if not (words := " ".join(blocks).replace("!", " ").split()):
        return None
    if len(blocks) in (1, shape[0]):
        if len(words) == 2 * len(blocks) * shape[1]:
            return np.broadcast_to(
                np.array(words, float).view(complex).reshape(-1, shape[1]), shape
            )
        if len(words) == 2 * len(blocks) * shape[1] ** 2:  # a terminal solution has a matrix
            matrices = np.array(words, float).view(complex).reshape(-1, shape[1], shape[1])
            return np.broadcast_to(matrices.diagonal(axis1=1, axis2=2), shape)
    notes.append(
        "Its comments state port impedances, but not for each port and frequency, so they are not "
        "used. Export it renormalised to 50 Ω."
    )
    return None


def _named_ports(text: str, count: int, notes: list[str]) -> np.ndarray | None:
    """(port,): their numbers by the names in the comments. HFSS sorts those as 1, 10, 11, 2."""
    found = re.findall(r"! *port *\[? *(\d{1,4}) *\]? *[=:] *(.*\S)", text)
    names = [name for _, name in sorted({int(k): name for k, name in found}.items())]
    if len(names) != count:
        return None
    columns = zip(*(map(int, re.findall(r"\d{1,9}", name)) for name in names), strict=False)
    numbers = next((list(column) for column in columns if len(set(column)) == count), None)
    if count <= 2 or (numbers is not None and numbers == sorted(numbers)):
        return None
    stated = f"Its comments name the ports {listed(names)}, in that order."
    if numbers is None or sorted(numbers) != list(range(1, count + 1)):
        notes.append(f"{stated} They are taken as ports 1 to {count} of the antenna table.")
        return None
    notes.append(f"{stated} The numbers in those names are taken as the antenna table's ports.")
    return np.array(numbers)
