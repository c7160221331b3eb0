"""Long lists of numbers in text files, as in UWCEM phantoms."""

import codecs
from collections.abc import Iterator
from typing import IO

import numba
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import unicode_encoding

# Decoding holds the GIL, so a piece is only a few milliseconds of work.
PIECE_BYTES = 2**19
# Fortran writes 1.0D+00, some locales 1,5, word processors a true minus, and DOS ends with Ctrl-Z.
_SPELLINGS = {"D": "e", "d": "e", ",": ".", "\N{MINUS SIGN}": "-", "\xa0": " ", "\x1a": " "}
_SPACE, _TAB, _RETURN, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _LOWER_E, _UPPER_E = b" \t\r+-.09eE"
_MAX_DIGITS = 18  # what an int64 holds
_TENS = 10.0 ** np.arange(100)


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
    numbers = np.empty(len(text) // 2 + 1)
    found = _scan_decimals(np.frombuffer(f"{text} ".encode(), np.uint8), numbers)
    if found >= 0:
        return numbers[:found]
    return np.array([_number(word, preceding + i + 1, name) for i, word in enumerate(text.split())])


@numba.njit(nogil=True, cache=True)
def _scan_decimals(text: np.ndarray, numbers: np.ndarray) -> int:
    """Fill `numbers` from ASCII that ends in a space. Returns their count, or -1 at any odd word.

    A full-size phantom has 68 million numbers, too many for NumPy's parsers, which hold the GIL.
    The result may be a few float64 roundings off, far below what float32 keeps.
    """
    found = at = 0
    while at < text.size:
        if text[at] == _SPACE or _TAB <= text[at] <= _RETURN:
            at += 1
            continue
        sign = -1.0 if text[at] == _MINUS else 1.0
        at += text[at] == _MINUS or text[at] == _PLUS
        mantissa, digits, point = 0, 0, -1
        while _ZERO <= text[at] <= _NINE or (text[at] == _POINT and point < 0):
            if text[at] == _POINT:
                point = digits
            else:
                if digits < _MAX_DIGITS:
                    mantissa = 10 * mantissa + (int(text[at]) - _ZERO)
                elif mantissa < 10**12:  # leading zeros have used up the precision
                    return -1
                digits += 1
            at += 1
        power = (digits if point < 0 else point) - min(digits, _MAX_DIGITS)
        if text[at] == _LOWER_E or text[at] == _UPPER_E:
            exponent_sign = -1 if text[at + 1] == _MINUS else 1
            at += 1 + (text[at + 1] == _MINUS or text[at + 1] == _PLUS)
            exponent, start = 0, at
            while _ZERO <= text[at] <= _NINE and at < start + 4:
                exponent = 10 * exponent + (int(text[at]) - _ZERO)
                at += 1
            if at == start:
                return -1
            power += exponent_sign * exponent
        ended = text[at] == _SPACE or _TAB <= text[at] <= _RETURN
        if digits == 0 or not ended or (mantissa != 0 and abs(power) >= _TENS.size):
            return -1
        scale = _TENS[abs(power)] if mantissa else 1.0
        numbers[found] = sign * (mantissa / scale if power < 0 else mantissa * scale)
        found += 1
    return found


def _number(word: str, position: int, name: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(
            f"value {position:,} of {name}, {word[:20]!r}, is not a number. "
            "The file must hold only numbers, one a line; correct it or download it again."
        ) from None
