"""The rows of a table in CSV, plain text or .xlsx, as people and spreadsheets save them.

The separator, decimal commas, letter case, the order of the columns, title rows, empty rows,
comments and the encoding make no difference. A unit is in its heading, under it, or in the cell.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File
from napari_microwave.io.table_cells import (
    Lines,
    is_workbook,
    table_text,
    text_splits,
    workbook_sheets,
)
from napari_microwave.io.units import Units, is_unit, split_unit

# A column's name -> a pattern for whole words of its heading, such as "port|antenna". A heading
# is in lower case there, without its unit, with single spaces for all punctuation. Earlier win.
# Where words do not suffice, a function gives the column of a heading as it is written.
Columns = Mapping[str, str] | Callable[[str], str | None]

MAX_TITLE_ROWS, MAX_HEADINGS = 100, 200
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


@dataclass(frozen=True)
class Row:
    """By column: `cells` has the text that is not empty, and `units` what the headings give."""

    place: str
    cells: Mapping[str, str]
    units: Mapping[str, str] = field(default_factory=dict)
    title: str = ""  # the text above the table
    unknown: tuple[str, ...] = ()  # the headings over numbers that name no column

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise InputError(
                f"{self.place} has no {column}. Fill in the same columns for every row, "
                "and start any comment with #."
            )
        return self.cells[column]

    def number(self, column: str, units: Units | None = None) -> float:
        """A finite number; with `units` in their base unit, which also holds if none is given."""
        text = self.text(column)
        number, factor = parse_number(text), None
        if number is None and units and (parts := re.fullmatch(r"(.*?\d)\s*([^\d.,]+)", text)):
            factor = units.find(parts[2])
            number = parse_number(parts[1]) if factor else None
        if number is None or not math.isfinite(number):
            raise InputError(
                f"{self.place} has the {column} {text[:40]!r}, which is not a number. "
                "Write a plain number, and start any comment with #."
            )
        if units is None:
            return number
        try:
            return number * (factor or units.factor(self.units.get(column, "")))
        except InputError as error:
            raise InputError(f"in the heading of the {column}, {error}") from None


def read_table(
    file: File | str,
    columns: Columns,
    required: Collection[str],
    unheaded: Mapping[int, Sequence[str]] | None = None,
) -> list[Row]:
    """The rows under the first line that names the `required` columns, and two or more in all.

    file: or the text itself.
    unheaded: the columns of a table without headings, by their number.
    No rows come back if there is no such table. Call it inside `naming(file)`.
    """
    if isinstance(file, str) or not is_workbook(file):
        text = file if isinstance(file, str) else table_text(file)
        return _table(text_splits(text), columns, required, unheaded or {}, "line")
    sheets = workbook_sheets(file)
    # A sheet of notes may look like a table without headings.
    for layouts in ({}, unheaded or {}):
        tables = {
            name: rows
            for name, lines in sheets.items()
            if (rows := _table([lines.copy], columns, required, layouts, "row"))
        }
        if len(tables) > 1:
            raise InputError(
                f"the sheets {', '.join(tables)} each hold such a table. Hide all but one of "
                "them, or save that one as CSV."
            )
        if tables:
            return tables.popitem()[1]
    return []


def numbers_in(rows: Sequence[Row], column: str) -> np.ndarray:
    """(row,): `Row.number` of each, which is slow for the thousands of rows of a sweep."""
    cells = [row.cells.get(column, "").replace(",", ".") for row in rows]
    if all(map(re.compile(_NUMBER).fullmatch, cells)):
        return np.array(cells, float)
    return np.array([row.number(column) for row in rows])


def named_row(place: str, entries: Mapping[str, object], columns: Columns) -> Row:
    """A row from headings and their values, such as a table in TOML or JSON."""
    named, units = _headings(list(entries), columns)
    return Row(place, _by_column(named, [str(value) for value in entries.values()]), units)


def parse_number(text: str) -> float | None:
    """A number with a decimal point or comma, or None. Beside one, the other groups thousands."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = text.replace("\N{EN DASH}", "-").strip().removeprefix("'")
    if quoted := re.fullmatch(r'="(.*)"', text):  # how a spreadsheet keeps a number as text
        text = quoted[1]
    if grouped := re.fullmatch(r"[+-]?\d{1,3}([ '’])\d{3}(\1\d{3})*([.,]\d*)?", text) or (
        re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*|\1\d{3})", text)
    ):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if re.fullmatch(_NUMBER, text) else None


def _table(
    splits: list[Callable[[], Lines]],
    columns: Columns,
    required: Collection[str],
    unheaded: Mapping[int, Sequence[str]],
    line: str,
) -> list[Row]:
    # Headings may be a comment, as numpy.savetxt writes them, but plain ones come first.
    for commented in (False, True):
        for lines in (split() for split in splits):
            for position, (_, headings) in enumerate(lines[:MAX_TITLE_ROWS]):
                if _is_comment(headings) != commented or len(headings) > MAX_HEADINGS:
                    continue
                if headings[0] in ("#", "%") and len(headings) > _width(lines[position + 1 :]):
                    headings = headings[1:]
                named, units = _headings(headings, columns)
                found = set(filter(None, named))
                if len(found) < 2 or not found >= set(required):
                    continue
                body = [row for row in lines[position + 1 :] if row[1] != headings]
                body = [row for row in body if not _is_comment(row[1])]
                if body and _is_units(body[0][1]):
                    below = [cell.strip("()[]-–") for cell in body.pop(0)[1]]
                    units |= _by_column(named, below)
                if body and (_width(body) < 2 or _names(body[0][1], columns, required)):
                    continue
                _check_distinct(headings, named)
                below = body[0][1] if body else []
                unknown = tuple(
                    heading
                    for heading, name, cell in zip(headings, named, below, strict=False)
                    if name is None and parse_number(cell) is not None
                )
                return _rows(body, named, units, line, lines[:position], unknown)
    for lines in (split() for split in splits):
        body = [row for row in lines if not _is_comment(row[1])]
        # Headings in unknown words could stand in any order, so only a title is skipped.
        while body and len(body[0][1]) == 1 and _width(body[:MAX_TITLE_ROWS]) > 1:
            if re.match(r"[+-]?\d", body[0][1][0]) or len(_words(body[0][1][0])) == 0:
                break
            del body[0]
        if body and all(len(cells) > 1 for _, cells in body):
            first = body[0][1]
            if len(first) not in unheaded or all(parse_number(cell) is None for cell in first):
                return []
            return _rows(body, unheaded[len(first)], {}, line, lines[: lines.index(body[0])])
    return []


def _width(lines: Lines) -> int:
    return max((len(cells) for _, cells in lines), default=0)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _headings(headings: Sequence[str], columns: Columns) -> tuple[list[str | None], dict[str, str]]:
    """The column that each heading names, if any, and the unit of each column that has one."""

    def column(words: str) -> str | None:
        if callable(columns):
            return None
        fitting = (c for c, known in columns.items() if re.search(rf"(^| )({known})( |$)", words))
        return next(fitting, None)

    named, units = [], {}
    for heading in headings:
        words, unit = split_unit(heading[:200])
        # Brackets may hold the symbol, as in "conductivity (σ)" and "Leitfähigkeit (σ)".
        symbol = None if is_unit(unit) else column(" ".join(_words(unit)))
        named.append(
            name := columns(heading[:200]) if callable(columns) else column(words) or symbol
        )
        if name and unit and symbol != name:
            units[name] = unit
    return named, units


def _names(cells: list[str], columns: Columns, required: Collection[str]) -> bool:
    found = set(filter(None, _headings(cells[:MAX_HEADINGS], columns)[0]))
    return len(found) > 1 and found >= set(required)


def _check_distinct(headings: Sequence[str], named: Sequence[str | None]) -> None:
    for column in filter(None, named):
        twice = [text for text, name in zip(headings, named, strict=True) if name == column]
        if len(twice) > 1:
            raise InputError(
                f"the headings {', '.join(twice)} name the {column} twice. Keep one column for it."
            )


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a broken cell, which must not hide its row."""
    is_broken = re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|#+)", cells[0])
    return cells[0].startswith(("#", "%")) and not is_broken


def _is_units(cells: list[str]) -> bool:
    is_marked = any(map(is_unit, cells)) or not _words("".join(cells))
    return is_marked and all(parse_number(cell) is None for cell in cells)


def _by_column(named: Sequence[str | None], cells: Sequence[str]) -> dict[str, str]:
    return {column: cell for column, cell in zip(named, cells, strict=False) if column and cell}


def _rows(
    lines: Lines,
    named: Sequence[str | None],
    units: Mapping[str, str],
    line: str,
    above: Lines,
    unknown: tuple[str, ...] = (),
) -> list[Row]:
    rows, title = [], "\n".join(" ".join(cells) for _, cells in above)
    for number, cells in lines:
        if len(cells) > len(named) and not _is_comment(cells[len(named) :]):
            raise InputError(
                f"{line} {number} has {len(cells)} cells for {len(named)} columns. "
                "If its numbers have decimal commas, separate the cells with semicolons."
            )
        rows.append(Row(f"{line} {number}", _by_column(named, cells), units, title, unknown))
    _check_decimal_marks(rows)
    return rows


def _check_decimal_marks(rows: list[Row]) -> None:
    """Among decimal points, 1,600 is likely 1600; among decimal commas, so is 1.600."""
    cells = [(row.place, cell) for row in rows for cell in row.cells.values()]
    if not {*".,"} <= {*"".join(cell for _, cell in cells)}:
        return
    for mark, other in (".,", ",."):
        grouped = rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}"
        decimals = {
            sign: [cell for _, cell in cells if re.fullmatch(rf"[+-]?[\d{rest}]*[{sign}]\d+", cell)]
            for sign, rest in ((mark, other), (other, mark))
        }
        if (
            decimals[mark]
            and decimals[other]
            and all(re.match(grouped + "$", c) for c in decimals[mark])
        ):
            place, cell = next(entry for entry in cells if entry[1] == decimals[mark][0])
            raise InputError(
                f"{place} has {cell}, while other numbers are written like {decimals[other][0]}. "
                "Use one decimal mark throughout, and do not group thousands."
            )
