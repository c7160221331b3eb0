"""The shape of a solid or a hole, from its entry or from the STL file that this names."""

import tempfile
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming, unicode_encoding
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
_WELD_MM = 1e-4  # corners of triangles that round to the same multiple of this are one


def read_shape(entry: Entry, folder: Path | None, *other_keys: str) -> Shape:
    entry.allow(*_KEYS, "radius_mm", *_KEYS["stl"], *other_keys)
    given = [key for key in _KEYS if key in entry]
    if len(given) != 1:
        raise entry.error(
            f"it has {' and '.join(given) or 'no shape'}. Give one of {', '.join(_KEYS)}."
        )
    key = given[0]
    entry.allow(key, *_KEYS[key], *other_keys)
    shape = _shape(entry, key, folder)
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
    return shape


def _shape(entry: Entry, key: str, folder: Path | None) -> Shape:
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
        # Only metal comes as a foil.
        if length < 0.5 and entry.table.get("material", "metal") != "metal":
            raise entry.error(f"`cylinder_mm` is {length:.3g} mm long. Give mm, not metres.")
        return Cylinder(ends, entry.length("radius_mm", 0.2))
    triangles = _stl(entry, folder) if key == "stl" else entry.points(key, -1, 3)
    return _closed(entry, triangles)


def _stl(entry: Entry, folder: Path | None) -> np.ndarray:
    """(triangle, corner, axis) in mm."""
    import meshio  # slow to import, and most scanners need none

    name = entry.value("stl", str, "the name of a file, in quotes")
    if folder is None:
        raise entry.error("a stored scanner cannot name a file. Give `triangles_mm`.")
    path = folder / Path(name.replace("\\", "/")).expanduser()
    with naming(f"{entry.label}: {path}"), tempfile.TemporaryDirectory() as scratch:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is over {MAX_BYTES // 2**20} MiB. Export fewer triangles.")
        data = path.read_bytes()
        if len(data) != 84 + 50 * int.from_bytes(data[80:84], "little"):
            # It is text, of which meshio reads only lower-case UTF-8 with no blank line.
            lines = data.decode(unicode_encoding(data), "replace").lower().splitlines()
            path = Path(scratch) / "plain.stl"
            path.write_text("\n".join(filter(str.strip, lines)), "utf-8")
        with np.errstate(over="ignore"):  # meshio first takes text for a count of triangles
            mesh = meshio.stl.read(path)
        if not mesh.cells or not np.isfinite(mesh.points).all():
            raise InputError("it holds no triangles, or some that are not finite. Export it again.")
    unit = entry.number("stl_unit_mm", 1e-6, 1e6, "the mm in one unit of the file", 1.0)
    offset = entry.points("stl_offset_mm") if "stl_offset_mm" in entry else 0.0
    return mesh.points.astype(float)[mesh.cells[0].data] * unit + offset


def _closed(entry: Entry, triangles_mm: np.ndarray) -> Surface:
    corners = triangles_mm.reshape(-1, 3)
    weld = _WELD_MM * min(1.0, np.ptp(corners, axis=0).max() / 10 or 1.0)  # one in metres too
    _, first, index = np.unique(np.rint(corners / weld), True, True, axis=0)
    vertices, faces = corners[first], index.reshape(-1, 3)
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=-1).reshape(-1, 2))
    edges, counts = np.unique(edges, return_counts=True, axis=0)
    surface = f"the surface in {entry.table.get('stl', '`triangles_mm`')}"
    if len(loose := edges[counts % 2 == 1]):
        near = vertices[loose[0]].mean(axis=0).round(1).tolist()
        raise entry.error(
            f"{surface} is not closed: {len(loose)} edges are open, one at {near} mm. "
            "Export it as a watertight solid."
        )
    if not len(faces) or len(np.unique(np.sort(faces), axis=0)) <= len(faces) / 2:
        raise entry.error(f"{surface} encloses nothing. Export one solid, with each face once.")
    return Surface(vertices[faces])
