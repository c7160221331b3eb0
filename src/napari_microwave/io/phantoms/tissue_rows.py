"""The columns of a tissue table, and its rows from CSV, .xlsx or TOML."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_microwave.errors import InputError
from napari_microwave.io.files import read_text
from napari_microwave.io.table_rows import Row, named_row, parse_number, read_table
from napari_microwave.schema import parse_toml

_EPS = "(permittivity|epsilon|eps|epsr|ε|εr|er|e)( r)?"
_SIGMA = "(conductivity|cond|sigma|sig|σ)"
# The columns of each pole; those of the first have no number.
POLES = [(f"step{n}", f"tau{n}", f"alpha{n}") for n in ("", " 2", " 3", " 4")]

# Earlier columns win, so that "label name" is a name, "tissue label" a label, "delta eps" a step.
COLUMNS = {
    "imaginary permittivity": rf"imag\w*|im|loss factor|{_EPS} ?(i|double prime)",
    "loss tangent": "tan ?(d|delta|δ)|tangent",
    **{
        column: f"({words}) ?{column[-1]}" if column[-1].isdigit() else f"({words}) ?1?"
        for pole in reversed(POLES)
        for column, words in zip(
            pole,
            [f"(delta|del|δ)( ?{_EPS})?|d ?(eps|ε)|step", "tau|τ|relaxation time", "alpha|alf|α"],
            strict=True,
        )
    },
    "infinite permittivity": rf"({_EPS} ?)?(inf|infty|infinity|infinite)|ef",
    "static permittivity": f"{_EPS} ?(s|static)|static( relative)? {_EPS}",
    "static conductivity": f"{_SIGMA} ?(s|static|dc|0)|(static|ionic|dc) {_SIGMA}",
    "permittivity": "permittivity|epsilon|eps|epsr|ε|εr|er|e r|dielectric constant",
    "conductivity": _SIGMA,
    "name": "name",
    "label": "labels?|id|index|code|value|number|mtype|labelvalue",
    "tissue": "tissues?|class|type|material|medium|segment",
}


def read_rows(path: Path, key_column: str) -> list[Row]:
    """`key_column` is what TOML keys mean, and the first column of a table without headings."""
    if path.suffix.lower() == ".toml":
        rows = list(_toml_rows(parse_toml(read_text(path)), key_column))
    else:
        unheaded = {3: [key_column, "permittivity", "conductivity"]}
        if key_column == "label":
            unheaded |= {2: ["label", "tissue"], 4: ["label", "tissue", *unheaded[3][1:]]}
        if path.suffix.lower() == ".ctbl":  # 3D Slicer's colours
            unheaded = {6: ["label", "tissue", "", "", "", ""]}
        rows = read_table(path, COLUMNS, [key_column], unheaded)
        if not rows and key_column == "tissue":
            rows = read_table(path, COLUMNS, ["name"])
    if not rows:
        raise InputError(
            f"the table has no rows that can be read. Give it the headings {key_column}, "
            "permittivity, conductivity; a table of labels may have label, tissue instead."
        )
    rows = [replace(row, units=_without_remarks(row.units)) for row in rows]
    # Beside a column of tissues, one of names is only a comment.
    if any("tissue" in row.cells for row in rows) and path.suffix.lower() != ".toml":
        return rows
    return [
        replace(row, cells={"tissue": row.cells["name"], **row.cells})
        if "name" in row.cells
        else row
        for row in rows
    ]


def _without_remarks(units: Mapping[str, str]) -> dict[str, str]:
    """The brackets of "conductivity (effective)" hold no unit, not even an unknown one."""

    def is_remark(text: str) -> bool:
        is_words = re.fullmatch(r"[a-z]{4,}( [a-z]{4,})*", text, re.IGNORECASE)
        return bool(is_words) and not re.search("ohm|mho|siemens", text, re.IGNORECASE)

    return {c: unit for c, unit in units.items() if "conductivity" not in c or not is_remark(unit)}


def _toml_rows(table: Mapping[str, Any], key_column: str, prefix: str = "") -> Iterator[Row]:
    for name, entry in table.items():
        key = prefix + name
        place = f"the entry {key}"
        if isinstance(entry, list) and entry and all(isinstance(item, dict) for item in entry):
            for number, item in enumerate(entry, 1):
                yield named_row(f"entry {number} of {key}", item, COLUMNS)
        elif isinstance(entry, dict):
            row = named_row(place, entry, COLUMNS)
            if row.cells.keys() - {key_column}:
                yield replace(row, cells={**row.cells, key_column: key})
            else:
                # A section, or an unquoted label such as 1.1, which TOML reads as nested keys.
                is_label = parse_number(key) is not None
                yield from _toml_rows(entry, key_column, f"{key}." if is_label else "")
        elif isinstance(entry, list):
            yield Row(place, {key_column: key, **_listed(place, entry)})
        elif name != "title":
            yield Row(place, {"tissue": str(entry), key_column: key})


def _listed(place: str, numbers: list[Any]) -> dict[str, str]:
    """In the order of the setting `tissues`."""
    step, *others = (column for pole in POLES for column in pole)
    columns = ["infinite permittivity", step, "static conductivity", *others]
    if len(numbers) == 2:
        columns = ["permittivity", "conductivity"]
    elif not 4 <= len(numbers) <= len(columns):
        raise InputError(
            f"{place} has {len(numbers)} numbers. Give [ε, σ], or [ε∞, Δε, σs, τ in ps] and "
            "perhaps α."
        )
    return dict(zip(columns, map(str, numbers), strict=False))
