"""A sweep as a table: a row for each frequency, and two columns for each S-parameter."""

import re
from functools import partial
from pathlib import PurePath

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File
from napari_microwave.io.scans.parameters import complex_values
from napari_microwave.io.scans.sweeps import Sweep, Trace, from_traces
from napari_microwave.io.scans.text import first_lines
from napari_microwave.io.table_cells import table_text
from napari_microwave.io.table_rows import Row, numbers_in, parse_number, read_table
from napari_microwave.io.units import in_ghz

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_BYTES, MOST_CHANNELS = 2**24, 256
_FREQUENCY = r"f|freq\w*|stimulus|[kmg]?hz"
# Earlier ones win, so that a magnitude in dB is not taken for a linear one.
_PARTS = {
    "db": "db|logmag|mlog",
    "radians": "rad|radians?",
    "degrees": "deg|degrees?|phase|ang|angle|arg",
    "real": "re|real",
    "imaginary": "im|imag|imaginary",
    "magnitude": "mag|magnitude|abs|amp|amplitude|lin|linmag",
}
_FORMS = {
    ("real", "imaginary"): "ri",
    **{(size, angle): form for size, form in (("magnitude", "ma"), ("db", "db"))
       for angle in ("degrees", "radians")},
}  # fmt: skip
_PARAMETER = r"(?<![a-z])s[ _(]?(?:(\d{1,3})[_, ](\d{1,3})|(\d)(\d))(?!\d)"


def is_sweep_table(file: File) -> bool:
    """Whether it begins with headings for a frequency and an S-parameter, or a part of one."""
    if PurePath(file.name).suffix.lower() not in SUFFIXES:
        return False
    for line in first_lines(file)[:100]:
        words = _words(line)
        # A dielectric probe's table has real and imaginary parts too.
        if _has(words, _FREQUENCY) and not _has(words, r"e|er|eps\w*|ε\w*|permittivity"):
            parts = sum(_has(words, part) for part in _PARTS.values())
            if parts > 1 or (parts and re.search(_PARAMETER, line.lower())):
                return True
    return False


def read_sweep_table(file: File) -> Sweep:
    """Its ports are those in its headings, or else 1 to 2. Columns tx and rx give each row's."""
    notes: list[str] = []
    # An analyser closes the table of each of its channels with END.
    channels = re.split(r"(?im)^[ \t\"]*end[ \t\",;|]*$", table_text(file, MAX_BYTES))
    if len(channels) > MOST_CHANNELS + 1:
        raise InputError(f"it holds over {MOST_CHANNELS} tables. Save it as Touchstone.")
    traces, above = [], 0
    for text in channels:
        traces += _traces("\n" * above + text, notes)  # so that messages count the file's lines
        above += text.count("\n")
    if not traces:
        raise InputError(
            "no sweep is found in it. Give it the headings frequency_hz, real and imaginary."
        )
    return from_traces(traces, list(dict.fromkeys(notes)))


def _traces(text: str, notes: list[str]) -> list[Trace]:
    rows = read_table(text, partial(_column, stated=_stated(text)), ("frequency",))
    while rows and len(rows[-1].cells) == 1 and parse_number(*rows[-1].cells.values()) is None:
        rows.pop()  # a closing word
    names = sorted({name.split()[0] for row in rows[:1] for name in row.cells if " " in name})
    if not names:
        return []
    frequencies = in_ghz(numbers_in(rows, "frequency"), rows[0].units.get("frequency", ""), notes)
    if any(
        not np.array_equal(numbers_in(rows, column), numbers_in(rows, "frequency"))
        for column in rows[0].cells
        if re.fullmatch(r"frequency\d+", column)
    ):
        raise InputError("its traces have different frequencies. Save one channel in a file.")
    spectra = {tuple(map(int, name[1:].split(","))): _spectrum(rows, name) for name in names}
    if {"tx", "rx"} <= rows[0].cells.keys():
        frequencies, spectra = _by_pair(
            rows, frequencies, spectra.get((2, 1), [*spectra.values()][0])
        )
    return [Trace(r, t, frequencies, values) for (r, t), values in spectra.items()]


def _stated(text: str) -> dict[str, str]:
    """What a line above the table says that each trace is, by the number in its headings.

    Anritsu heads its columns FREQ3 and LOGMAG3, under a line such as `!PARAMETER:,S11,S12,S21`.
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


def _words(text: str) -> list[str]:
    text = re.sub(r"(?i)s(?=\d)", " s", text).replace("°", " deg ")
    return re.findall(r"[^\W\d_]+", text.lower())


def _has(words: list[str], pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _column(heading: str, stated: dict[str, str]) -> str | None:
    """Such as "frequency", or "S2,1 real"."""
    words = _words(heading)
    part = next((part for part, pattern in _PARTS.items() if _has(words, pattern)), None)
    trace = "".join(re.findall(r"\d+", heading)[:1]) if "" not in stated else ""
    if part is None:
        known = {"frequency": _FREQUENCY, "tx": "tx|transmitter|source", "rx": "rx|receiver"}
        name = next((name for name, pattern in known.items() if _has(words, pattern)), None)
        return name and name + trace * (trace in list(stated)[1:])
    named = re.search(_PARAMETER, re.sub(r"(?i)s(?=\d)", " s", heading).lower())
    if not named and trace in stated and not (named := re.search(_PARAMETER, stated[trace])):
        return None  # such as a ratio of receivers
    receiver, sender = map(int, filter(None, named.groups())) if named else (2, 1)
    return f"S{receiver},{sender} {part}"


def _spectrum(rows: list[Row], name: str) -> np.ndarray:
    """(row,), complex."""
    for parts, form in _FORMS.items():
        if all(f"{name} {part}" in rows[0].cells for part in parts):
            first, second = (numbers_in(rows, f"{name} {part}") for part in parts)
            return complex_values(first, np.degrees(second) if "radians" in parts else second, form)
    raise InputError(
        f"it has only half of {name.replace(',', '')}, and an image needs the phase too. Save "
        "real and imaginary parts, or magnitudes and angles."
    )


def _by_pair(
    rows: list[Row], frequencies: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, dict[tuple[int, ...], np.ndarray]]:
    """The frequencies of one pair, and the values of each (receiver, transmitter)."""
    ports = np.column_stack([numbers_in(rows, "rx"), numbers_in(rows, "tx")]).astype(int)
    pairs = {(r, t): (ports == (r, t)).all(axis=1) for r, t in np.unique(ports, axis=0).tolist()}
    (r, t), longest = max(pairs.items(), key=lambda pair: pair[1].sum())
    for (receiver, sender), own in pairs.items():
        if not np.array_equal(frequencies[own], frequencies[longest]):
            raise InputError(
                f"tx {sender}, rx {receiver} has other frequencies than tx {t}, rx {r}. "
                "Sweep all pairs alike."
            )
    return frequencies[longest], {pair: values[own] for pair, own in pairs.items()}
