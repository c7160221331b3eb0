"""The shape of a solid or a hole, from its entry or from the STL file that this names."""

from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.scanners.entries import LARGEST_MM, Entry
from napari_microwave.model.shapes import Box, Cylinder, Shape, Sphere, Surface

MAX_BYTES = 2**27
# The key that gives each shape, and those that go with it.
_KEYS = {
    "box_mm": (),
    "cylinder_mm": ("radius_mm",),
    "sphere_mm": ("radius_mm",),
    "stl": ("stl_unit_mm", "stl_offset_mm"),
    "triangles_mm": (),
}


def read_shape(entry: Entry, folder: Path | None, may_be_thin: bool, *other_keys: str) -> Shape:
    """Metal and holes `may_be_thin`. In any other solid, that betrays a length in metres."""
    entry.allow(*_KEYS, "radius_mm", *_KEYS["stl"], *other_keys)
    given = [key for key in _KEYS if key in entry]
    if len(given) != 1:
        raise entry.error(
            f"it has {' and '.join(given) or 'no shape'}. Give one of {', '.join(_KEYS)}."
        )
    key = given[0]
    entry.allow(key, *_KEYS[key], *other_keys)
    shape = _shape(entry, key, folder, may_be_thin)
    lower, upper = shape.bounds_mm
    if ((lower == upper) & np.isinf(lower)).any() or (lower == upper).sum() > 1:
        raise entry.error(f"`{key}` encloses nothing. Give two opposite corners.")
    if (
        not 1
        <= (across := (upper - lower).max())
        <= (np.inf if key == "box_mm" else 4 * LARGEST_MM)
    ):
        remedy = "Set `stl_unit_mm`: 1000 for metres." if key == "stl" else "Give mm, not metres."
        raise entry.error(f"`{key}` is {across:.3g} mm across. {remedy}")
    if key == "stl" and np.abs(shape.bounds_mm).max() > LARGEST_MM:
        raise entry.error(f"`stl` reaches over {LARGEST_MM:g} mm out. Set `stl_offset_mm`.")
    return shape


def _shape(entry: Entry, key: str, folder: Path | None, may_be_thin: bool) -> Shape:
    if key == "box_mm":
        return Box(np.sort(entry.points(key, 2, may_be_infinite=True), axis=0))
    if key == "sphere_mm":
        return Sphere(entry.points(key), entry.length("radius_mm", 0.5))
    if key == "cylinder_mm":
        ends = entry.points(key, 2)
        if (length := np.linalg.norm(ends[1] - ends[0])) < 1e-3:
            raise entry.error(
                "the ends of `cylinder_mm` coincide. Move them apart, along its axis."
            )
        if length < 0.5 and not may_be_thin:
            raise entry.error(f"`cylinder_mm` is {length:.3g} mm long. Give mm, not metres.")
        return Cylinder(ends, entry.length("radius_mm", 0.01 if may_be_thin else 0.2))
    if folder is None and key == "triangles_mm":  # a stored scanner, which was repaired when read
        return Surface(entry.points(key, -1, 3))
    from napari_microwave.io.surfaces import closed_surface  # most scanners need no mesh library

    triangles = _stl(entry, folder) if key == "stl" else entry.points(key, -1, 3)
    try:
        return Surface(closed_surface(triangles))
    except InputError as error:
        name = entry.table.get("stl", "`triangles_mm`")
        raise entry.error(f"the surface in {name} {error}") from None


def _stl(entry: Entry, folder: Path | None) -> np.ndarray:
    """(triangle, corner, axis) in mm."""
    from napari_microwave.io.surfaces import read_stl

    name = entry.value("stl", str, "the name of a file, in quotes")
    if folder is None:
        raise entry.error("a stored scanner cannot name a file. Give `triangles_mm`.")
    path = folder / Path(name.replace("\\", "/")).expanduser()
    with naming(f"{entry.label}: {path}"):
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is over {MAX_BYTES // 2**20} MiB. Export fewer triangles.")
        triangles = read_stl(path)
    unit = entry.number("stl_unit_mm", 1e-6, 1e6, "the mm in one unit of the file", 1.0)
    offset = entry.points("stl_offset_mm") if "stl_offset_mm" in entry else 0.0
    return triangles * unit + offset
