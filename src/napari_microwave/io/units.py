"""Units as files and headings spell them."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_microwave.errors import InputError


@dataclass(frozen=True)
class Units:
    """The units of one quantity. `factors`: a pattern of plain spellings -> its size in `base`."""

    base: str
    factors: Mapping[str, float]
    examples: str

    def find(self, unit: str) -> float | None:
        """The factor from `unit` to the base unit, or None if it is not one of these units."""
        plain = plain_unit(unit)
        return next((f for known, f in self.factors.items() if re.fullmatch(known, plain)), None)

    def factor(self, unit: str) -> float:
        """The same, but an unknown unit is refused. No unit at all means the base unit."""
        factor = self.find(unit) if unit.strip() else 1.0
        if factor is None:
            raise InputError(f"the unit {unit[:40]!r} is unknown. Use one of {self.examples}.")
        return factor


def plain_unit(unit: str) -> str:
    """One spelling for many: "mS per metre", "mS_m" and "mS·m⁻¹" all become "ms/m"."""
    unit = unicodedata.normalize("NFKC", unit).lower().replace("\N{MINUS SIGN}", "-")
    unit = unit.replace("°", "deg")
    unit = re.sub(r"\^?\{?-1\}?", "", unit.replace("\\u00b5", "u").replace("μ", "u"))
    for word, symbol in _SYMBOLS.items():
        unit = re.sub(word, symbol, unit)
    return "/".join(word for word in re.findall(r"[^\W_]+", unit) if word != "per")


_SYMBOLS = {
    "microns?": "um",
    "milli": "m",
    "centi": "c",
    "deci": "d",
    "micro": "u",
    "nano": "n",
    "pico": "p",
    "met(er|re)s?": "m",
    "siemens|mhos?|seconds?|secs?": "s",
}

LENGTH = Units(
    "mm",
    {"m": 1e3, "dm": 100, "cm": 10, "mm": 1, "um": 1e-3, "nm": 1e-6, "in|inch|inches": 25.4},
    "m, cm, mm, µm, nm or inch",
)
CONDUCTIVITY = Units(
    "S/m",
    {
        f"{above and above + '/?'}s/?{below}m": numerator / denominator
        for above, numerator in {"": 1, "d": 0.1, "m": 1e-3, "u": 1e-6}.items()
        for below, denominator in {"": 1, "c": 0.01, "m": 1e-3}.items()
    },
    "S/m, mS/m, S/cm, mS/cm or µS/cm",
)
TIME = Units("ps", {"s": 1e12, "ms": 1e9, "us": 1e6, "ns": 1e3, "ps": 1}, "s, ms, µs, ns or ps")
ANGLE = Units("deg", {"deg|degrees?": 1, "rad|radians?": math.degrees(1)}, "deg or rad")
FREQUENCY = Units("GHz", {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1}, "Hz, kHz, MHz or GHz")


def in_ghz(frequencies: np.ndarray, unit: str, notes: list[str]) -> np.ndarray:
    """Without a `unit`, the one is taken that makes microwaves of them."""
    if not unit:
        top = np.max(frequencies, initial=0)
        unit = next((u for u in ("GHz", "MHz") if top * FREQUENCY.factor(u) <= 300), "Hz")
        unit = "kHz" if unit == "Hz" and top < 2e7 else unit
        if unit != "Hz":
            notes.append(f"Its frequencies have no unit, and are taken to be in {unit}.")
    return frequencies / round(1 / FREQUENCY.factor(unit))


@lru_cache(maxsize=1024)
def is_unit(text: str) -> bool:
    return any(units.find(text) for units in (LENGTH, CONDUCTIVITY, TIME, ANGLE, FREQUENCY))


def split_unit(name: str) -> tuple[str, str]:
    """A heading's words in lower case, and its unit or "".

    "x (mm)", "X [mm]", "x_mm", "x / mm" and "x in mm" all give ("x", "mm"). A frequency, as in
    "sigma at 6 GHz", is neither. Other brackets are taken for a unit, known or not.
    """
    name = unicodedata.normalize("NFKC", name).replace("∞", " inf ").replace("∆", "Δ")
    name = re.sub("''|′′|’’|(?<=\\w)\"$", " imag ", name)
    name = re.sub(r"(?i)(@|\bat\b|\bf\s*=)?\s*\d+([.,]\d+)?[\s_]*[kmg]hz", " ", name)
    brackets = [text.strip(" ,;") for text in re.findall(_BRACKETS, name)]
    outside = re.sub(_BRACKETS, " ", name)
    words = list(re.finditer(r"[^\W_]+", outside))
    unit = next(filter(is_unit, brackets), "")
    if not unit:
        # "sigma_s_m" is in S/m, but the s of "sigma_s" means static: only a time is in seconds.
        tails = ((k, outside[word.start() :].strip()) for k, word in enumerate(words) if k)
        start, unit = next(((k, tail) for k, tail in tails if is_unit(tail)), (len(words), ""))
        if unit.lower() == "s" and not re.match(r"(?i)\W*(tau|τ|t\b|t_|.*time|delay)", outside):
            start, unit = len(words), ""
        del words[start:]
    found = [word[0].lower() for word in words]
    if unit and found[1:][-1:] == ["in"]:
        found.pop()
    return " ".join(found), unit or next(filter(None, reversed(brackets)), "")


_BRACKETS = r"[(\[{]([^()\[\]]*)[)\]}]"
