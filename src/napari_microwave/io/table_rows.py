"""The rows of a tissue table in CSV or TOML, as people and spreadsheets write them."""

import csv
import itertools
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_microwave.errors import InputError
from napari_microwave.io.files import read_text

# A heading names a column if its words include one of these. Earlier columns win, so that
# "label name" is a name and "tissue label" a label.
COLUMN_WORDS = {
    "permittivity": {"permittivity", "epsilon", "eps", "epsr", "ε", "εr", "er"},
    "conductivity": {"conductivity", "sigma", "σ"},
    "name": {"name"},
    "label": {"label", "labels", "id", "index", "code", "value", "number", "mtype"},
    "tissue": {"tissue", "class", "type"},
}
DELIMITERS = ";\t,|"


@dataclass(frozen=True)
class Row:
    """The non-empty cells by column: label, tissue, permittivity, conductivity."""

    place: str
    cells: Mapping[str, str]


def read_rows(path: Path, key_column: str) -> list[Row]:
    """`key_column` is what TOML keys mean, and the first column of a CSV without headings."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError("spreadsheets are not read directly. Save the sheet as CSV.")
    text = read_text(path)
    if path.suffix.lower() == ".toml":
        try:
            rows = list(_toml_rows(tomllib.loads(text), key_column))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"this is not valid TOML: {error}. Correct that line.") from error
    else:
        rows = _csv_rows(text, key_column)
    if not rows:
        raise InputError(
            f"the table has no rows that can be read. Give it the headings {key_column}, "
            "permittivity, conductivity; a table of labels may have label, tissue instead."
        )
    return rows


def parse_number(text: str) -> float | None:
    """A number with a decimal point or comma, or None."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").replace(",", ".")
    text = text.replace("\N{EN DASH}", "-").strip().removeprefix("'")
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else None


def _column(heading: str) -> str | None:
    heading = unicodedata.normalize("NFKC", heading).lower()
    words = set(re.findall(r"[^\W_]+", heading))
    column = next((name for name, known in COLUMN_WORDS.items() if words & known), None)
    if column == "conductivity" and re.search(r"\b[mdμ]s\W*c?m\b|\bs\W*[cm]m\b", heading):
        raise InputError(f"the column {heading!r} is not in S/m. Convert it to S/m.")
    return column


def _columns(headings: list[str]) -> list[str | None]:
    columns = [_column(heading) for heading in headings]
    # Beside a column of tissues, one of names is only a comment.
    name = None if "tissue" in columns else "tissue"
    return [name if column == "name" else column for column in columns]


def _csv_rows(text: str, key_column: str) -> list[Row]:
    splits = [_split(text, delimiter) for delimiter in DELIMITERS]
    # Headings may be a comment, as numpy.savetxt writes them, but plain ones come first.
    for commented, lines in itertools.product((False, True), splits):
        for position, (_, headings) in enumerate(lines):
            if _is_comment(headings) != commented:
                continue
            columns = _columns(headings)
            named = [column for column in columns if column]
            if key_column in named and len(set(named)) > 1:
                if len(set(named)) < len(named):
                    raise InputError(
                        f"the headings {', '.join(headings)} name one quantity twice. "
                        "Keep one column for each."
                    )
                return [
                    _row(number, columns, cells)
                    for number, cells in lines[position + 1 :]
                    if cells != headings and not _is_comment(cells)
                ]
    for lines in splits:
        body = [(number, cells) for number, cells in lines if not _is_comment(cells)]
        if body and all(len(cells) > 1 for _, cells in body):
            return _unheaded_rows(body, key_column)
    return []


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a broken cell, which must not hide its row."""
    return cells[0].startswith("#") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", cells[0])


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The line number and cells of each row that is not empty."""
    reader = csv.reader(text.splitlines(keepends=True), delimiter=delimiter, skipinitialspace=True)
    lines = []
    for row in reader:
        cells = [cell.strip(" \t\n\xa0\ufeff\u200b\x1a") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith("sep="):
            lines.append((reader.line_num, cells))
    return lines


def _unheaded_rows(lines: list[tuple[int, list[str]]], key_column: str) -> list[Row]:
    layouts: dict[int, list[str | None]] = {3: [key_column, "permittivity", "conductivity"]}
    if key_column == "label":
        layouts |= {2: ["label", "tissue"], 4: ["label", "tissue", "permittivity", "conductivity"]}
    first = lines[0][1]
    # Headings in unknown words could stand in any order, so they are not skipped.
    if len(first) not in layouts or all(parse_number(cell) is None for cell in first):
        return []
    return [_row(number, layouts[len(first)], cells) for number, cells in lines]


def _row(number: int, columns: list[str | None], cells: list[str]) -> Row:
    if len(cells) > len(columns):
        raise InputError(
            f"line {number} has {len(cells)} cells for {len(columns)} columns. "
            "If its numbers have decimal commas, separate the cells with semicolons."
        )
    pairs = zip(columns, cells, strict=False)
    return Row(f"line {number}", {column: cell for column, cell in pairs if column and cell})


def _toml_rows(table: Mapping[str, Any], key_column: str, prefix: str = "") -> Iterator[Row]:
    for name, entry in table.items():
        key = prefix + name
        place = f"the entry {key}"
        if isinstance(entry, list) and entry and all(isinstance(item, dict) for item in entry):
            for number, item in enumerate(entry, 1):
                yield Row(f"entry {number} of {key}", _toml_cells(item))
        elif isinstance(entry, dict) and _toml_cells(entry).keys() - {key_column}:
            yield Row(place, {**_toml_cells(entry), key_column: key})
        elif isinstance(entry, dict):
            # A section, or an unquoted label such as 1.1, which TOML reads as nested keys.
            is_label = parse_number(key) is not None
            yield from _toml_rows(entry, key_column, f"{key}." if is_label else "")
        elif isinstance(entry, list) and len(entry) == 2:
            values = {"permittivity": str(entry[0]), "conductivity": str(entry[1])}
            yield Row(place, {key_column: key, **values})
        elif name != "title":
            yield Row(place, {"tissue": str(entry), key_column: key})


def _toml_cells(entry: Mapping[str, Any]) -> dict[str, str]:
    pairs = zip(_columns(list(entry)), entry.values(), strict=True)
    return {column: str(value) for column, value in pairs if column}
