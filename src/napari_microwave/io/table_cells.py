"""The cells of a text table or a workbook, before any of them has a meaning."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import cache, partial

from napari_microwave.errors import InputError
from napari_microwave.io.files import MAX_TEXT_BYTES, File, read_text, size_of
from napari_microwave.io.units import is_unit

DELIMITERS = ";\t,|"
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
MAX_WORKBOOK_BYTES = 16 * 2**20  # unpacked
MAX_CELLS = 2_000_000  # with the empty ones before a row's last, and one for each row
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))

# The number and the cells of each row that is not empty.
Lines = list[tuple[int, list[str]]]


def is_workbook(file: File) -> bool:
    return file.name.lower().endswith(WORKBOOK_SUFFIXES)


def table_text(file: File, limit: int = MAX_TEXT_BYTES) -> str:
    if file.name.lower().endswith((".xls", ".ods", ".numbers", ".xlsb")):
        raise InputError("this kind of spreadsheet is not read. Save the sheet as .xlsx or CSV.")
    text = read_text(file, limit)
    if "\0" in text:
        raise InputError("this is not a text file. Save the table as CSV or .xlsx.")
    return text


def text_splits(text: str) -> list[Callable[[], Lines]]:
    """A text cut at each separator in turn, and last at spaces. Each is cut on demand."""
    splits = [partial(_split, text, delimiter) for delimiter in DELIMITERS if delimiter in text]
    return [cache(split) for split in (*splits, partial(_split_at_spaces, text))]


def workbook_sheets(file: File) -> dict[str, Lines]:
    """Each visible sheet by its name. A formula gives the value that was saved with it."""
    import openpyxl

    _check_workbook_size(size_of(file))
    stream = io.BytesIO(file.read_bytes())
    if not zipfile.is_zipfile(stream):
        raise InputError(
            "this is not an .xlsx workbook, or it has a password. Save it again as .xlsx or CSV."
        )
    with zipfile.ZipFile(stream) as archive:
        _check_workbook_size(sum(member.file_size for member in archive.infolist()))
    sheets, cells = {}, 0
    # openpyxl warns of every style and extension that it does not keep.
    with (
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as workbook,
    ):
        for sheet in workbook.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # programs state them wrongly
            lines = []
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += 1 + len(row)
                if cells > MAX_CELLS:
                    raise InputError(
                        f"the workbook spans over {MAX_CELLS:,} cells, too many for a table. "
                        "Copy the table into a workbook of its own."
                    )
                if found := _cleaned("" if cell is None else str(cell) for cell in row):
                    lines.append((number, found))
            sheets[sheet.title] = lines
    return sheets


def _check_workbook_size(size: int) -> None:
    if size > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"the workbook unpacks to {size / 2**20:,.0f} MiB, over the limit of "
            f"{MAX_WORKBOOK_BYTES // 2**20} MiB. Copy the table into a workbook of its own."
        )


def _split(text: str, delimiter: str) -> Lines:
    reader = csv.reader(text.splitlines(keepends=True), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, _cleaned(row)) for row in reader]
    except csv.Error:  # a quotation mark that only another separator closes
        return []
    return [(number, cells) for number, cells in lines if cells and not cells[0].startswith("sep=")]


def _split_at_spaces(text: str) -> Lines:
    """A unit stays with the heading or number before it."""
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        cells: list[str] = []
        for word in re.findall(r'"[^"]*"|[(\[][^()\[\]]*[)\]]|\S+', line):
            if cells and len(cells[-1]) < 200 and (word[0] in "([" or _may_be_unit(word)):
                cells[-1] += f" {word}"
            else:
                cells.append(word.strip('"'))
        if cells := _cleaned(cells):
            lines.append((number, cells))
    return lines


def _may_be_unit(word: str) -> bool:
    return word[0].isalpha() and len(word) < 20 and is_unit(word)


def _cleaned(row: Iterable[str]) -> list[str]:
    cells = [cell.translate(_INVISIBLE).strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
