"""The files in which network analysers and simulators save one sweep.

A format is one function from a file to a sweep, and one line in `FORMATS`. Folders, archives,
repeats, positions and empty scans then work for it too.
"""

import io
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.arrays import Arrays, open_arrays
from napari_microwave.io.files import File, first_text, size_of
from napari_microwave.io.scans.sweeps import (
    MOST_BYTES,
    Traces,
    check_count,
    complex_values,
    from_matrices,
    from_traces,
    sweep_text,
)
from napari_microwave.io.scans.touchstone import from_network, read_touchstone
from napari_microwave.io.tables import Row, number_block, numbers_in, read_table
from napari_microwave.io.units import in_ghz, meaning
from napari_microwave.schema import require
from napari_microwave.survey.scan import Scan

_ONE_SWEEP = "it is cut short, or holds other sweeps than one over frequency. Save that one alone."
_CITI_FORMS = {"RI": "ri", "MAGANGLE": "ma", "DBANGLE": "db"}

_MOST_TABLE_BYTES, _MOST_TABLES = 2**24, 256
_PARAMETER = r"(?<![a-z])s[ _(]?(?:(\d{1,3})[_, ](\d{1,3})|(\d)(\d))(?!\d)"
# The words of headings. Earlier ones win, so that a magnitude in dB is not taken for a linear one.
_PARTS = {
    "db": "db|logmag|mlog",
    "radians": "rad|radians?",
    "degrees": "deg|degrees?|phase|ang|angle|arg",
    "real": "re|real",
    "imaginary": "im|imag|imaginary",
    "magnitude": "mag|magnitude|abs|amp|amplitude|lin|linmag",
}
_PROBE = r"\b(e|er|eps\w*|ε\w*|permittivity)\b"  # its table has real and imaginary parts too
_WORDS = _PARTS | {
    "frequency": r"f|freq\w*|stimulus|[kmg]?hz",
    "tx": "tx|transmitter|source",
    "rx": "rx|receiver",
}

_MATRIX_VARIABLE = r"s|s_?(params?|parameters?|par|mat|matrix|data|meas|ij)|parameters"
_FREQUENCY_VARIABLE = r"(f|freqs?|frequency|frequencies)(_?(vec|list|axis))?_?([kmg]?hz)?"


def read_citi(file: File) -> Scan:
    """A CITIfile: packages that each list frequencies, and a block of values for each trace.

    scikit-rf reads only those with a whole matrix and no segments, which analysers seldom save.
    """
    traces: Traces = defaultdict(list)
    ohms = {}
    for package in re.sub(r"(?m)^\s+", "", sweep_text(file).upper()).split("CITIFILE")[1:]:
        stimuli = re.findall(r"(?m)^VAR\s+(\S+)\s+\S+\s+(\d+)", package)
        require(
            [name[:4] for name, count in stimuli if count != "1" or "FREQ" in name] == ["FREQ"],
            _ONE_SWEEP,
        )
        lists = re.findall(r"(?ms)^VAR_LIST_BEGIN(.*?)^VAR_LIST_END", package)
        hertz = np.array(max(map(str.split, lists), key=len, default=[]), float)
        for low, high, points in re.findall(r"(?m)^SEG\s+(\S+)\s+(\S+)\s+(\d+)", package):
            check_count(len(hertz) + int(points))
            hertz = np.append(hertz, np.linspace(float(low), float(high), int(points)))
        names = re.findall(r"(?m)^DATA\s+(.+?)\s+(\S+)\s*$", package)
        blocks = [number_block(b)[1].T for b in re.findall(r"(?ms)^BEGIN\s+(.*?)^END", package)]
        require(
            [block.shape for block in blocks] == [(2, len(hertz))] * len(names),
            "it does not hold the values and frequencies that it announces.",
        )
        for (name, form), (first, second) in zip(names, blocks, strict=True):
            values = complex_values(first, second, _CITI_FORMS[form], is_s=False)
            if ports := re.fullmatch(r"S\[(\d+), *(\d+)\]|S(\d)(\d)|S", name):
                receiver, sender = map(int, [*filter(None, ports.groups())] or "11")
                traces[receiver, sender].append(np.array([hertz / 1e9, values]))
            elif port := re.fullmatch(r"PORTZ\[(\d+)\]", name):
                ohms[int(port[1])] = values
    require(traces, "it holds no S-parameters. Save those.")
    return from_traces(traces, [], ohms)


def read_mdif(file: File) -> Scan:
    """An MDIF file of one sweep, parsed by scikit-rf."""
    from skrf.io import Mdif  # slow to import

    stream = io.StringIO(re.sub(r"(?m)^\s+", "", sweep_text(file).lower()))
    stream.name = "sweep"  # scikit-rf asks for one
    with warnings.catch_warnings(action="ignore"):
        networks = Mdif(stream).networks
    require(len(networks) == 1, _ONE_SWEEP)
    return from_network(networks[0])


def is_sweep_table(file: File) -> bool:
    """Whether a text begins with headings for a frequency and an S-parameter, or a part of one."""
    for line in first_text(file).lower().split("\n")[:100]:
        found = {meaning(_WORDS, word) for word in {*_words(line).split()}}
        is_swept = "frequency" in found and not re.search(_PROBE, _words(line))
        if is_swept and len(found & _PARTS.keys()) + bool(re.search(_PARAMETER, line)) > 1:
            return True
    return False


def read_sweep_table(file: File) -> Scan:
    """A table with a row for each frequency, and two columns for each S-parameter.

    Its ports are those in its headings, or else 1 to 2. Columns tx and rx give each row's own.
    """
    # An analyser closes the table of each of its channels with END.
    end = re.compile(r'(?im)^[ \t"]*end[ \t",;|]*$')
    traces: Traces = defaultdict(list)
    notes, above = list[str](), ""
    for text in end.split(sweep_text(file, _MOST_TABLE_BYTES), _MOST_TABLES):
        if rows := read_table(above + text, partial(_column, _trace_names(text)), ["frequency"]):
            _add_traces(traces, rows, notes)
        above += "\n" * text.count("\n")  # so that messages count the file's lines
    require(traces, "it holds no sweep. Give it the headings frequency_hz, real, imaginary.")
    return from_traces(traces, list(dict.fromkeys(notes)))


def _add_traces(traces: Traces, rows: list[Row], notes: list[str]) -> None:
    """Adds the S-parameters of one table to `traces`."""
    while len(rows[-1].cells) < 2 < len(rows) and not re.search(r"\d", str(rows[-1].cells)):
        rows.pop()  # a closing word
    columns = {column: numbers_in(rows, column) for column in rows[0].cells}
    swept = numbers_in(rows, "frequency")
    if any((own != swept).any() for name, own in columns.items() if name.startswith("frequency")):
        raise InputError("its traces have different frequencies. Save one channel in a file.")
    ghz = in_ghz(swept, rows[0].units.get("frequency", ""), notes)
    names = sorted({column.split()[0] for column in columns if " " in column})
    if names and {"tx", "rx"} <= columns.keys():
        spectrum = np.array([ghz, _spectrum(columns, "S2,1" if "S2,1" in names else names[0])])
        pairs = np.column_stack([columns["rx"], columns["tx"]]).astype(int)
        for r, t in np.unique(pairs, axis=0).tolist():
            traces[r, t].append(spectrum[:, (pairs == (r, t)).all(axis=1)])
        return
    for name in names:
        r, t = map(int, name[1:].split(","))
        traces[r, t].append(np.array([ghz, _spectrum(columns, name)]))


def _spectrum(columns: dict[str, np.ndarray], name: str) -> np.ndarray:
    """(row,), complex: one S-parameter, from whichever two columns the table has of it."""
    parts = {part: columns[f"{name} {part}"] for part in _PARTS if f"{name} {part}" in columns}
    if {"real", "imaginary"} <= parts.keys():
        return complex_values(parts["real"], parts["imaginary"], "ri")
    degrees = np.degrees(parts["radians"]) if "radians" in parts else parts.get("degrees")
    for size, form in (("magnitude", "ma"), ("db", "db")):
        if size in parts and degrees is not None:
            return complex_values(parts[size], degrees, form)
    raise InputError(
        f"it has only half of {name.replace(',', '')}, and an image needs the phase too. Save "
        "real and imaginary parts, or magnitudes and angles."
    )


def _trace_names(text: str) -> dict[str, str]:
    """What a line above a table says that each trace is, by the number in its headings.

    Anritsu heads its columns FREQ3 and LOGMAG3, under a line such as `!PARAMETER:,S11,S12,S21`.
    The number is "" for the one trace of a table whose headings have none.
    """
    start = text.lstrip()[: 2**14].lower()
    lines = re.findall(r"(?m)^[^\w\n]*(?:s.)?(?:parameters?|trace|measurement)\b(.*)", start)
    line = next((line for line in lines if re.search(_PARAMETER, line)), "")
    names = re.findall(r'[^\s,;|":=]+', line)
    if not (numbers := sorted({*re.findall(r"freq(\d+)", start)}, key=int)):
        names = [name for name in names if re.search(_PARAMETER, name)]
        return {"": names[0]} if len(names) == 1 else {}
    if len(names) != len(numbers) and (names or len(numbers) > 1):
        raise InputError("no line such as `!PARAMETER:,S11,S21` names each trace. Add it.")
    return dict(zip(numbers, names, strict=False))


def _column(trace_names: dict[str, str], heading: str) -> str | None:
    """What a heading means, such as "frequency" or "S2,1 real". A trace with no name is S21."""
    heading = re.sub(r"s(?=\d)", " s", heading.lower())
    word = meaning(_WORDS, _words(heading))
    trace = "" if "" in trace_names else "".join(re.findall(r"\d+", heading)[:1])
    if word not in _PARTS:
        return word and word + trace * (trace in list(trace_names)[1:])
    named = re.search(_PARAMETER, f"{heading} / {trace_names.get(trace, 's21')}")
    # Some traces are no S-parameter, such as a ratio of receivers.
    return named and "S{},{} {}".format(*map(int, filter(None, named.groups())), word)


def _words(text: str) -> str:
    """A text in lower case without its numbers, and without the s of s21: res21 has the word re."""
    return re.sub(r"s?\d+|[\W_]", " ", text.replace("°", " deg "))


def is_matrix_file(file: File) -> bool:
    """Whether a MATLAB or HDF5 file has variables that are named like S and freq."""
    # A damaged file raises anything at all in the libraries.
    with suppress(Exception), open_arrays(file, lambda _: True) as arrays:
        return size_of(file) <= MOST_BYTES and all(_variables(arrays))
    return False


def read_matrix_file(file: File) -> Scan:
    """S-matrices as an array: in a MATLAB file, or in the output of a port study of gprMax."""
    with open_arrays(file, lambda _: True) as arrays:
        for names in _variables(arrays):
            require(len(names) == 1, f"it holds both {' and '.join(names)}. Save one of them.")
        (matrix,), (frequency,) = _variables(arrays)
        check_count(max(math.prod(arrays[name].shape) for name in (matrix, frequency)))
        values, swept = arrays[matrix].load(), arrays[frequency].load().real.ravel().astype(float)
        if "valid_S" in arrays:
            values = np.where(arrays["valid_S"].load(), values, 0)
    require(
        np.iscomplexobj(values),
        f"`{matrix}` is real, and an image needs the phase too. Save it complex.",
    )
    turned = (np.moveaxis(np.atleast_3d(values).astype(complex), axis, 0) for axis in (2, 0, 1))
    if not (layouts := [s for s in turned if s.shape == (len(swept), *s.shape[-1:] * 2)]):
        raise InputError(
            f"`{matrix}` has the shape {values.shape}, and `{frequency}` has {len(swept)} values. "
            "Save it as receiver × transmitter × frequency, with a row and a column for each port."
        )
    # With as many ports as frequencies, reciprocity tells the axes apart.
    matrices = min(layouts, key=lambda s: np.nansum(np.abs(s - s.mT) ** 2))
    notes: list[str] = []
    unit = "".join(re.findall("[kmg]?hz$", frequency.lower()))
    return from_matrices(in_ghz(swept, unit, notes), matrices, notes)


def _variables(arrays: Arrays) -> list[list[str]]:
    """The names that may mean the matrices, and those that may mean the frequencies."""
    patterns = _MATRIX_VARIABLE, _FREQUENCY_VARIABLE
    return [[name for name in arrays if re.fullmatch(known, name.lower())] for known in patterns]


class SweepFormat(NamedTuple):
    """A kind of file that holds one sweep."""

    name: str  # for messages
    suffix: str  # a pattern, in lower case and without the dot
    read: Callable[[File], Scan]
    recognises: Callable[[File], bool] = bool  # for where the suffix cannot tell

    def holds(self, file: File) -> bool:
        """Whether a file is of this kind."""
        suffix = PurePath(file.name).suffix[1:].lower()
        return bool(re.fullmatch(self.suffix, suffix)) and self.recognises(file)


_TOUCHSTONE = SweepFormat("Touchstone (.s40p)", r"[syzgh]\d+p|ts", read_touchstone)
is_touchstone = _TOUCHSTONE.holds
# Of a folder that holds several kinds, the first is read: the others are usually its copies.
FORMATS = (
    _TOUCHSTONE,
    SweepFormat("CITIfile", "ci?ti", read_citi),
    SweepFormat("MDIF", "mdi?f", read_mdif),
    SweepFormat("CSV with frequency, re, im", "[ct]sv|txt|dat", read_sweep_table, is_sweep_table),
    SweepFormat("MATLAB with S and freq", "mat|h5", read_matrix_file, is_matrix_file),
)
FORMAT_NAMES = "; ".join(known.name for known in FORMATS)
