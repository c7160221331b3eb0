"""From a `Scanner` to the text of its file."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from napari_microwave.io.scanners.entries import FORMAT_VERSION
from napari_microwave.model.materials import AIR, METAL, Material
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.model.shapes import Box, Cylinder, Shape, Sphere


def scanner_text(scanner: Scanner) -> str:
    """TOML that names no other file, and reads back to the same numbers."""
    names = {AIR: "air", METAL: "metal", scanner.liquid: "liquid"}
    for material in scanner.materials:
        name = "metal" if material.is_metal else material.name
        while not material.is_metal and name.lower() in map(str.lower, names.values()):
            name += "'"
        names.setdefault(material, name)
    lines = [f"format_version = {FORMAT_VERSION}", "", "[materials]"]
    for material, name in names.items():
        if name not in ("air", "metal"):
            numbers = {k: v for k, v in asdict(material).items() if v and k != "name"}
            lines.append(f"{_toml(name)} = {_toml(numbers)}")
    for solid in scanner.solids:
        table = {"name": solid.name, "material": names[solid.material], **_keys(solid.shape)}
        table |= {"holes": [_keys(hole) for hole in solid.holes], "patient": solid.is_patient}
        lines += ["", "[[solid]]", *_pairs(table)]
    for wire in scanner.antennas:
        table = asdict(wire)
        table = {"port": table.pop("port"), "wire_mm": table.pop("points_mm"), **table}
        lines += ["", "[[antenna]]", *_pairs(table)]
    for position in scanner.positions:
        lines += ["", "[[position]]", *_pairs(asdict(position))]
    return "\n".join([*lines, ""])


def solids_text(solids: tuple[Solid, ...]) -> str:
    return scanner_text(Scanner(Material("liquid"), solids, ()))


def _keys(shape: Shape) -> dict[str, Any]:
    if isinstance(shape, Box):
        return {"box_mm": shape.corners_mm}
    if isinstance(shape, Cylinder):
        return {"cylinder_mm": shape.ends_mm, "radius_mm": shape.radius_mm}
    if isinstance(shape, Sphere):
        return {"sphere_mm": shape.centre_mm, "radius_mm": shape.radius_mm}
    return {"triangles_mm": shape.triangles_mm}


def _pairs(table: dict[str, Any]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in table.items()]


def _toml(value: Any) -> str:
    """On one line: tomli-w would give each coordinate a line of its own."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str | bool):
        # TOML forbids a bare DEL, and a bare no-break space is read as a space.
        return json.dumps(value, ensure_ascii=False).translate({0x7F: r"\u007f", 0xA0: r"\u00a0"})
    return repr(np.asarray(value).tolist())
