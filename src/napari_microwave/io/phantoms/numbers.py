"""Long lists of numbers in text files, as in UWCEM phantoms."""

import codecs
from collections.abc import Iterator
from typing import IO

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import unicode_encoding

# Parsing holds the GIL, so a piece is only a few milliseconds of work.
PIECE_BYTES = 2**19
# Fortran writes 1.0D+00, some locales 1,5, word processors a true minus, and DOS ends with Ctrl-Z.
_SPELLINGS = {"D": "e", "d": "e", ",": ".", "\N{MINUS SIGN}": "-", "\xa0": " ", "\x1a": " "}


def read_numbers(stream: IO[bytes], count: int, name: str) -> np.ndarray:
    """Exactly `count` numbers separated by white space, as float32. Messages call them `name`."""
    values = np.empty(count, np.float32)
    filled = 0
    for text in _pieces(stream):
        numbers = _parsed(text, filled, name)
        if filled + numbers.size > count:
            raise InputError(
                f"{name} holds more than the {count:,} values that the header announces. "
                "Check that the files belong together, and the sizes in the header."
            )
        with np.errstate(over="ignore"):  # infinities are reported with the other bad values
            values[filled : filled + numbers.size] = numbers
        filled += numbers.size
    if filled < count:
        raise InputError(
            f"{name} holds {filled:,} values, but the header announces {count:,}. It is "
            "truncated or belongs to another phantom; download or save it again."
        )
    return values


def _pieces(stream: IO[bytes]) -> Iterator[str]:
    """The decoded text, cut only at white space."""
    data = stream.read(PIECE_BYTES)
    decoder = codecs.getincrementaldecoder(unicode_encoding(data))(errors="replace")
    unfinished = ""
    while data:
        text = unfinished + decoder.decode(data)
        cut = max(map(text.rfind, "\n\r \t")) + 1
        if len(text) - cut > PIECE_BYTES:  # no number is this long, and the parser will say so
            cut = len(text)
        yield text[:cut]
        unfinished = text[cut:]
        data = stream.read(PIECE_BYTES)
    yield unfinished + decoder.decode(b"", final=True)


def _parsed(text: str, preceding: int, name: str) -> np.ndarray:
    for spelling, usual in _SPELLINGS.items():
        text = text.replace(spelling, usual)
    if not (row := text.replace("\n", " ").replace("\r", " ").strip()):
        return np.empty(0)
    try:
        return np.loadtxt([row], comments=None, ndmin=1)
    except ValueError:
        return np.array([_number(w, preceding + i + 1, name) for i, w in enumerate(row.split())])


def _number(word: str, position: int, name: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(
            f"value {position:,} of {name}, {word[:20]!r}, is not a number. "
            "The file must hold only numbers, one a line; correct it or download it again."
        ) from None
