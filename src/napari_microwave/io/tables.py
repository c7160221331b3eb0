"""Tables in CSV, plain text or .xlsx, as people, instruments and spreadsheets save them.

The separator, decimal commas, letter case, the order of the columns, title rows, empty rows and
comments make no difference. A unit may stand in its heading, under it, or in the cell. The
separator is the first of `_SEPARATORS` that brings the wanted headings to light, so no title can
mislead the search. Call the readers inside `naming(file)`.
"""

import csv
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, read_text
from napari_microwave.io.units import Units, is_unit, meaning, split_unit
from napari_microwave.schema import require

# A column's name -> a pattern for whole words of its heading, such as "port|antenna". A heading
# is in lower case there, without its unit, with single spaces for all punctuation. Earlier win.
# Where words do not suffice, a function gives the column of a heading as it is written.
Columns = Mapping[str, str] | Callable[[str], str | None]
# Each line that is not empty: its place, such as "line 3", and its cells.
_Lines = list[tuple[str, list[str]]]

_SEPARATORS = ";\t,| "  # a comma may be a decimal one, and a space may be part of a heading
_MOST_TITLE_LINES, _MOST_HEADINGS = 100, 200
_MOST_WORKBOOK_BYTES = 2**24  # unpacked
_MOST_CELLS = 2_000_000  # of a workbook, with the empty ones before each row's last
_BLANK = " \t\n\xa0\ufeff\u200b\x1a"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Row:
    """One row of a table. `cells` has each column's text, if any, and `units` each one's unit."""

    place: str  # for messages
    cells: Mapping[str, str]
    units: dict[str, str] = field(default_factory=dict)
    title: str = ""  # the text above the table
    unknown: tuple[str, ...] = ()  # the headings over numbers that name no column

    def text(self, column: str) -> str:
        """The text of a cell, which must be filled in."""
        if column not in self.cells:
            raise InputError(
                f"{self.place} has no {column}. Fill in the same columns for every row, "
                "and start any comment with #."
            )
        return self.cells[column]

    def number(self, column: str, units: Units | None = None) -> float:
        """The finite number in a cell. With `units`, it is converted to their base unit."""
        text, unit = self.text(column), self.units.get(column, "")
        if (
            units
            and (parts := re.fullmatch(r"(.*?\d)\s*([^\d.,]+)", text))
            and units.find(parts[2])
        ):
            text, unit = parts.groups()
        number = parse_number(text)
        if number is None or not math.isfinite(number):
            raise InputError(
                f"{self.place} has the {column} {text[:40]!r}, which is not a number. "
                "Write a plain number, and start any comment with #."
            )
        return number * units.factor(unit, f"in the heading of the {column}, ") if units else number


def read_table(
    file: File | str,
    columns: Columns,
    required: Collection[str],
    unheaded: Mapping[int, Sequence[str]] | None = None,
) -> list[Row]:
    """The rows under the line that names the `required` columns, or none if there is no table.

    `file` may be the text itself. `unheaded` gives the columns of a table without headings, by
    their number.
    """
    # Headings are sought first, since a title or a sheet of notes may look like a bare table.
    finds = partial(_under_headings, columns, required), partial(_without_headings, unheaded or {})
    if isinstance(file, str):
        tables = (find(_split(file, m)) for find in finds for m in _SEPARATORS if m in file)
        return next(filter(None, tables), [])
    if (suffix := file.suffix.lower()) in (".xls", ".ods", ".numbers", ".xlsb"):
        raise InputError("this kind of spreadsheet is not read. Save the sheet as .xlsx or CSV.")
    if suffix not in (".xlsx", ".xlsm"):
        return read_table(read_text(file), columns, required, unheaded)
    sheets = dict(_sheets(file))
    for find in finds:
        found = {name: rows for name, lines in sheets.items() if (rows := find(lines))}
        if len(found) > 1:
            raise InputError(
                f"the sheets {', '.join(found)} each hold such a table. Hide all but one of "
                "them, or save that one as CSV."
            )
        if found:
            return found.popitem()[1]
    return []


def numbers_in(rows: Sequence[Row], column: str, units: Units | None = None) -> np.ndarray:
    """(row,): `Row.number` of each row. Thousands of plain numbers are converted at once."""
    cells = [row.cells.get(column, "").replace(",", ".") for row in rows]
    if not units and all(map(_NUMBER.fullmatch, cells)):
        return np.array(cells, float)
    return np.array([row.number(column, units) for row in rows])


def named_row(place: str, entries: Mapping[str, object], columns: Columns) -> Row:
    """A row from headings and their values, such as a table in TOML."""
    named, units = _headings(entries, columns)
    return Row(place, _by_column(named, map(str, entries.values())), units)


def number_block(text: str, kind: type = float) -> tuple[str, np.ndarray]:
    """The title of a table that holds nothing but numbers of one `kind`, and those (row, column).

    Its separator is the one that gives most numbers.
    """
    lines = text.replace('"', "").split("\n")

    def numbers(line: str, mark: str) -> list[Any]:
        try:
            return [kind(cell.replace(",", ".")) for cell in line.split(mark) if cell.strip()]
        except ValueError:
            return []

    start = lines[:_MOST_TITLE_LINES]
    mark = max(_SEPARATORS, key=lambda mark: sum(len(numbers(line, mark)) for line in start))
    title, rows = "", list[list[Any]]()
    for count, line in enumerate(lines, 1):
        if (row := numbers(line, mark)) and (not rows or len(row) == len(rows[0])):
            rows.append(row)
        elif not rows:
            title += f"{line}\n"
        elif line.strip(_BLANK + _SEPARATORS) and not _is_comment(line.lstrip()):
            raise InputError(
                f"line {count:,} is not a row of {len(rows[0])} numbers, as those above it are. "
                "It may be cut short: correct it, or download it again."
            )
    require(rows, "it holds no rows of numbers. Download or save it again.")
    return title, np.array(rows)


def parse_number(text: str) -> float | None:
    """A number with a decimal point or comma, or None. Beside one, the other groups thousands."""
    # A spreadsheet keeps a number as text by '1.5 or ="1.5".
    text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)).strip(" '=\"")
    if grouped := re.fullmatch(r"[+-]?\d{1,3}([ '’])\d{3}(\1\d{3})*([.,]\d*)?", text) or (
        re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*|\1\d{3})", text)
    ):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def _split(text: str, mark: str) -> _Lines:
    """A text cut into cells at one separator."""
    lines = text.split("\n")
    if mark == " ":
        return _numbered("line", map(_split_at_spaces, lines))
    with suppress(csv.Error):  # a quotation mark that only another separator closes
        return _numbered("line", csv.reader(lines, delimiter=mark, skipinitialspace=True))
    return []


def _split_at_spaces(line: str) -> list[str]:
    """The cells of aligned columns. A unit stays with the heading or the number before it."""
    cells: list[str] = []
    for word in re.findall(r'"[^"]*"|[(\[][^()\[\]]*[)\]]|\S+', line):
        if cells and (word[0] in "([" or (word[0].isalpha() and is_unit(word))):
            cells[-1] = f"{cells[-1]} {word}"[:200]
        else:
            cells.append(word.strip('"'))
    return cells


def _sheets(file: File) -> Iterator[tuple[str, _Lines]]:
    """Each visible sheet of a workbook. A formula gives the value that was saved with it."""
    import openpyxl  # slow to import

    too_large = (
        f"the workbook is over the limit of {_MOST_WORKBOOK_BYTES // 2**20} MiB unpacked, or of "
        f"{_MOST_CELLS:,} cells. Copy the table into a workbook of its own."
    )
    # It warns of every style that it does not keep.
    with file.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        require(
            zipfile.is_zipfile(stream),
            "this is not an .xlsx workbook, or it has a password. Save it again.",
        )
        size, count = sum(part.file_size for part in zipfile.ZipFile(stream).filelist), 0
        require(size <= _MOST_WORKBOOK_BYTES, too_large)
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # programs state them wrongly
            rows = []
            for row in sheet.values if sheet.sheet_state == "visible" else ():
                count += 1 + len(row)
                require(count <= _MOST_CELLS, too_large)
                rows.append(["" if cell is None else str(cell) for cell in row])
            yield sheet.title, _numbered("row", rows)


def _numbered(word: str, rows: Iterable[list[str]]) -> _Lines:
    """The rows that are not empty, without blanks round their cells or empty cells at their end."""
    lines = []
    for number, row in enumerate(rows, 1):
        cells = [cell.strip(_BLANK) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append((f"{word} {number}", cells))
    return lines


def _under_headings(columns: Columns, required: Collection[str], lines: _Lines) -> list[Row]:
    """The rows under the first line that names the `required` columns, and two or more in all."""

    def is_heading(cells: list[str]) -> bool:
        found = {*filter(None, _headings(cells[:_MOST_HEADINGS], columns)[0])}
        return len(found) > 1 and found.issuperset(required)

    for position, (_, headings) in enumerate(lines[:_MOST_TITLE_LINES]):
        if not is_heading(headings) or len(headings) > _MOST_HEADINGS:
            continue
        body = [
            line for line in lines[position:] if line[1] != headings and not _is_comment(line[1][0])
        ]
        first = next((cells for _, cells in body if len(cells) > 1), None)
        if first is None or (not _has_number(first) and is_heading(first)):  # a title
            continue
        if headings[0] in ("#", "%") and len(headings) > len(first):  # as numpy.savetxt writes
            headings = headings[1:]
        named, units = _headings(headings, columns)
        if len(twice := _by_column(named, headings)) < sum(map(bool, named)):
            column = max(twice, key=named.count)
            raise InputError(f"its headings name the {column} twice. Keep one column for it.")
        marks = [cell.strip("()[]-–") for cell in first]
        if not _has_number(first) and (any(map(is_unit, marks)) or not any(marks)):
            units |= _by_column(named, marks)
            del body[0]
        below = zip(headings, named, body[0][1] if body else [], strict=False)
        unknown = tuple(text for text, name, cell in below if not name and _has_number([cell]))
        return _rows(body, named, lines[:position], units, unknown)
    return []


def _without_headings(layouts: Mapping[int, Sequence[str]], lines: _Lines) -> list[Row]:
    """The rows of a bare table, whose number of columns tells what they are.

    Headings in unknown words could stand in any order, so only a title of one cell is skipped.
    """
    body = [line for line in lines if not _is_comment(line[1][0])]
    while body and len(body[0][1]) == 1 and re.match(r"\W*[^\W\d]", body[0][1][0]):
        del body[0]
    if not body or len(first := body[0][1]) not in layouts or not _has_number(first):
        return []
    return _rows(body, layouts[len(first)], lines[: lines.index(body[0])], {})


def _headings(headings: Iterable[str], columns: Columns) -> tuple[list[str | None], dict[str, str]]:
    """The column that each heading names, if any, and the unit of each column that has one."""
    named, units, patterns = [], {}, {} if callable(columns) else columns
    for heading in headings:
        words, unit = split_unit(heading := heading[:200])
        # Brackets may hold the symbol, as in "conductivity (σ)" and "Leitfähigkeit (σ)".
        symbol = None if is_unit(unit) else meaning(patterns, split_unit(unit)[0])
        name = columns(heading) if callable(columns) else meaning(columns, words) or symbol
        named.append(name)
        if name and unit and symbol != name:
            units[name] = unit
    return named, units


def _rows(
    body: _Lines,
    named: Sequence[str | None],
    above: _Lines,
    units: dict[str, str],
    unknown: tuple[str, ...] = (),
) -> list[Row]:
    for place, cells in body:
        if len(cells) > len(named) and not _is_comment(cells[len(named)]):
            raise InputError(
                f"{place} has {len(cells)} cells for {len(named)} columns. "
                "If its numbers have decimal commas, separate the cells with semicolons."
            )
    title = "\n".join(" ".join(cells) for _, cells in above)
    rows = [Row(place, _by_column(named, cells), units, title, unknown) for place, cells in body]
    _check_decimal_marks(rows)
    return rows


def _check_decimal_marks(rows: list[Row]) -> None:
    """Refuses a 1,600 among decimal points, or a 1.600 among decimal commas: it may be 1600."""
    text = "\n".join(cell for row in rows for cell in row.cells.values())
    commas = re.findall(r"(?m)^[+-]?[\d.]*,\d+$", text)
    points = commas and re.findall(r"(?m)^[+-]?[\d,]*\.\d+$", text)
    for own, other in ((points, commas), (commas, points)):
        if own and other and all(re.fullmatch(r"[+-]?[1-9]\d?\d?\D\d{3}", cell) for cell in own):
            place = next(row.place for row in rows if own[0] in row.cells.values())
            raise InputError(
                f"{place} has {own[0]}, while other numbers are written like {other[0]}. "
                "Use one decimal mark throughout, and do not group thousands."
            )


def _is_comment(text: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is no comment: such a broken cell must not hide its row."""
    return text.startswith(("#", "%")) and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|#+)", text)


def _has_number(cells: Iterable[str]) -> bool:
    return any(parse_number(cell) is not None for cell in cells)


def _by_column(named: Sequence[str | None], cells: Iterable[str]) -> dict[str, str]:
    return {column: cell for column, cell in zip(named, cells, strict=False) if column and cell}
