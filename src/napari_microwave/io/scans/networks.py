"""CITIfile and MDIF, as analysers and circuit simulators save them, parsed by scikit-rf."""

import io
import re
import warnings
from pathlib import PurePath

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File
from napari_microwave.io.scans.parameters import without_placeholders
from napari_microwave.io.scans.sweeps import Sweep, Trace, check_count, from_matrices, from_traces
from napari_microwave.io.scans.text import count_cells, read_long_text

SUFFIXES = (".cti", ".citi", ".mdf", ".mdif")
_ONE_SWEEP = "it holds other sweeps than one over frequency. Save that one alone."


def is_network_file(file: File) -> bool:
    return PurePath(file.name).suffix.lower() in SUFFIXES


def read_network_file(file: File) -> Sweep:
    from skrf.io import Mdif  # slow to import

    text = re.sub(r"(?m)^\s+", "", read_long_text(file).upper())
    check_count(count_cells(text) // 2)
    with warnings.catch_warnings(action="ignore"):
        if packages := re.split(r"(?m)^CITIFILE", text)[1:]:
            return _citi(packages)
        if len(networks := Mdif(_stream(text.lower())).networks) != 1:
            raise InputError(_ONE_SWEEP if networks else "it is cut short, or holds no sweep.")
    notes: list[str] = []
    matrices = without_placeholders(networks[0].s, notes)
    return from_matrices(networks[0].f / 1e9, matrices, notes, ohms=networks[0].z0)


def _citi(packages: list[str]) -> Sweep:
    """scikit-rf needs a list of frequencies and a whole matrix, so it is given each block alone."""
    from skrf.io import Citi  # slow to import

    traces, ohms = [], {}
    for package in packages:
        stimuli = re.findall(r"(?m)^VAR\s+(\S+)\s+\S+\s+(\d+)", package)
        swept = [(name, int(count)) for name, count in stimuli if count != "1" or "FREQ" in name]
        if len(swept) != 1 or "FREQ" not in swept[0][0]:
            raise InputError(_ONE_SWEEP)
        names = re.findall(r"(?m)^DATA\s+(.+?)\s+(\S+)\s*$", package)
        blocks = re.findall(r"(?ms)^BEGIN\s+(.*?)^END", package)
        count = swept[0][1]
        if not names or [block.count("\n") for block in blocks] != [count] * len(names):
            raise InputError("it does not hold the values that it announces. Save it again.")
        lists = re.findall(r"(?ms)^VAR_LIST_BEGIN(.*?)^VAR_LIST_END", package)
        hertz = max(map(str.split, lists), key=len, default=[])
        for first, last, points in re.findall(r"(?m)^SEG\s+(\S+)\s+(\S+)\s+(\d+)", package):
            check_count(len(hertz) + int(points))
            hertz += map(str, np.linspace(float(first), float(last), int(points)))
        if len(hertz) != count:
            raise InputError("it does not list its frequencies. Save the sweep as Touchstone.")
        for (name, form), block in zip(names, blocks, strict=True):
            head = [f"VAR FREQ MAG {count}", f"DATA S {form}", "VAR_LIST_BEGIN", *hertz, "BEGIN"]
            (network,) = Citi(_stream("\n".join([*head, block]))).networks
            ports = re.fullmatch(r"S\[(\d+), *(\d+)\]|S(\d)(\d)|S", name)
            if ports:
                receiver, sender = map(int, [*filter(None, ports.groups())] or "11")
                traces.append(Trace(receiver, sender, network.f / 1e9, network.s[:, 0, 0]))
            elif port := re.fullmatch(r"PORTZ\[(\d+)\]", name):
                ohms[int(port[1])] = network.s[:, 0, 0]
    if not traces:
        raise InputError("it holds no S-parameters. Save those.")
    return from_traces(traces, [], ohms)


def _stream(text: str) -> io.StringIO:
    stream = io.StringIO(text)
    stream.name = "sweep"  # scikit-rf asks for one
    return stream
