"""Tissue tables: what each label of a volume means, and which values each tissue has.

A table is CSV, .xlsx, TOML, a colour table of 3D Slicer or a dict. gprMax's materials are one too.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.arrays import hdf5_values
from napari_microwave.io.files import File, beside, data_file, first_text, naming, read_text
from napari_microwave.io.phantoms.formats import Request, StoredVolume
from napari_microwave.io.tables import Row, named_row, parse_number, read_table
from napari_microwave.io.units import CONDUCTIVITY, TIME
from napari_microwave.model.materials import Material
from napari_microwave.model.phantoms.phantom import LABEL_DECIMALS, distinct_labels
from napari_microwave.model.phantoms.tissues import (
    LIQUID,
    LabelTable,
    Tissue,
    tissue_material,
    tissues_named,
)
from napari_microwave.schema import parse_toml

_EPS = "(permittivity|epsilon|eps|epsr|ε|εr|er|e)( r)?"
_SIGMA = "(conductivity|cond|sigma|sig|σ)"
_POLES = ("", " 2", " 3", " 4")  # what follows the names of each pole's columns
_POLE_COLUMNS = {
    "step": f"(delta|del|δ)( ?{_EPS})?|d ?(eps|ε)|step",
    "tau": "tau|τ|relaxation time",
    "alpha": "alpha|alf|α",
}
# A column -> a pattern for the words of its heading. Earlier columns win, so that "label name" is
# a name, "tissue label" a label, and "delta eps" a step.
_COLUMNS = {
    "imaginary part": rf"imag\w*|im|loss factor|{_EPS} ?(i|double prime)|tan ?(d|delta|δ)|tangent",
    **{
        column + pole: f"({words}) ?{pole.strip() or '1?'}"
        for pole in reversed(_POLES)
        for column, words in _POLE_COLUMNS.items()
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
_NOT_VALUES = {"label", "tissue", "name", "alpha"}  # alone, alpha is that of a colour
# What a list of numbers for a curve holds, as in the setting `tissues`.
_LISTED = ["infinite permittivity", "step", "static conductivity", "tau", "alpha"]
_LISTED += [column + pole for pole in _POLES[1:] for column in _POLE_COLUMNS]

_UNBUILT = -1  # gprMax leaves such a cell to whatever surrounds the object
# The keys of a material in gprMax's database, with their defaults.
_GPRMAX_BASE = {
    "relative_permittivity": 1,
    "electric_conductivity_s_per_m": 0,
    "relative_permeability": 1,
    "magnetic_conductivity_s_per_m": 0,
}
_GPRMAX_POLE = ("relative_permittivity_difference", "relaxation_time_s")
# A material as gprMax states it: the arguments of `_dielectric`.
_GprmaxMaterial = tuple[str, list[float], str, list[float]]


def read_label_table(source: Any, notes: list[str]) -> LabelTable:
    """Label -> material if the table gives any values, and else label -> tissue."""
    with naming("`labels`" if isinstance(source, Mapping) else source):
        rows = _rows(source, "label")
        has_values = any(row.cells.keys() - _NOT_VALUES for row in rows)
        table: dict[float, Any] = {}
        for row in rows:
            is_colour = re.fullmatch("(?i)0x[0-9a-f]{6}", text := row.text("label"))
            label = int(text, 16) if is_colour else round(row.number("label"), LABEL_DECIMALS)
            name, is_bare = row.cells.get("tissue", ""), row.cells.keys() <= _NOT_VALUES
            is_liquid = is_bare and tissues_named(name) == [Tissue.BACKGROUND]
            if has_values:
                _enter(table, label, LIQUID if is_liquid else tissue_material(_values(row)), row)
            else:
                _enter(table, label, _tissues(row)[0], row)
            if is_liquid and "air" in name.lower():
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
        specific = general.copy()
        for row in _rows(path, "tissue"):
            if (tissues := _tissues(row)) == [Tissue.BACKGROUND]:
                raise InputError(f"{row.place} is for the liquid, which has settings. Remove it.")
            for tissue in tissues:
                _enter(general if len(tissues) > 1 else specific, tissue.key, _values(row), row)
        return general | specific


def _rows(source: Any, key: str) -> list[Row]:
    """A table's rows. `key` is the column of a dict's keys, and the first without headings."""
    if isinstance(source, Mapping):
        rows = list(_dict_rows(source, key))
    elif (path := Path(source).expanduser()).suffix.lower() == ".toml":
        rows = list(_dict_rows(parse_toml(read_text(path)), key))
    else:
        values = ["permittivity", "conductivity"]
        unheaded = {3: [key, *values]}
        if key == "label":
            unheaded |= {2: [key, "tissue"], 4: [key, "tissue", *values]}
        if path.suffix.lower() == ".ctbl":
            unheaded = {6: ["label", "tissue", "", "", "", ""]}
        rows = read_table(path, _COLUMNS, [key], unheaded)
        if not rows and key == "tissue":
            rows = read_table(path, _COLUMNS, ["name"])
    if not rows:
        raise InputError(
            f"the table has no rows that can be read. Give it the headings {key}, "
            "permittivity, conductivity; a table of labels may have label, tissue instead."
        )
    # Beside a column of tissues, one of names is only a comment.
    if any("tissue" in row.cells for row in rows):
        return rows
    return [replace(row, cells={"tissue": row.cells.get("name", ""), **row.cells}) for row in rows]


def _dict_rows(table: Mapping[Any, Any], key: str, prefix: str = "") -> Iterator[Row]:
    """The rows of TOML or a dict. An entry is a tissue, a list of numbers, or named columns."""
    for name, entry in table.items():
        place = f"the entry {(name := f'{prefix}{name}')}"
        if isinstance(entry, Mapping):
            row = named_row(place, entry, _COLUMNS)
            if row.cells.keys() - {key}:
                yield replace(row, cells={**row.cells, key: name})
            else:  # a section, or an unquoted label such as 1.1, which TOML reads as nested keys
                yield from _dict_rows(entry, key, "" if parse_number(name) is None else f"{name}.")
        elif not isinstance(entry, list | tuple | np.ndarray):
            if name != "title":
                yield Row(place, {"tissue": str(getattr(entry, "key", entry)), key: name})
        elif len(entry) and isinstance(entry[0], dict):  # TOML's [[tissue]]
            yield from (named_row(f"{place} {k}", e, _COLUMNS) for k, e in enumerate(entry, 1))
        elif len(entry) == 2 or 4 <= len(entry) <= len(_LISTED):
            columns = ["permittivity", "conductivity"] if len(entry) == 2 else _LISTED
            yield Row(place, {key: name, **dict(zip(columns, map(str, entry), strict=False))})
        else:
            raise InputError(f"{place} is neither [ε, σ] nor [ε∞, Δε, σs, τ in ps] and perhaps α.")


def _enter(table: dict[Any, Any], key: object, entry: object, row: Row) -> None:
    if table.setdefault(key, entry) != entry:
        raise InputError(f"{row.place} gives {key} a second, different meaning. Keep one.")


def _tissues(row: Row) -> list[Tissue]:
    """The tissue that a row names. Plain "fat" or "gland" names three, the median first."""
    if not (tissues := tissues_named(name := row.text("tissue"))):
        raise InputError(
            f"{row.place} names the unknown tissue {name[:40]!r}. Use one of "
            f"{', '.join(tissue.key for tissue in Tissue)}, or give every row its ε and σ."
        )
    return tissues


def _values(row: Row) -> tuple[float, ...]:
    """A row's numbers in the order of `tissue_material`, which has checked them."""
    cells = row.cells
    is_curve = cells.keys() & {"infinite permittivity", "static permittivity", "step"}
    is_static = "static conductivity" in cells and (is_curve or "conductivity" not in cells)
    column = "static conductivity" if is_static else "conductivity"
    if column not in cells and "imaginary part" in cells:
        raise InputError(
            f"{row.place} gives the loss without its frequency. Add the conductivity in S/m: "
            "0.05563 times the frequency in GHz times the imaginary permittivity."
        )
    # The brackets of "conductivity (effective)" hold no unit, not even an unknown one.
    if re.fullmatch(r"(?i)(?!.*(ohm|mho|siemens))([a-z]{4,}\b ?)+", row.units.get(column, "")):
        row = replace(row, units={**row.units, column: ""})
    numbers = _curve(row) if is_curve else [row.number("permittivity")]
    numbers.insert(2, row.number(column, CONDUCTIVITY))  # after ε, or after ε∞ and Δε
    with naming(row.place):
        tissue_material(numbers)
    return tuple(numbers)


def _curve(row: Row) -> list[float]:
    """ε∞, and then Δε, τ in ps and α of each pole; but no α for a single Debye pole.

    The static ε may stand in for the first Δε.
    """
    steps = {pole: row.number("step" + pole) for pole in _POLES if "step" + pole in row.cells}
    infinite = row.number("infinite permittivity")
    if "" not in steps:
        column = "static permittivity" if "static permittivity" in row.cells else "step"
        steps = {"": row.number(column) - infinite} | steps
    numbers = [infinite]
    for pole, step in steps.items():
        tau, alpha = "tau" + pole, "alpha" + pole
        time = row.number(tau, TIME) if step else 0.0
        # Published tables give τ in seconds without saying so; no relaxation is that short.
        if time < 1e-6 and tau not in row.units:
            time *= TIME.factor("s")
        numbers += [step, time, row.number(alpha) if alpha in row.cells else 0.0]
    return numbers[:3] if numbers[3:] == [0] else numbers


def gprmax_table(stored: StoredVolume, file: File, root: Any, request: Request) -> None:
    """Give the numbers of a gprMax geometry the materials that `labels` names, or those beside it.

    `root` is the open HDF5 file, which may name a database and its keys.
    """
    if request.labels is None:
        source = _materials_beside(file, root.attrs.get("MaterialDatabase"), request)
    elif _holds_materials(source := Path(str(request.labels)).expanduser()):
        request.labels = None
    else:
        return
    if source is None:
        stored.question = (
            "the materials of this gprMax geometry are not beside it. Set `labels` to the path of "
            "its materials file, in text or JSON, or of your own tissue table."
        )
        return
    used = [int(label) for label in distinct_labels(stored.values) if label != _UNBUILT]
    with naming(source.name):
        text = read_text(source)
        materials = _from_json(text, root) if text.lstrip()[:1] == "{" else _from_commands(text)
        if missing := [number for number in used if not 0 <= number < len(materials)]:
            raise InputError(
                f"it has {len(materials)} materials, counted from 0, but the geometry uses number "
                f"{missing[-1]}. Set `labels` to the materials file that belongs to it."
            )
        stored.labels = {_UNBUILT: LIQUID} | {k: _dielectric(*materials[k]) for k in used}


def _holds_materials(file: File) -> bool:
    is_text = file.suffix.lower() in (".txt", ".json", ".in") and file.is_file()
    return is_text and bool(re.search('#material:|"materials"', first_text(file)))


def _materials_beside(file: File, database: Any, request: Request) -> File | None:
    """The database that the geometry names; else its namesake; else the only file of materials."""
    if database is not None:
        return data_file(file, f"{np.array(database, str)}.json")
    stem = file.stem
    for name in (f"{stem}_materials", stem.replace("geometry", "materials"), stem):
        for suffix in (".txt", ".json"):
            if _holds_materials(candidate := beside(file, name + suffix)):
                return candidate
    siblings: Any = file.parent
    others = [f for f in siblings.iterdir() if "material" in f.name.lower() and _holds_materials(f)]
    if len(others) != 1:
        return None
    request.notes.append(f"The materials are those of {others[0].name}. For others, set `labels`.")
    return others[0]


def _from_commands(text: str) -> list[_GprmaxMaterial]:
    """From the lines `#material: ε σ μ σ* name` and `#add_dispersion_MODEL: count poles names`."""
    materials = []
    models: dict[str, tuple[str, list[float]]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        command, _, rest = line.strip().partition(":")
        words, model = rest.split(), command.removeprefix("#add_dispersion_")
        try:
            if command == "#material":
                materials.append((words[4], [*map(float, words[:4])]))
            elif model != command:
                end = 1 + int(words[0]) * (3 if model == "lorentz" else 2)
                poles = [*map(float, words[1:end])]
                models |= dict.fromkeys([words[end], *words[end:]], (model, poles))
        except (ValueError, IndexError):
            raise InputError(
                f"line {number} is not a whole {command}, with its numbers and then a name. "
                "Correct that line."
            ) from None
    return [(name, base, *models.get(name, ("constant", []))) for name, base in materials]


def _from_json(text: str, root: Any) -> list[_GprmaxMaterial]:
    """From version 1 of gprMax's material database, in the order of the geometry's keys."""
    database = json.loads(text)
    entries = database["materials"]
    names = [*map(read_text, hdf5_values(root["material_keys"]))] if "material_keys" in root else []
    if database.get("schema_version", 1) != 1 or not names or not entries.keys() >= set(names):
        raise InputError(
            "it is no material database of version 1 that has each of the geometry's "
            "`material_keys`. Set `labels` to the materials that belong to it, or to a table."
        )
    materials = []
    for name in names:
        entry = entries[name]
        model = entry.get("builtin") or entry.get("model", "alias")
        base = [float(entry.get("base", {}).get(*default)) for default in _GPRMAX_BASE.items()]
        poles = [pole.get(key) for pole in entry.get("poles", []) for key in _GPRMAX_POLE]
        materials.append((name, base, model, poles))
    return materials


def _dielectric(name: str, base: list[float], model: str, poles: list[float]) -> Material:
    """A material of gprMax, unless a phantom cannot hold it.

    base: ε, σ, μ and the magnetic loss.
    poles: Δε and τ in seconds of each in turn, for the `model` "debye".
    """
    permittivity, conductivity, *magnetic = base
    if model == "pec" or math.isinf(conductivity):
        problem = "is a perfect conductor"
    elif model not in ("constant", "debye", "free_space"):
        problem = f"follows the model {model[:20]}"
    elif magnetic != [1, 0]:
        problem = "is magnetic"
    else:
        numbers = [permittivity]
        for step, tau in zip(poles[::2], poles[1::2], strict=True):
            numbers += step, 1e12 * tau, 0.0
        numbers.insert(2, conductivity)  # after ε, or after ε∞ and Δε
        return tissue_material(numbers)
    raise InputError(
        f"the material {name[:80]!r} {problem}, but a phantom has only constant and "
        "Debye dielectrics. Replace it, or set `labels` to your own tissue table."
    )
