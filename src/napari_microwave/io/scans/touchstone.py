"""Touchstone files, and the `skrf.Network`s that they hold. scikit-rf does the parsing."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.errors import InputError
from napari_microwave.io.files import File
from napari_microwave.io.scans.sweeps import complex_values, from_matrices, sweep_text
from napari_microwave.io.writing import write_text
from napari_microwave.model.phantoms.tissues import listed
from napari_microwave.schema import require
from napari_microwave.survey.scan import MOST_PORTS, USUAL_OHMS, Scan

if TYPE_CHECKING:
    import skrf

# The words of the option line may come in any order. The first of each kind is its default.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "ri", "db"))


def read_touchstone(file: File) -> Scan:
    """The sweep in a file of version 1 or 2, with S, Y, Z, G or H parameters."""
    from skrf import network  # slow to import

    text = sweep_text(file).lower()
    tidy, kind, form = _tidied(text, file.name)
    notes: list[str] = []
    with warnings.catch_warnings(action="ignore"):
        parsed = _parsed(tidy, file.name)
        matrices = complex_values(parsed.s.real, parsed.s.imag, form, is_s=kind == "s")
        ohms = _port_impedances(text, parsed.z0, notes) if kind == "s" else parsed.z0
        if kind != "s" and (ohms.real > 0).all():
            # Version 1 stores them in units of the reference, which scikit-rf gets wrong for Y.
            found = getattr(network, f"{kind}2s")(matrices, ohms if "[version]" in tidy else 1)
            matrices = np.where(matrices != 0, found, 0)
    # The definitions differ only at a complex impedance. HFSS, which names none, means travelling.
    named = re.search(r"(power|pseudo)(?=[- ]?(?:waves? )?definition)", text)
    by_port = dict(re.findall(r"! *port *\[? *(\d{1,4}) *\]? *[=:] *(.*\S)", text))
    names = [by_port[port] for port in sorted(by_port, key=int)]
    ports, waves = _named_ports(names, parsed.rank, notes), named[1] if named else "traveling"
    return from_matrices(parsed.f / 1e9, matrices, notes, ports, ohms, waves)


def from_network(network: "skrf.Network") -> Scan:
    """The sweep in a network, as its Touchstone file would give it."""
    require(len(network.f), "the network holds no values. Give it `frequency` and `s`.")
    notes: list[str] = []
    ports = _named_ports(list(map(str, network.port_names or [])), network.nports, notes)
    return from_matrices(network.f / 1e9, network.s, notes, ports, network.z0, network.s_def)


def write_touchstone(
    path: Path, scan: Scan, values: np.ndarray, overwrite: bool, ohms: ArrayLike = USUAL_OHMS
) -> None:
    """Writes `values`, which are the scan's or its empty ones, with the reference `ohms`.

    A pair that was measured one way is written both ways, by reciprocity. The rest is zero.
    """
    network = replace(scan, values=values).to_network(ohms=ohms)
    network.s = np.where(network.s == 0, network.s.mT, network.s)
    write_network(path, network, overwrite)


def write_network(path: Path, network: "skrf.Network", overwrite: bool) -> None:
    """Writes scikit-rf's network, whose reference impedances are real."""
    version = "2.0" if np.ptp(network.z0.real) else "1.0"  # 1.0 has one impedance for all ports
    write_text(path, str(network.write_touchstone(return_string=True, version=version)), overwrite)


def named_after(scan: Path) -> tuple[Path, Path]:
    """Where a simulation writes the empty scan and the antenna table, so that they are found."""
    return scan.with_stem(f"{scan.stem}_empty"), scan.with_name(f"{scan.stem}_antennas.csv")


def _tidied(text: str, name: str) -> tuple[str, str, str]:
    """The text in the one spelling that scikit-rf reads rightly, its parameter, and its form.

    The text claims to hold S as RI, so that its numbers come back as they are written.
    """
    text = re.sub(r"!.*", "", f"\n{text}")
    lines = list(re.finditer(r"\n[ \t]*#(.*)", text))  # far quicker than a pattern with ^
    require(
        lines,
        "it has no line such as `# GHz S RI R 50`, which says what its numbers mean. "
        "Add it, or save the sweep as Touchstone.",
    )
    # A title or a remark may begin with # as well.
    fits = [sum(not {*kind}.isdisjoint(_words(line[1])) for kind in _OPTIONS) for line in lines]
    option = lines[fits.index(max(fits))]
    unit, kind, form, *ohms = options = _options(option[1])
    if any(_options(line[1]) != options for line, n in zip(lines, fits, strict=True) if n == 3):
        raise InputError("it has several lines with # that disagree. Save one sweep in a file.")
    # Whatever precedes the header is a title.
    head = re.sub("#.*", "", "".join(text[: option.start()].partition("[version]")[1:]))
    body = re.sub(r"#.*|\[begin information\](?s:.*?)\[end information\]", "", text[option.end() :])
    if "[mixed-mode order]" in body:
        raise InputError("it holds mixed-mode parameters. Save single-ended ones.")
    if re.search(r"\[matrix format\]\s*(lower|upper)", body):
        # The order means nothing for half a matrix, and scikit-rf loses that half by it.
        body = "\n[two-port data order] 12_21" + re.sub(r"\[two-port data order\].*", "", body)
    count = re.search(r"\[number of ports\]\s*(\d+)", body) or re.search(r"(?i)(\d+)p$", name)
    require(
        count and 1 <= int(count[1]) <= MOST_PORTS,
        f"it must state 1 to {MOST_PORTS:,} ports, as .s40p does. Correct that.",
    )
    body = body.replace(",", " " if "." in body else ".").replace(";", " ")
    return f"{head}\n# {unit} s ri r {' '.join(ohms)}{body}", kind, form


def _words(line: str) -> list[str]:
    """The words of an option line, without the R before its impedance."""
    return re.findall(
        r"[^\s,;]+", re.sub(r"\br(?![a-z])", "", re.sub(r"(\d),(\d)", r"\1.\2", line))
    )


def _options(line: str) -> list[str]:
    """The unit of frequency, the parameter, the form, and one or more reference impedances."""
    given = _words(line)
    chosen = [next((word for word in given if word in kind), kind[0]) for kind in _OPTIONS]
    ohms = [word for word in given if re.fullmatch(r"\+?[\d.]+(e[+-]?\d+)?", word)]
    # Each word has one place, so the s of seconds cannot pass for that of the S-parameters.
    require(
        len(given) == len(ohms) + len({*chosen} & {*given}),
        f"the line `#{line[:60].rstrip()}` is not understood. Write it as `# GHz S RI R 50`, with "
        "Hz, kHz, MHz or GHz, and RI, MA or DB. In place of a sweep over time or a sweep over "
        "power, save the analyser's sweep over frequency, with any transform off.",
    )
    return chosen + (ohms or ["50"])


def _parsed(text: str, name: str) -> Any:
    """scikit-rf's reading of a tidied text."""
    from skrf.io.touchstone import Touchstone  # slow to import

    data = io.BytesIO(text.encode())  # a StringIO would take four bytes for each character
    data.name = name
    try:
        parsed = Touchstone(io.TextIOWrapper(data, "utf-8"))
    except (ValueError, IndexError) as error:
        word = re.search(r"\b(?!nan|inf)[a-z]{2,40}", re.sub(r"[#\[].*", "", text))
        raise InputError(
            f"{word[0]!r} stands where a number should be. Begin a comment with !."
            if word
            else "its numbers do not fill a matrix at each frequency. Either it is cut short, or "
            "it has another number of ports than its name says. Save it again, or rename it."
        ) from error
    if parsed.noise is not None and parsed.noise.shape[1] != 5 and "[version]" not in text:
        # Version 1 takes a two-port's rows for noise parameters once the frequency falls.
        return _parsed(f"[version] 2.0\n{text}", name)
    require(
        len(parsed.s) and parsed.frequency_nb in (None, len(parsed.f)),
        "it holds no values, or not as many as it announces. Save it again.",
    )
    return parsed


def _port_impedances(text: str, usual: np.ndarray, notes: list[str]) -> np.ndarray:
    """(frequency, port), Ω: what HFSS states in a comment after each frequency, or else `usual`."""
    numbers = r"[-+\d. \te]+$"
    blocks = re.findall(rf"(?m)! *port impedance({numbers}(?:\n[ \t]*!{numbers})*)", text)
    parts, count = np.array(" ".join(blocks).replace("!", " ").split(), float), usual.shape[1]
    if not len(parts):
        return usual
    if len(blocks) in (1, len(usual)) and len(parts) / len(blocks) / 2 in (count, count**2):
        ohms = parts.view(complex).reshape(len(blocks), -1)
        # A terminal solution has a matrix, of which the diagonal counts.
        return np.broadcast_to(
            ohms[:, :: count + 1] if ohms.shape[1] > count else ohms, usual.shape
        )
    notes.append(
        "Its comments state port impedances, but not for each port and frequency, so they are not "
        "used. Export it renormalised to 50 Ω."
    )
    return usual


def _named_ports(names: list[str], count: int, notes: list[str]) -> tuple[int, ...] | None:
    """The ports' numbers, if their names give another order. HFSS sorts them as 1, 10, 11, 2."""
    columns = zip(*(map(int, re.findall(r"\d{1,9}", name)) for name in names), strict=False)
    numbers = next((column for column in columns if len({*column}) == count), ())
    if len(names) != count or count <= 2 or (numbers and [*numbers] == sorted(numbers)):
        return None
    is_order = sorted(numbers) == [*range(1, count + 1)]
    taken = "by the numbers in those names" if is_order else f"as ports 1 to {count}"
    notes.append(f"Its comments name the ports {listed(names)}. They are taken {taken}.")
    return numbers if is_order else None
