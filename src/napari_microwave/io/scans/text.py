"""Long text files of numbers."""

import re

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, size_of, unicode_encoding

MAX_SCAN_BYTES = 2**28  # 40 ports at 1,601 frequencies take about 100 MB
_BYTES_A_LINE = 32  # at least, in a file near its limit
_CHUNK = 2**20
_IS_GAP = np.isin(np.arange(256), list(b" \t\n,;|"))


def check_bytes(size: int, limit: int = MAX_SCAN_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"it takes {size / 2**20:,.0f} MiB, over the limit of {limit / 2**20:g} MiB for this "
            "format. Check that it is the right file, or save fewer frequencies."
        )


def read_long_text(path: File, limit: int = MAX_SCAN_BYTES) -> str:
    """With "\\n" for line ends. Numbers are ASCII, so a wrong code page only garbles comments."""
    check_bytes(size_of(path), limit)
    with path.open("rb") as stream:
        encoding = unicode_encoding(stream.read(4))
    text = path.read_text(encoding, errors="replace")
    for odd, plain in (("\x1a", ""), ("\ufeff", ""), ("\xa0", " "), ("\N{MINUS SIGN}", "-")):
        text = text.replace(odd, plain)
    if not text or text.isspace():
        raise InputError("it is empty. Save or download it again.")
    if "\0" in text:
        raise InputError("it is not text, as its name says. Check that it is the right file.")
    if text.count("\n") > limit // _BYTES_A_LINE:
        raise InputError(f"it has over {limit // _BYTES_A_LINE:,} lines. Save fewer frequencies.")
    return text


def count_cells(text: str) -> int:
    """About how many `split_cells` would find in all lines, without making them."""
    count = 0
    for start in range(0, len(text), _CHUNK):
        gaps = _IS_GAP[np.frombuffer(text[start : start + _CHUNK].encode(), np.uint8)]
        count += int(np.count_nonzero(gaps[1:] & ~gaps[:-1]))
    return count


def first_lines(path: File) -> list[str]:
    """Enough to tell formats apart. The last line may be cut."""
    with path.open("rb") as stream:
        start = stream.read(2**14)
    return start.decode(unicode_encoding(start), "replace").splitlines()


def split_cells(line: str) -> list[str]:
    """The cells of a row of numbers. A comma is a decimal one if something else separates them."""
    line = line.replace('"', "").strip()
    if "," in line:
        decimal = "." not in line and re.search(r"[;|\t]|[^,\s] +[^,\s]|^\d,\d+[eE]\S+$", line)
        line = line.replace(",", "." if decimal else " ")
    return line.replace(";", " ").replace("|", " ").split()
