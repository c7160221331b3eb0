"""A user's tables: what each label of a volume means, and which values each tissue has."""

import re
from pathlib import Path
from typing import Any

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.tissue_rows import POLES, read_rows
from napari_microwave.io.table_rows import Row
from napari_microwave.io.units import CONDUCTIVITY, TIME
from napari_microwave.model.phantoms.dielectrics import LIQUID, ColeCole
from napari_microwave.model.phantoms.labels import LABEL_DECIMALS, LabelTable
from napari_microwave.model.phantoms.tissues import Tissue, tissues_named

_NOT_VALUES = {"label", "tissue", "name", "alpha"}  # alone, alpha is that of a colour
_CURVE_COLUMNS = {"infinite permittivity", "static permittivity", *(pole[0] for pole in POLES)}


def read_label_table(path: str | Path, notes: list[str] | None = None) -> LabelTable:
    """Label -> values as in the setting `tissues` if the table gives any, else label -> tissue."""
    with naming(path):
        rows = read_rows(Path(path).expanduser(), "label")
        has_values = any(row.cells.keys() - _NOT_VALUES for row in rows)
        table: dict[float, Any] = {}
        for row in rows:
            label = _label(row)
            name = row.cells.get("tissue", "")
            is_liquid = (
                tissues_named(name) == [Tissue.BACKGROUND] and not row.cells.keys() - _NOT_VALUES
            )
            if has_values:
                _enter(table, label, LIQUID if is_liquid else _values(row), row)
            else:
                # Plain "fat" or "gland" names three tissues, of which a voxel gets the median.
                _enter(table, label, _tissues(row)[0], row)
            if is_liquid and "air" in name.lower() and notes is not None:
                notes.append(
                    f"Label {label:g} is named air, but is filled with the liquid. "
                    "For a phantom in air, set `background_permittivity` to 1."
                )
        return table


def read_weights_table(path: str | Path) -> dict[str, tuple[float, ...]]:
    """Tissue key -> unweighted (relative permittivity, S/m) or a curve, for the setting `tissues`.

    A row for plain "fat" or "gland" serves those of its three classes that have no row.
    """
    with naming(path):
        general: dict[str, tuple[float, ...]] = {}
        specific: dict[str, tuple[float, ...]] = {}
        for row in read_rows(Path(path).expanduser(), "tissue"):
            tissues = _tissues(row)
            if tissues == [Tissue.BACKGROUND]:
                raise InputError(
                    f"{row.place} is for the liquid, which has a setting of its own. Remove it."
                )
            for tissue in tissues:
                _enter(general if len(tissues) > 1 else specific, tissue.key, _values(row), row)
        return general | specific


def _label(row: Row) -> float:
    if re.fullmatch("(?i)0x[0-9a-f]{6}", row.text("label")):  # a colour
        return int(row.text("label"), 16)
    return round(row.number("label"), LABEL_DECIMALS)


def _enter(table: dict[Any, Any], key: object, entry: object, row: Row) -> None:
    if table.setdefault(key, entry) != entry:
        raise InputError(f"{row.place} gives {key} a second, different meaning. Keep one.")


def _values(row: Row) -> tuple[float, ...]:
    numbers: tuple[float, ...]
    if row.cells.keys() & _CURVE_COLUMNS:
        numbers = _curve(row)
    else:
        column = _first_of(row, "conductivity", "static conductivity")
        if column not in row.cells and row.cells.keys() & {
            "imaginary permittivity",
            "loss tangent",
        }:
            raise InputError(
                f"{row.place} gives the loss without its frequency. Add the conductivity in S/m: "
                "0.05563 times the frequency in GHz times the imaginary permittivity."
            )
        numbers = row.number("permittivity"), row.number(column, CONDUCTIVITY)
    try:
        ColeCole.from_parameters(numbers)
    except InputError as error:
        raise InputError(f"in {row.place}, {error}") from None
    return numbers


def _curve(row: Row) -> tuple[float, ...]:
    """In the order of `ColeCole.from_parameters`."""
    static = row.number("static permittivity") if "static permittivity" in row.cells else None
    if static is not None and "step" in row.cells and "infinite permittivity" not in row.cells:
        infinite = static - sum(row.number(step) for step, _, _ in POLES if step in row.cells)
    else:
        infinite = row.number("infinite permittivity")
    poles: list[float] = []
    for step, tau, alpha in POLES:
        if step in row.cells or not poles:
            size = row.number(step) if step in row.cells or static is None else static - infinite
            time = row.number(tau, TIME) if size or tau in row.cells else 0.0
            # Published tables give τ in seconds without saying so; no relaxation is that short.
            if time < 1e-6 and tau not in row.units:
                time *= TIME.factor("s")
            poles += [size, time, row.number(alpha) if alpha in row.cells else 0.0]
    conductivity = row.number(_first_of(row, "static conductivity", "conductivity"), CONDUCTIVITY)
    is_debye = len(poles) == 3 and not poles[2]
    return (infinite, poles[0], conductivity, *poles[1 : 2 if is_debye else None])


def _first_of(row: Row, *columns: str) -> str:
    return next((column for column in columns if column in row.cells), columns[0])


def _tissues(row: Row) -> list[Tissue]:
    name = row.text("tissue")
    if not (tissues := tissues_named(name)):
        raise InputError(
            f"{row.place} names the unknown tissue {name[:40]!r}. Use one of "
            f"{', '.join(tissue.key for tissue in Tissue)}, or give every row its permittivity "
            "and conductivity."
        )
    return tissues
