"""Published scans in formats of their own, and the scans behind `sample:NAME`.

The Institut Fresnel's 2D sets are by Belkebir & Saillard, Inverse Problems 17 (2001) 1565, and
Geffrin, Sabouroux & Eyraud, Inverse Problems 21 (2005) S117. MERIT's radar scans are by O'Loughlin
et al., EuCAP 2018.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.downloads import GITHUB, PACKAGED, PREFIX, Progress, downloaded
from napari_microwave.io.files import first_text, naming
from napari_microwave.io.scans.antenna_tables import read_antennas
from napari_microwave.io.scans.assembly import Companions, assembled, for_each
from napari_microwave.io.scans.sweeps import check_count, sweep_of, sweep_text
from napari_microwave.io.tables import number_block
from napari_microwave.io.units import in_ghz
from napari_microwave.model.phantoms import synthetic
from napari_microwave.schema import require
from napari_microwave.survey.arrays import ring
from napari_microwave.survey.scan import Antennas, Scan

FRESNEL_CREDIT = (
    "Institut Fresnel, Marseille: Belkebir & Saillard, Inverse Problems 17 (2001) 1565; Geffrin, "
    "Sabouroux & Eyraud, Inverse Problems 21 (2005) S117"
)
_MOST_BYTES = 2**26  # ten times the largest published file
# By the number of the receiver's places round the circle: the radii of source and receiver, in mm.
_FRESNEL_RIGS = {72: (720.0, 760.0), 360: (1670.0, 1670.0)}  # of 2001 and of 2005
_BLIND_DEGREES = 60  # the receiver comes no closer to the source
_HERTZ, _PORTS, _PLACES = "frequencies.csv", "channel_names.csv", "antenna_locations.csv"  # MERIT's


class NeedsPolarisation(InputError):
    """A 2D file does not say whether it is TM or TE. Pass `polarisation`."""


def is_fresnel(path: Path) -> bool:
    """Whether a file ends in .exp, or is a text that begins with the Institut Fresnel's rows."""
    if path.suffix.lower() in (".txt", ".dat", ".csv") and path.is_file():
        with suppress(InputError):
            rows = _fresnel_rows(first_text(path).rpartition("\n")[0])[1]
            # Seven numbers could be an antenna table too, but that does not repeat its first.
            return len(np.unique(rows[:, 0])) < len(rows) / 2
    return path.suffix.lower() == ".exp"


def read_fresnel(path: Path, given: Companions) -> Scan:
    """The scan of a 2D set. Sources have the ports from 1, and the receiver's places follow."""
    header, rows = _fresnel_rows(sweep_text(path, _MOST_BYTES))
    pairs, channel = np.unique(rows[:, :2].astype(int) - 1, axis=0, return_inverse=True)
    channel = channel.ravel()  # NumPy 2.0.0 gives it a second axis
    frequencies, frequency = np.unique(rows[:, 2], return_inverse=True)
    check_count(len(frequencies) * len(pairs))
    require(
        len(np.unique(frequency * len(pairs) + channel)) == len(rows),
        "a view, receiver and frequency occur twice. Keep one measurement.",
    )
    fields = np.zeros((2, len(frequencies), len(pairs)), complex)
    fields[:, frequency, channel] = (rows[:, 3::2] + 1j * rows[:, 4::2]).T
    whole = (np.isfinite(fields) & (fields != 0)).all(axis=(0, 1))
    require(whole.any(), "no receiver has a value at every frequency. Download it again.")
    views, places = counts = _fresnel_rig(pairs)
    notes = []
    expected = views * (places * (360 - 2 * _BLIND_DEGREES) // 360 + 1)
    if (missing := expected - whole.sum()) > 0:
        notes.append(
            f"{missing:,} of the rig's {expected:,} channels are missing or incomplete, and are "
            "left out. The file may be cut short."
        )
    is_tm = _polarisation(given.polarisation, header, path.stem, notes) == "TM"
    rings = [*map(partial(ring, along="z" if is_tm else "tangent"), counts, _FRESNEL_RIGS[places])]
    placed = np.hstack([np.array([each.positions_mm, each.directions]) for each in rings])
    antennas = Antennas(np.arange(views + places) + 1, *placed)
    channels = pairs[whole] % places + (0, views)
    total, incident = fields[:, :, whole]
    ghz = in_ghz(frequencies, "", [])
    return Scan(antennas, ghz, channels, total, incident, True, "opposite", tuple(notes))


def _fresnel_rows(text: str) -> tuple[str, np.ndarray]:
    """The header, and rows of view, receiver, GHz, and Re and Im of total and incident field."""
    header, rows = number_block(text)
    require(
        rows.shape[1] == 7 and np.isin(rows[:, :2], range(1, 362)).all() and rows[:, 2].min() > 0,
        "its rows are not a view, a receiver, a frequency and four field values. Only the "
        "Institut Fresnel's 2D sets are read; if it is one, download it again.",
    )
    return header, rows


def _fresnel_rig(pairs: np.ndarray) -> tuple[int, int]:
    """The numbers of views and of the receiver's places, which the files do not state.

    They are those for which each receiver of `pairs` (channel, 2) faces away from its source.
    """
    view, receiver = pairs.T
    places = 72 if receiver.max() <= 72 else 360
    for views in (36,) if places == 72 else (view.max() + 1, 8, 18):
        apart = (360 * receiver / places - 360 * view / views) % 360
        if view.max() < views and np.abs(apart - 180).max() <= 181 - _BLIND_DEGREES:
            return int(views), places
    raise InputError(
        "its views and receivers are not numbered as in the Institut Fresnel's 2D sets of 2001 "
        "or 2005, so the antennas' places are unknown. Use the file as it was published."
    )


def _polarisation(given: str | None, header: str, name: str, notes: list[str]) -> str:
    """TM or TE: as it is `given`, or else as the header says, or else as the file's name does."""
    clues = (
        re.findall(r"POLARI[SZ]ATION\W+(T[ME])\b", header.upper()),
        re.findall(r"\bT[ME]\b", header),
        re.findall(r"(?<![A-Z])T[ME](?![A-Za-z])", name),
        # In one case throughout, only the published names tell TE from the end of a word.
        re.findall(r"(?:^|[\W_]|DIEL|EXT|INT|RECT|^U)(T[ME])(?![A-Z])", name.upper()),
    )
    said = [clue[0] for clue in clues if len({*clue}) == 1]
    if (chosen := str(given or [*said, None][0]).upper()) not in ("TM", "TE"):
        raise NeedsPolarisation(
            "it is not known whether it is TM (E along the rods) or TE. Say which, with "
            "--polarisation TM or --polarisation TE."
        )
    if other := {*said} - {chosen}:
        notes.append(f"The file's header or name says {other.pop()}, but it is read as {chosen}.")
    return chosen


def is_merit(path: Path) -> bool:
    """Whether a file is a table of complex numbers such as 0.1-0.2i."""
    is_table = path.suffix.lower() in (".csv", ".tsv", ".txt") and path.is_file()
    return is_table and bool(
        re.search(r"(?i)\d ?[+-] ?[\d.,]+(e[+-]?\d+)?[ij]\b", first_text(path))
    )


def read_merit(path: Path, given: Companions) -> Scan:
    """A scan with a row for each frequency and a column for each channel, as its tables say."""
    sweeps = for_each(partial(_merit_sweep, path), given.scans(path))
    antennas = given.antennas or read_antennas(_beside(_PLACES, path), "m")
    return assembled(sweeps, antennas, antennas.notes)


def _merit_sweep(scan: Path, path: Path) -> Scan:
    """The sweep of one file, by the tables that lie beside it, or else beside the `scan`."""
    with naming(path):
        values = _complex_numbers(path)
        hertz, ports = (_complex_numbers(_beside(n, path, scan)).real for n in (_HERTZ, _PORTS))
        if ports.shape[1] != 2 or (ports % 1).any() or not 0 <= ports.min() <= ports.max() < 1e9:
            raise InputError(f"{_PORTS} must give two antennas in each row. Correct it.")
        require(
            values.shape == (hertz.size, len(ports)),
            f"it has {len(values)} rows of {values.shape[1]} values, but the tables beside it "
            f"describe {hertz.size} of {len(ports)}. Use those that came with it.",
        )
        return sweep_of(ports.astype(int), hertz.ravel() / 1e9, values)


def _beside(name: str, *scans: Path) -> Path:
    """The table of this name, in any letter case, beside the first of the `scans` that has it."""
    for scan in scans:
        for file in scan.parent.iterdir():
            if file.name.lower() == name:
                return file
    raise InputError(f"{name} is not beside it. MERIT's scans need {_HERTZ}, {_PORTS}, {_PLACES}.")


def _complex_numbers(path: Path) -> np.ndarray:
    """(row, column): numbers as MATLAB prints them, such as 1 + 2i."""
    with naming(path):
        text = re.sub(r" ([+-]) (?=\d)", r"\1", sweep_text(path, _MOST_BYTES).lower())
        # In a single column, the comma of 1,5e9 is a decimal one.
        text = re.sub(r"(?m)^(\d),(\d+e[+\d]+)$", r"\1.\2", text)
        return number_block(text.replace("i", "j"), complex)[1]


class ScanSample(NamedTuple):
    """A scan that `sample:NAME` opens. One without a `url` ships with the package."""

    title: str
    credit: str
    scan: str
    companions: Mapping[str, str] = {}  # the files for the fields of `Companions`
    settings: Mapping[str, float] = {}  # what its files do not say
    url: str = ""  # of the folder
    sha256: Mapping[str, str] = {}  # of each file there

    def folder(self, progress: Progress | None) -> Path:
        """Where its files are, once they are downloaded."""
        files = [
            downloaded(f"{self.url}/{name}", sha256, f"{Path(self.scan).stem}/{name}", progress)
            for name, sha256 in self.sha256.items()
        ]
        return files[0].parent if files else PACKAGED


SCAN_SAMPLES = {
    "scan": ScanSample(
        "Simulated scan of the synthetic breast, by 24 antennas",
        synthetic.CREDIT,
        "scan.s24p",
        {"empty": "scan_empty.s24p", "antennas": "scan_antennas.csv"},
        {"background_permittivity": 10.0, "background_conductivity": 0.15},
    ),
    "fresnel": ScanSample(
        "Institut Fresnel: measured rods of foam and plastic",
        FRESNEL_CREDIT,
        "FoamDielExtTM.exp",
        url=f"{GITHUB}/cyclinghiter/InverseScattering/86eedf99625751e9eaed6ca390ba44953cd54360"
        "/EM_data",
        sha256={
            "FoamDielExtTM.exp": "ae562d23f69efe50fe48864c75c672616a416a1f51f9dd10d38a631346767e4a"
        },
    ),
    "merit": ScanSample(
        "MERIT: a measured breast phantom with a tumour, for radar",
        "O'Loughlin et al., EuCAP 2018, and Biomed. Phys. Eng. Express 4 (2018) 025036; from "
        "MERIT, under Apache-2.0",
        "B0_P3_p000.csv",
        {"empty": "B0_P3_p036.csv"},
        {"background_permittivity": 8.0},
        f"{GITHUB}/EMFMed/MERIT/03ea4972205d6f68f8a666172c6f6b14ca08fa31/data",
        {
            "B0_P3_p000.csv": "aa1d696f1dda127a0cbd83fb214cded2d745d623aef419ef23121cb1e69e8794",
            "B0_P3_p036.csv": "cbc8e76ab403912fd9e2edd4a24fc62cc830241e1fc4f61878137bb6d82283b5",
            _HERTZ: "24dcb8c43f1d0eabdaeb25d7821ee532373171aba4ebeec8dc82b6ab8957d40c",
            _PORTS: "74c9f4328135be4e4bbe159aa556f761083eae1c536cd7c7c3e01533e4a83706",
            _PLACES: "2fafa650ed3c6d5e7ba2a450d30937fdba620686719f2658f76c895f3d983e35",
        },
    ),
}


def scan_sample(source: object) -> ScanSample | None:
    """The scan that `sample:NAME` means, if it means one."""
    if isinstance(source, str) and source.startswith(PREFIX):
        return SCAN_SAMPLES.get(source.removeprefix(PREFIX))
    return None
