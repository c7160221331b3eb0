"""Physical units as files and the headings of tables spell them."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from napari_microwave.errors import InputError

_SYMBOLS = {
    r"\^?\{?[-−]1\}?": "",
    "°": "deg",
    "microns?": "um",
    "milli": "m",
    "centi": "c",
    "deci": "d",
    r"micro|μ|\\u00b5": "u",
    "nano": "n",
    "pico": "p",
    "met(er|re)s?": "m",
    "siemens|mhos?|seconds?|secs?": "s",
}
_BRACKETS = r"[(\[{]([^()\[\]]*)[)\]}]"


class Units(NamedTuple):
    """The units of one quantity: patterns of their `_plain` spellings, and the size of each."""

    factors: Mapping[str, float]  # the base unit has 1
    examples: str

    def find(self, unit: str) -> float | None:
        """The factor from `unit` to the base unit, or None if it is not one of these units."""
        plain = _plain(unit)
        return next((f for known, f in self.factors.items() if re.fullmatch(known, plain)), None)

    def factor(self, unit: str, place: str = "") -> float:
        """The same, but an unknown unit is refused. No unit at all means the base unit."""
        if factor := self.find(unit) if unit.strip() else 1.0:
            return factor
        raise InputError(f"{place}the unit {unit[:40]!r} is unknown. Use one of {self.examples}.")


LENGTH = Units(
    {"m": 1e3, "dm": 100, "cm": 10, "mm": 1, "um": 1e-3, "nm": 1e-6, "in|inch|inches": 25.4},
    "m, cm, mm, µm, nm or inch",
)
CONDUCTIVITY = Units(
    {
        f"{above}/?s/?{below}m": numerator / denominator
        for above, numerator in {"": 1, "d": 0.1, "m": 1e-3, "u": 1e-6}.items()
        for below, denominator in {"": 1, "c": 0.01, "m": 1e-3}.items()
    },
    "S/m, mS/m, S/cm, mS/cm or µS/cm",
)
TIME = Units({"s": 1e12, "ms": 1e9, "us": 1e6, "ns": 1e3, "ps": 1}, "s, ms, µs, ns or ps")
ANGLE = Units({"deg|degrees?": 1, "rad|radians?": math.degrees(1)}, "deg or rad")
FREQUENCY = Units({"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1}, "Hz, kHz, MHz or GHz")


def in_ghz(frequencies: np.ndarray, unit: str, notes: list[str]) -> np.ndarray:
    """Frequencies in GHz. Without a `unit`, the one is taken that makes microwaves of them."""
    if not unit:
        top = np.max(frequencies, initial=0)
        unit = ("GHz", "MHz", "kHz", "Hz")[np.searchsorted([300, 3e5, 2e7], top)]
        if unit != "Hz":
            notes.append(f"Its frequencies have no unit, and are taken to be in {unit}.")
    return frequencies / round(1 / FREQUENCY.factor(unit))


@lru_cache(maxsize=1024)
def is_unit(text: str) -> bool:
    """Whether a text is a unit of any of the quantities above."""
    return any(units.find(text) for units in (LENGTH, CONDUCTIVITY, TIME, ANGLE, FREQUENCY))


@lru_cache(maxsize=1024)  # a folder's files have the same headings
def split_unit(name: str) -> tuple[str, str]:
    """A heading's words in lower case, and its unit or "".

    "x (mm)", "X [mm]", "x_mm", "x / mm" and "x in mm" all give ("x", "mm"). A frequency, as in
    "sigma at 6 GHz", is neither. Other brackets are taken for a unit, known or not.
    """
    name = unicodedata.normalize("NFKC", name).replace("∞", " inf ").replace("∆", "Δ")
    name = re.sub("''|′′|’’|(?<=\\w)[\"”]$", " imag ", name)
    name = re.sub(r"(?i)(@|\bat\b|\bf\s*=)?\s*\d+([.,]\d+)?[\s_]*[kmg]hz", " ", name)
    brackets = [text.strip(" ,;") for text in re.findall(_BRACKETS, name)]
    name = re.sub(_BRACKETS, " ", name)
    starts = [word.start() for word in re.finditer(r"[^\W_]+", name)]
    tails = [name[start:] for start in starts[1:]]
    # "sigma_s_m" is in S/m, but the s of "sigma_s" means static: only a time is in seconds.
    if not re.match(r"(?i)\W*(tau|τ|t\b|t_|.*time|delay)", name):
        tails = [tail for tail in tails if tail.strip().lower() != "s"]
    if unit := next(filter(is_unit, brackets + tails), ""):
        name = re.sub(r"(?i)(?<=[\W_])in[\W_]*$", "", name.removesuffix(unit))
    return plain_words(name), unit.strip() or next(filter(None, reversed(brackets)), "")


def plain_words(text: str) -> str:
    """A text in lower case, with one space for all punctuation between its words."""
    return " ".join(re.findall(r"[^\W_]+", text.lower()))


def meaning(patterns: Mapping[Any, str], text: str) -> Any:
    """The first key whose pattern fits whole words of a text's `plain_words`, or None."""
    words = plain_words(text)
    return next(
        (key for key in patterns if re.search(rf"(^| )({patterns[key]})( |$)", words)), None
    )


def _plain(unit: str) -> str:
    """One spelling for many: "mS per metre", "mS_m" and "mS·m⁻¹" all become "ms/m"."""
    unit = unicodedata.normalize("NFKC", unit).lower()
    for word, symbol in _SYMBOLS.items():
        unit = re.sub(word, symbol, unit)
    return re.sub(" (per )?", "/", plain_words(unit))
