"""gprMax's geometry objects: material numbers in HDF5, and the materials in text or JSON."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, beside, data_file, naming, read_text
from napari_microwave.io.phantoms.hdf5_arrays import (
    as_text,
    check_array_count,
    loaded,
    self_contained_datasets,
)
from napari_microwave.io.phantoms.volume import Request, StoredVolume, require_real
from napari_microwave.model.phantoms.dielectrics import LIQUID, ColeCole
from napari_microwave.model.phantoms.labels import distinct_labels
from napari_microwave.model.phantoms.voxels import VoxelGrid, three_axes

# A material in the form of the JSON database, to which the text commands are brought too.
Material = dict[str, Any]

_UNBUILT = -1  # gprMax leaves such a cell to whatever surrounds the object
_BASE = (
    "relative_permittivity",
    "electric_conductivity_s_per_m",
    "relative_permeability",
    "magnetic_conductivity_s_per_m",
)
_POLE = ("relative_permittivity_difference", "relaxation_time_s")


def is_geometry(opened: h5py.File) -> bool:
    return "data" in opened and any(k.replace(", ", "_") == "dx_dy_dz" for k in opened.attrs)


def read_geometry(opened: h5py.File, file: File, request: Request) -> StoredVolume:
    """The materials are those that `labels` names, or else those beside the file."""
    datasets = self_contained_datasets(opened)
    shape = three_axes(datasets["data"].shape)
    require_real(datasets["data"].dtype)
    metres = opened.attrs.get("dx_dy_dz", opened.attrs.get("dx, dy, dz"))
    grid = VoxelGrid.from_spacing(shape, 1e3 * np.asarray(metres))
    numbers = loaded(datasets["data"]).reshape(shape)
    source: File | None
    if request.labels is None:
        source = _materials_beside(file, opened.attrs.get("MaterialDatabase"), request)
    elif _holds_materials(source := Path(request.labels).expanduser()):
        request.take("labels")
    else:
        return StoredVolume(numbers, grid)
    if source is None:
        question = (
            "the materials of this gprMax geometry are not beside it. Set `labels` to the path of "
            "its materials file, in text or JSON, or of your own tissue table."
        )
        return StoredVolume(numbers, grid, question=question)
    keys = None
    if "material_keys" in datasets:
        check_array_count(datasets["material_keys"].size)
        keys = [as_text(key) for key in loaded(datasets["material_keys"])]
    used = [int(label) for label in distinct_labels(numbers) if label != _UNBUILT]
    with naming(source.name):
        text = read_text(source)
        materials = _from_json(text, keys) if text.lstrip()[:1] == "{" else _from_text(text)
        if missing := [number for number in used if not 0 <= number < len(materials)]:
            raise InputError(
                f"it has {len(materials)} materials, counted from 0, but the geometry uses number "
                f"{missing[-1]}. Set `labels` to the materials file that belongs to it."
            )
        table = {float(number): _curve(materials[number]) for number in used}
    return StoredVolume(numbers, grid, table | {_UNBUILT: LIQUID})


def _holds_materials(file: File) -> bool:
    if not file.name.lower().endswith((".txt", ".json", ".in")) or not file.is_file():
        return False
    with file.open("rb") as stream:
        start = stream.read(2**16).replace(b"\0", b"")
    return b"#material:" in start or b'"materials"' in start


def _materials_beside(file: File, database: object, request: Request) -> File | None:
    if database is not None:
        return data_file(file, f"{as_text(database)}.json")
    stem = Path(file.name).stem
    for name in (f"{stem}_materials", stem.replace("geometry", "materials"), stem):
        for suffix in (".txt", ".json"):
            if _holds_materials(candidate := beside(file, name + suffix)):
                return candidate
    siblings: Iterable[File] = cast(File, file.parent).iterdir()
    others = [f for f in siblings if "material" in f.name.lower() and _holds_materials(f)]
    if len(others) != 1:
        return None
    request.notes.append(
        f"The materials are those of {others[0].name}. For others, set `labels` to their file."
    )
    return others[0]


def _from_text(text: str) -> list[Material]:
    materials: list[Material] = []
    models: dict[str, Material] = {}
    for number, line in enumerate(text.splitlines(), 1):
        command, _, rest = line.strip().partition(":")
        words = rest.split()
        try:
            if command == "#material":
                base = dict(zip(_BASE, map(float, words[:4]), strict=True))
                materials.append({"name": words[4], "model": "constant", "base": base})
            elif command.startswith("#add_dispersion_"):
                model = command.removeprefix("#add_dispersion_")
                end = 1 + int(words[0]) * (3 if model == "lorentz" else 2)
                values = list(map(float, words[1:end]))
                poles = [dict(zip(_POLE, values[k:], strict=False)) for k in range(0, end - 1, 2)]
                for name in [words[end], *words[end + 1 :]]:
                    models[name] = {"model": model, "poles": poles}
        except (ValueError, IndexError):
            raise InputError(
                f"line {number} is not a whole {command} command, with its numbers and then a "
                "name. Correct that line."
            ) from None
    return [material | models.get(material["name"], {}) for material in materials]


def _from_json(text: str, keys: Sequence[str] | None) -> list[Material]:
    try:
        database = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"this is not valid JSON: {error}. Correct that line.") from None
    if database.get("schema_version", 1) != 1 or not isinstance(database.get("materials"), dict):
        raise InputError("this is not version 1 of gprMax's material database. Use a tissue table.")
    if keys is None:
        raise InputError(
            "the geometry has no material_keys, which say what material each number is. "
            "Set `labels` to the text file of materials that belongs to it."
        )
    entries = database["materials"]
    if missing := [key for key in keys if key not in entries]:
        raise InputError(
            f"it lacks the material {missing[0][:80]!r}. Set `labels` to the database that "
            "belongs to this geometry."
        )

    def resolved(entry: Material) -> Material:
        alias = entry.get("alias", {})
        own = database.get("database", {}).get("id")
        return (
            entries.get(alias.get("material"), entry)
            if alias.get("database", own) == own
            else entry
        )

    return [{"name": key, **resolved(entries[key])} for key in keys]


def _curve(material: Mapping[str, Any]) -> ColeCole:
    if material.get("builtin") == "free_space":
        return ColeCole.from_parameters((1.0, 0.0))
    base = material.get("base", {})
    permittivity, conductivity, permeability, magnetic_loss = (
        float(base.get(key, default)) for key, default in zip(_BASE, (1, 0, 1, 0), strict=True)
    )
    problem = None
    if "alias" in material:
        problem = "refers to another database"
    elif material.get("model") == "builtin" or math.isinf(conductivity):
        problem = "is a perfect conductor"
    elif material.get("model") not in ("constant", "debye"):
        problem = f"follows the model {str(material.get('model'))[:20]}"
    elif (permeability, magnetic_loss) != (1, 0):
        problem = "is magnetic"
    if problem:
        raise InputError(
            f"the material {material['name'][:80]!r} {problem}, but a phantom has only constant "
            "and Debye dielectrics. Replace it, or set `labels` to your own tissue table."
        )
    poles = [(pole[_POLE[0]], 1e12 * pole[_POLE[1]], 0.0) for pole in material.get("poles", [])]
    if not poles:
        return ColeCole.from_parameters((permittivity, conductivity))
    step, *rest = (number for pole in poles for number in pole)
    return ColeCole.from_parameters((permittivity, step, conductivity, *rest))
