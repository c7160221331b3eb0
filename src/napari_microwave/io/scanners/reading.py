"""From a scanner's file to a `Scanner`."""

import tomllib
from collections import Counter
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.downloads import PACKAGED, PREFIX
from napari_microwave.io.files import mistaken_kind, naming, read_text
from napari_microwave.io.scanners.checks import check_scanner, check_solids
from napari_microwave.io.scanners.entries import FORMAT_VERSION, LARGEST_MM, Entry, choices
from napari_microwave.io.scanners.shapes import MAX_BYTES, read_shape
from napari_microwave.model.materials import AIR, METAL, Material
from napari_microwave.model.scanner import Position, Scanner, Solid, Wire
from napari_microwave.schema import readable_version

SCANNER_SAMPLES = {
    "bath": "24 monopoles in a plastic bath",
    "chamber": "32 dipoles in a metal chamber",
}
# In S/m. From here on a surface has under 5 Ω up to 3 GHz, and no grid resolves the field inside.
_GOOD_CONDUCTOR = 1e3


def is_scanner_path(source: str) -> bool:
    """Judged by the name alone."""
    return source.lower().endswith(".toml") or source in (PREFIX + name for name in SCANNER_SAMPLES)


def read_scanner(source: str | Path | Scanner) -> Scanner:
    """From a TOML file, `sample:bath` or `sample:chamber`."""
    if isinstance(source, Scanner):
        check_scanner(source)
        return source
    with naming(source):
        path = _path(source)
        scanner = scanner_from_text(read_text(path, MAX_BYTES), path.parent)
        check_scanner(scanner)
        return scanner


def read_solids(source: str | Path) -> tuple[Solid, ...]:
    """The solids of a file in the same format, which needs neither a liquid nor antennas."""
    with naming(source):
        path = _path(source)
        check_solids(solids := solids_from_text(read_text(path, MAX_BYTES), path.parent))
        return solids


def solids_from_text(text: str, folder: Path | None = None) -> tuple[Solid, ...]:
    root = _root(text)
    if not (solids := _solids(root, _materials(root), folder)):
        raise InputError("it has no solids. Add a [[solid]] for each.")
    return solids


def scanner_from_text(text: str, folder: Path | None = None) -> Scanner:
    """Checks each entry, and leaves how they fit together to `check_scanner`.

    The names of STL files count from `folder`. Without one, the text must be self-contained.
    """
    root = _root(text)
    materials = _materials(root)
    if "liquid" not in materials:
        raise InputError(
            "[materials] has no `liquid`. Give that name to what the object displaces; for air, "
            "write liquid = { permittivity = 1 }."
        )
    solids = _solids(root, materials, folder)
    return Scanner(materials["liquid"], solids, _antennas(root), _positions(root))


def _path(source: str | Path) -> Path:
    if kind := mistaken_kind(source):
        raise InputError(kind)
    if not str(source).startswith(PREFIX):
        return Path(source).expanduser()
    if (name := str(source).removeprefix(PREFIX)) not in SCANNER_SAMPLES:
        names = " or ".join(PREFIX + known for known in SCANNER_SAMPLES)
        raise InputError(f"there is no such scanner. Use {names}.")
    return PACKAGED / f"{name}.toml"


def _root(text: str) -> Entry:
    try:
        root = Entry(tomllib.loads(text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")), "")
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"it is not TOML: {error}. Correct that line.") from None
    if not root.table:
        raise InputError("it is empty. docs/scanner-file.md gives an example.")
    for key in ("format_version", "version"):
        readable_version(root.table.get(key, FORMAT_VERSION), FORMAT_VERSION)
    root.allow("format_version", "version", "materials", "solid", "antenna", "position")
    return root


def _materials(root: Entry) -> dict[str, Material]:
    found = {"air": AIR, "metal": METAL}
    for name, table in root.value("materials", dict, "one table, headed [materials]", {}).items():
        entry = Entry(table, f"material `{name}`")
        if name.lower() in ("air", "metal"):
            raise entry.error("it is built in. Remove it, or give it another name.")
        entry.allow("permittivity", "conductivity", "relaxation", "relaxation_ps")
        strength = entry.number("relaxation", 0, 1e4, "which is Δε", 0.0)
        if "relaxation" not in entry and entry.table.get("relaxation_ps"):
            raise entry.error("`relaxation_ps` needs `relaxation`, which is Δε. Add it.")
        found[name] = Material(
            name,
            entry.number("permittivity", 1, 1e4, "relative to vacuum"),
            entry.number("conductivity", 0, 1e8, "in S/m", 0.0),
            strength,
            entry.number("relaxation_ps", 0.01, 1e6, "in ps")
            if strength
            else entry.number("relaxation_ps", 0, 1e6, "in ps", 0.0),
        )
        if found[name].conductivity >= _GOOD_CONDUCTOR and name != "liquid":
            found[name] = METAL
    return found


def _solids(root: Entry, materials: dict[str, Material], folder: Path | None) -> tuple[Solid, ...]:
    solids = []
    for number, table in enumerate(root.value("solid", list, "each under [[solid]]", []), 1):
        entry = Entry(table, f"solid {number}")
        if name := entry.value("name", str, "a name in quotes", ""):
            entry.label += f" ({name})"
        if (material := entry.value("material", str, "its name in quotes")) not in materials:
            raise entry.error(f"`{material}` is not in [materials]. {choices(material, materials)}")
        is_metal, holes = materials[material].is_metal, []
        shape = read_shape(entry, folder, is_metal, "name", "material", "holes", "patient")
        for count, cut in enumerate(entry.value("holes", list, "a list: [{ ... }]", []), 1):
            hole = Entry(cut, f"{entry.label}, hole {count}")
            holes.append(read_shape(hole, folder, True, "name"))
            lower, upper = holes[-1].bounds_mm
            if (lower > shape.bounds_mm[1]).any() or (upper < shape.bounds_mm[0]).any():
                raise hole.error("it lies outside its solid. Move it, or remove it.")
        is_patient = entry.value("patient", bool, "true or false, without quotes", False)
        solids.append(Solid(materials[material], shape, tuple(holes), is_patient, name))
        if solids[-1].is_sheet and not is_metal:
            raise entry.error("it has no thickness, which only metal may lack. Give it some.")
    return tuple(solids)


def _antennas(root: Entry) -> tuple[Wire, ...]:
    tables = root.value("antenna", list, "each under [[antenna]]", [])
    if not tables:
        raise InputError("it has no antennas. Add an [[antenna]] for each port.")
    wires = [_wire(Entry(table, f"antenna {n}")) for n, table in enumerate(tables, 1)]
    ports = Counter(wire.port for wire in wires)
    if missing := [port for port in range(1, len(wires) + 1) if port not in ports]:
        wrong, count = ports.most_common(1)[0]
        cause = f"{count} antennas have port {wrong}" if count > 1 else f"one has port {max(ports)}"
        raise InputError(
            f"no antenna has port {missing[0]}, but {cause}. Number the ports from 1, each once."
        )
    return tuple(sorted(wires, key=lambda wire: wire.port))


def _positions(root: Entry) -> tuple[Position, ...]:
    positions: dict[str, Position] = {}
    for number, table in enumerate(root.value("position", list, "each under [[position]]", []), 1):
        entry = Entry(table, f"position {number}")
        entry.allow("file", "raised_mm", "turned_deg", "turntable_deg")
        file = entry.value("file", str, "the name of its scan's file or subfolder, in quotes")
        if not file.strip() or file.lower() in positions:
            raise entry.error(f"`file` is {file!r}. Give each position a name of its own.")
        positions[file.lower()] = Position(
            file,
            entry.number("raised_mm", -LARGEST_MM, LARGEST_MM, "in mm", 0.0),
            *(
                entry.number(key, -720, 720, "in degrees", 0.0)
                for key in ("turned_deg", "turntable_deg")
            ),
        )
    return tuple(positions.values())


def _wire(entry: Entry) -> Wire:
    if type(entry.table.get("port")) is int:
        entry.label = f"the antenna of port {entry.table['port']}"
    entry.allow("name", "port", "wire_mm", "radius_mm", "feed_mm", "gap_mm", "impedance_ohm")
    if (port := entry.value("port", int, "a whole number, from 1")) < 1:
        raise entry.error("ports count from 1, as in a Touchstone file. Renumber them.")
    points = entry.points("wire_mm", -1)
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if not lengths.all():
        raise entry.error("`wire_mm` has the same point twice in a row. Correct or remove one.")
    if lengths.sum() < 1:
        raise entry.error(f"`wire_mm` is {lengths.sum():.3g} mm long. Give mm, not metres.")
    return Wire(
        port,
        points,
        entry.length("radius_mm", 0.01),
        entry.points("feed_mm"),
        entry.length("gap_mm", 0.05),
        entry.number("impedance_ohm", 1e-3, 1e6, "in ohms", 50.0),
    )
