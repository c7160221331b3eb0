"""A user's tables: what each label of a volume means, and which values each tissue has."""

import math
import re
from pathlib import Path
from typing import Any

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.table_rows import Row, parse_number, read_rows
from napari_microwave.phantoms.labels import LABEL_DECIMALS, LabelTable
from napari_microwave.phantoms.tissues import Tissue

_SYNONYMS = {
    "immersion": "background",
    "adipose": "fat",
    "fatty": "fat",
    "fibroglandular": "gland",
    "glandular": "gland",
    "transitional": "transition",
    "tumour": "malignant",
    "tumor": "malignant",
}


def read_label_table(path: str | Path) -> LabelTable:
    """Label -> (relative permittivity, S/m) if the table gives values, else label -> tissue."""
    with naming(path):
        rows = read_rows(Path(path).expanduser(), "label")
        has_values = any(row.cells.keys() & {"permittivity", "conductivity"} for row in rows)
        table: dict[float, Any] = {}
        for row in rows:
            label = round(_number(row, "label"), LABEL_DECIMALS)
            # Plain "fat" or "gland" names three tissues, of which a voxel gets the median.
            _enter(table, label, _values(row) if has_values else _tissues(row)[0], row)
        return table


def read_weights_table(path: str | Path) -> dict[str, tuple[float, float]]:
    """Tissue key -> unweighted (relative permittivity, S/m), for `Phantom.properties`.

    A row for plain "fat" or "gland" serves those of its three classes that have no row.
    """
    with naming(path):
        general: dict[str, tuple[float, float]] = {}
        specific: dict[str, tuple[float, float]] = {}
        for row in read_rows(Path(path).expanduser(), "tissue"):
            tissues = _tissues(row)
            if tissues == [Tissue.BACKGROUND]:
                raise InputError(
                    f"{row.place} is for the background, which has a setting of its own. Remove it."
                )
            for tissue in tissues:
                _enter(general if len(tissues) > 1 else specific, tissue.key, _values(row), row)
        return general | specific


def _enter(table: dict[Any, Any], key: object, entry: object, row: Row) -> None:
    if table.setdefault(key, entry) != entry:
        raise InputError(f"{row.place} gives {key} a second, different meaning. Keep one.")


def _cell(row: Row, column: str) -> str:
    if column not in row.cells:
        raise InputError(
            f"{row.place} has no {column}. Fill in the same columns for every row, "
            "and start any comment with #."
        )
    return row.cells[column]


def _number(row: Row, column: str) -> float:
    text = _cell(row, column)
    number = parse_number(text)
    if number is None or not math.isfinite(number):
        raise InputError(
            f"{row.place} has the {column} {text[:40]!r}, which is not a number. "
            "Write a plain number without a unit, and start any comment with #."
        )
    return number


def _values(row: Row) -> tuple[float, float]:
    permittivity, conductivity = _number(row, "permittivity"), _number(row, "conductivity")
    if permittivity < 1 or conductivity < 0:
        raise InputError(
            f"{row.place} has permittivity {permittivity:g} and conductivity {conductivity:g}. "
            "Give a relative permittivity of at least 1, and S/m that are not negative."
        )
    return permittivity, conductivity


def _tissues(row: Row) -> list[Tissue]:
    """The tissue that a row names; for plain fat or gland all three, the median first."""
    name = _cell(row, "tissue")
    words = [_SYNONYMS.get(word, word) for word in re.findall(r"[^\W_]+", name.lower())]
    if words == ["benign", "malignant"]:  # "benign tumour"
        words.pop()
    key = "_".join(dict.fromkeys(word for word in words if word != "tissue")).upper()
    if key in ("FAT", "GLAND"):
        return [Tissue[f"{key}_{rank}"] for rank in ("MEDIAN", "LOW", "HIGH")]
    if key not in Tissue.__members__:
        raise InputError(
            f"{row.place} names the unknown tissue {name[:40]!r}. "
            f"Use one of {', '.join(tissue.key for tissue in Tissue)}."
        )
    return [Tissue[key]]
