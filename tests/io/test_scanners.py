import re
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_microwave import (
    METAL,
    Box,
    Cylinder,
    InputError,
    Material,
    Scanner,
    Settings,
    Solid,
    Sphere,
    Surface,
    Wire,
    load_phantom,
    place,
)
from napari_microwave.io.toml_files import check_ports, read_scanner, read_solids

PAGE = (Path(__file__).parents[2] / "docs/scanner-file.md").read_text("utf-8")
EXAMPLE, *_, BALL = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
CUBE = Box([[0, 0, 0], [10, 10, 10]]).triangles([[0] * 3, [10] * 3])
PART = '\n[[solid]]\nname = "part"\nmaterial = "metal"\n'


@pytest.fixture
def read(tmp_path):
    def read(text, reader=read_scanner, **options):
        (tmp_path / "s.toml").write_text(text, **{"encoding": "utf-8", **options})
        return reader(tmp_path / "s.toml")

    return read


def write_stl(path, vertices, faces, binary=True):
    meshio.stl.write(path, meshio.Mesh(vertices, [("triangle", faces)]), binary=binary)


def test_the_example_of_the_documentation(read):
    scanner = read(EXAMPLE)
    assert scanner.liquid == Material("liquid", 7, 0.16, 6, 20)
    assert [solid.is_patient for solid in scanner.solids] == [False, False, False, True]
    assert scanner.feeds_mm.tolist() == [[65, 0, -88], [-65, 0, -40]]
    assert_allclose(scanner.directions, [[0, 0, 1], [0, 0.6, 0.8]])
    assert [wire.impedance_ohm for wire in scanner.antennas] == [50, 75]
    (ball,) = read(BALL, read_solids)
    assert (ball.material.permittivity, ball.shape) == (2.1, Sphere([10, 0, -40], 12.5))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_make_no_difference(read, encoding):
    assert read("# at 20 °C\n" + EXAMPLE, encoding=encoding, newline="\r\n") == read(EXAMPLE)


def test_antennas_are_put_in_the_order_of_their_ports(read):
    swapped = re.sub(r"port = (\d)", lambda found: f"port = {3 - int(found[1])}", EXAMPLE)
    assert read(swapped).feeds_mm[:, 0].tolist() == [-65, 65]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "version = 3", "newer format.*Upgrade"),
        ("format_version = 1", "format_version = 3", "newer format.*Upgrade"),
        (EXAMPLE, "# Nothing yet.", "it is empty"),
        ("port = 2", "port 2", r"not TOML.*line \d+"),
        ("[[antenna]]", "[[antennas]]", "Did you mean `antenna`"),
        (EXAMPLE, EXAMPLE.replace("liquid", "oil"), "has no `liquid`"),
        ("liquid = {", "air = {", "material `air`: it is built in"),
        ('material = "liquid"', 'material = "air"', "no solid holds the liquid"),
        ('material = "fat"', 'material = "fatt"', r"solid 4 \(chest\): `fatt`.*mean `fat`"),
        ("conductivity = 0.16", "conductivty = 0.16", "liquid.conductivty`.*mean `conductivity`"),
        ("conductivity = 0.16", "conductivity = -0.16", "conductivity`: -0.16 cannot be"),
        ("permittivity = 7", "permittivity = nan", "permittivity`: nan cannot be used"),
        ("permittivity = 7", "permittivity = true", "permittivity`: True cannot be used"),
        ("relaxation_ps = 20", "relaxation_ps = 2e-11", "`relaxation_ps`.*in ps"),
        (", relaxation_ps = 20", "", "`relaxation_ps` is missing"),
        ("relaxation = 6, ", "", "needs `relaxation`"),
        ("patient = true", 'patient = "false"', "true or false"),
        ("patient = true", "radius_mm = 3", "`radius_mm` does not belong"),
        ("patient = true", "sphere_mm = [0, 0, 0]", "box_mm and sphere_mm"),
        ("[inf, inf, inf]]", "[inf, inf, 0]]", r"\(chest\): it has no thickness"),
        ("[[-inf, -inf, 0], [inf, inf, inf", "[[inf, -inf, 0], [inf, inf, inf", "encloses nothing"),
        ("[0, 0, -90], [0, 0, 0]", "[0, 0, -inf], [0, 0, 0]", "Only a box"),
        ("[0, 0, -90], [0, 0, 0]", "[0, 0, 0], [0, 0, 0]", "coincide"),
        ("[0, 0, -90], [0, 0, 0]", "[0, 0, -0.09], [0, 0, 0]", r"solid 1 \(bath\).*not metres"),
        ("[0, 0, -90], [0, 0, 0]", "[0, -90], [0, 0, 0]", "two points"),
        ("radius_mm = 85", "radius_mm = 0.085", r"solid 1 \(bath\): `radius_mm`.*not metres"),
        ("[0, 0, -1], [0, 0, 1]", "[0, 0, 1], [0, 0, 2]", r"\(lid\): hole 1: it lies outside"),
        ("radius_mm = 70", "radius = 70", r"\(lid\), hole 1, `radius`.*mean `radius_mm`"),
        ("port = 2", "port = 1", "two antennas have port 1"),
        ("port = 2", "port = 3", "no antenna has port 2"),
        ("port = 1", "port = 0", "count from 1"),
        ("port = 2", "", "antenna 2, `port`: it is missing"),
        ("[65, 0, -90], [65, 0, -62]", "[0.065, 0, -0.09], [0.065, 0, -0.062]", "port 1.*metres"),
        ("[65, 0, -90], ", "[65, 0, -90], [65, 0, -90], ", "port 1.*same point twice"),
        ("[65, 0, -90], ", "[65, 0, -95], ", r"port 1.*inside the metal of solid 2 \(floor\)"),
        ("[-65, 9, -28]", "[-65, 9, -28], [-80, 9, 3.03]", r"port 2.*metal of solid 3 \(lid\)"),
        ("[-65, 9, -28]", "[-65, 9, -28], [68, 0, -70], [60, 0, -70]", "ports 1 and 2 touch"),
        ("[65, 0, -88]", "[67, 0, -88]", "port 1: `feed_mm` is 2 mm off its wire"),
        ("[65, 0, -88]", "[65, 0, -90]", "port 1: its gap of 4 mm reaches past an end"),
        ("radius_mm = 0.5", "radius_mm = 0.0005", r"port 1\), `radius_mm`.*metres"),
        ("radius_mm = 0.5", "radius_mm = 50", "port 1.*thicker than long"),
        ("[[-inf, -inf, 0], [inf, inf, inf", "[[-inf, -inf, -50], [inf, inf, inf", "2.*patient"),
        ("impedance_ohm = 75", "impedance_ohm = 0", r"port 2\), `impedance_ohm`: 0 cannot be"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_file_is_refused_by_its_entry(read, old, new, message):
    assert old in EXAMPLE
    with pytest.raises(InputError, match=rf"s\.toml: .*{message}"):
        read(EXAMPLE.replace(old, new, 1))


def test_a_wire_may_pass_through_a_hole(read):
    scanner = read(EXAMPLE.replace("[-65, 9, -28]", "[-65, 9, -28], [-60, 9, 3.03]"))
    assert scanner.antennas[1].points_mm[-1, 2] > 0


def test_ports_are_checked_against_a_scan():
    scanner = read_scanner("sample:bath")
    check_ports(scanner, 24)
    with pytest.raises(InputError, match="the scan has no data for port 24"):
        check_ports(scanner, 23)
    with pytest.raises(InputError, match=r"no \[\[antenna\]\] for ports 25 to 32"):
        check_ports(scanner, 32)


@pytest.mark.parametrize("form", ["binary", "text", "shouting"])
def test_an_stl_file_is_scaled_moved_and_stored_inline(read, tmp_path, form):
    path = tmp_path / "part.stl"
    write_stl(path, CUBE[0] / 1000, CUBE[1], form == "binary")
    if form == "shouting":
        path.write_text(path.read_text().upper() + "\n\n", "utf-16", newline="\r\n")
    text = EXAMPLE + PART + 'stl = "part.stl"\n'
    with pytest.raises(InputError, match=r"\(part\).*0.01 mm across.*stl_unit_mm"):
        read(text)
    scanner = read(text + "stl_unit_mm = 1000\nstl_offset_mm = [0, 0, -50]")
    assert_allclose(scanner.solids[-1].shape.bounds_mm, [[0, 0, -50], [10, 10, -40]], atol=1e-5)
    assert scanner.solids[-1].contains(np.array([[5, 5, -45], [5, 5, -55]])).tolist() == [1, 0]
    assert read(Settings(scanner=scanner).scanner) == scanner
    with pytest.raises(InputError, match="cannot name a file"):
        read_scanner(text)


def test_a_wrong_stl_file_is_refused(read, tmp_path):
    path, text = tmp_path / "part.stl", EXAMPLE + PART + 'stl = "part.stl"\n'
    with pytest.raises(InputError, match=r"\(part\): .*part.stl: there is no such file"):
        read(text)
    write_stl(path, CUBE[0], CUBE[1][1:])
    with pytest.raises(
        InputError, match=r"\(part\): .*part.stl: the surface is not closed: 3 edges"
    ):
        read(text)
    write_stl(path, CUBE[0], np.tile(CUBE[1][:1], (2, 1)))
    with pytest.raises(InputError, match="encloses nothing"):
        read(text)
    for damaged in (path.read_bytes()[:-7], b"", b"not a surface\n" * 20):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"\(part\): .*part.stl: "):
            read(text)


def test_materials_of_one_name_stay_apart_in_the_text(read):
    scanner = read(EXAMPLE)
    name = "".join(map(chr, [*range(256), 0x2028, 0xFEFF, 0x1F4E1]))
    chest = replace(scanner.solids[-1], material=Material("liquid", 3), name=name)
    found = read_scanner(replace(scanner, solids=(scanner.solids[0], chest)))
    assert [solid.material.permittivity for solid in found.solids] == [7, 3]
    assert found.solids[1].name == chest.name


@pytest.mark.parametrize(("name", "ports"), [("bath", 24), ("chamber", 32)])
def test_the_samples_leave_room_round_a_breast(name, ports):
    scanner = read_scanner(f"sample:{name}")
    assert len(scanner.antennas) == ports and read_scanner(scanner) == scanner
    voxels = np.argwhere(load_phantom("sample:breast").tissues)
    sample = 2 * (voxels - [voxels[:, 0].max(), 32, 32])[::7, [1, 2, 0]]
    lattice = np.mgrid[-60:61:3, -60:61:3, -75:1:3].reshape(3, -1).T
    breasts = np.r_[sample, lattice[np.linalg.norm(lattice / [60, 60, 75], axis=1) <= 1]]
    assert min(wire.distances_mm(breasts).min() for wire in scanner.antennas) > 10
    for step in ([10, 0, -0.1], [0, -10, -0.1], [0, 0, -10]):
        found = np.unique(scanner.material_at(breasts + step))
        assert [scanner.materials[index] for index in found] == [scanner.liquid]


def built(*solids, gap_mm=3, liquid=Material("liquid", 10, 0.15)):  # noqa: B008
    """Twelve upright dipoles in a bath, as a script makes them."""
    feeds = [
        [70 * np.cos(a), 70 * np.sin(a), -20 - 40 * (n % 2)]
        for n, a in enumerate(np.arange(12) / 2)
    ]
    wires = [
        Wire(port, np.add(feed, [[0, 0, -12], [0, 0, 12]]), 0.5, feed, gap_mm)
        for port, feed in zip(np.arange(12) + 1, feeds, strict=True)
    ]
    bath = Solid(liquid, Cylinder([[0, 0, -120], [0, 0, 40]], np.float32(90)))
    return Scanner(liquid, [bath, *solids], wires)


def test_a_scanner_built_in_python_serves_as_its_file_does(tmp_path):
    settings = Settings.from_preset("scanner", scanner=built())
    assert Settings.from_toml(settings.to_toml()) == settings
    (tmp_path / "s.toml").write_text(settings.scanner, "utf-8")
    phantom = load_phantom("sample:breast")
    direct, filed = (
        place(phantom, settings.changed(scanner=s)) for s in (built(), tmp_path / "s.toml")
    )
    assert direct.scene.scanner == filed.scene.scanner
    assert direct.scene.scanner.antennas == tuple(built().antennas)
    assert np.array_equal(direct.permittivity, filed.permittivity)


@pytest.mark.parametrize(
    ("scanner", "message"),
    [
        (built(gap_mm=30), "port 1: its gap of 30 mm"),
        (built(liquid=Material("oil", 0.5)), "liquid.permittivity`: 0.5 cannot be used"),
        (built(liquid=Material("oil", 5, 0, 3, 20, 0.1)), "liquid.alpha`: there is no such"),
        (built(Solid(METAL, Surface(CUBE[0][CUBE[1][3:]]))), "solid 2: .*not closed"),
    ],
)
def test_a_scanner_built_in_python_is_checked_as_its_file_is(scanner, message):
    with pytest.raises(InputError, match=f"the scanner: .*{message}"):
        read_scanner(scanner)


def test_an_unknown_sample_lists_the_known_ones():
    with pytest.raises(InputError, match="sample:bath or sample:chamber"):
        read_scanner("sample:breast")
