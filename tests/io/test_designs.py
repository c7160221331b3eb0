"""Version 2 of a scanner's file: designs, their sheets and boards, and their places."""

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
    Design,
    InputError,
    Material,
    Placement,
    Scanner,
    Solid,
    Surface,
    load_measurements,
    load_result,
    save_measurements,
)
from napari_microwave.cache import digest
from napari_microwave.io.results import save_result
from napari_microwave.io.toml_files import read_scanner, read_solids
from napari_microwave.settings.scanner import scanner_text

FIXTURES = Path(__file__).parent / "fixtures"
TEXT = (FIXTURES / "scanner-2.toml").read_text("utf-8")
PAGE = (Path(__file__).parents[2] / "docs/scanner-file.md").read_text("utf-8")
RIGHT = "polygon_mm = [[1, 0, 0], [15, -5, 0], [15, 5, 0]]"
GERBER = "%FSLAX23Y23*%\n%MOMM*%\n%ADD10C,2*%\n%ADD11R,4X2*%\n{}\nM02*\n"


def test_a_ring_repeats_its_first_antenna_round_the_axis():
    scanner = read_scanner(TEXT)
    assert [antenna.port for antenna in scanner.antennas] == [1, 2, 3, 4, 5, 6]
    assert scanner.feeds_mm[:4, :2].tolist() == [[70, 0], [0, 70], [-70, 0], [0, -70]]
    assert_allclose(scanner.antennas[1].axes, [[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
    assert_allclose(scanner.directions[4], [0.6, 0.8, 0])
    assert [antenna.impedance_ohm for antenna in scanner.antennas] == 5 * [75] + [50]
    arc = read_scanner(TEXT.replace("count = 4", "count = 4\nstep_deg = -30"))
    assert_allclose(arc.feeds_mm[3], [0, -70, -30])


def test_a_polygon_keeps_its_notch_and_a_board_its_loss_tangent():
    (design,) = read_scanner(TEXT).designs
    points = np.array([[-10, 0, 0], [-13, 0, 0], [-13, 3.5, 0], [-10, 0, 0.1]])
    assert design.drawn.is_metal_at(points).tolist() == [True, False, True, False]
    assert_allclose(design.solids[0].material.permittivity_at(1.5e9), 4.4 * (1 - 0.02j))


def test_designs_are_stored_and_read_back(tmp_path):
    scanner, data = read_scanner(TEXT), load_measurements(FIXTURES / "measurements-1.h5")
    assert read_scanner(scanner) == scanner
    scene = replace(data.scene, scanner=scanner)
    save_measurements(tmp_path / "s.h5", replace(data, scene=scene))
    found = load_measurements(tmp_path / "s.h5").scene
    assert found.scanner == scanner and digest(found) == digest(scene)
    result = load_result(FIXTURES / "result-3.h5")
    final = replace(result.final, scene=replace(result.final.scene, scanner=scanner))
    save_result(tmp_path / "r.h5", replace(result, iterates=(final,)))
    assert load_result(tmp_path / "r.h5").final.scene.scanner == scanner
    assert scanner_text(read_scanner("sample:bath")).startswith("format_version = 1")


def test_two_designs_of_one_name_from_python_stay_apart():
    def dipole(length):
        arms = [Solid(METAL, Box([[x, -1, 0], [x + length, 1, 0]])) for x in (-1 - length, 1)]
        return Design(arms, [[-1, 0, 0], [1, 0, 0]])

    placed = [Placement(n, dipole(10 * n), [0, 9 * n, 0], [0, 0, 1], [1, 0, 0]) for n in (1, 2)]
    found = read_scanner(Scanner(Material("liquid"), [], placed))
    assert [a.design.solids for a in found.antennas] == [a.design.solids for a in placed]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('design = "bow"', 'design = "bov"', r"ring 1: there is no \[design.bov\].*mean `bow`"),
        ('5\ndesign = "bow"', "5", "port 5: `design` is missing"),
        ("origin_mm = [0, 0, -70]", "", "port 5: `origin_mm` is missing"),
        ("port = 5", "port = 5\ngap_mm = 2", "port 5: `gap_mm` does not belong with `design`"),
        ("gap_mm = 4", "", "port 6: `gap_mm` is missing"),
        ("[-0.8, 0.6, 0]", "[0.8, 0.6, 0]", "port 5: .*not at right angles"),
        ("[-0.8, 0.6, 0]", "[0, 0, 0]", "port 5: .*not at right angles"),
        ("count = 4", "count = 5", "two antennas have port 5"),
        ("count = 4", "count = 512", "514 antennas, and the limit is 512"),
        ("count = 4", "count = 4\nstep_deg = 5", "ports 1 and 2 touch"),
        ("count = 4", "count = 4\nstep_deg = 360", "ports 1 and 2 touch"),
        ("[0, 0, -70]", "[47, 46, -70]", "ports 5 and 6 touch"),
        ("[0, 0, -70]", "[0, 0, -99]", r"port 5: it is inside the metal of solid 2 \(floor\)"),
        ("[70, 0, -30]", "[70, 0, -10]", r"port 1: it is inside the patient, in solid 3"),
        ("[[-1, 0, 0], [1, 0, 0]]", "[[-1, 0, 0], [0.8, 0, 0]]", "`bow`: the end.*not on metal"),
        ("[[-1, 0, 0], [1, 0, 0]]", "[[3, 0, 0], [6, 0, 0]]", "`bow`: .*shorts it"),
        ("[[-1, 0, 0], [1, 0, 0]]", "[[1, 0, 0], [1, 0, 0]]", "`bow`: `port_mm` is 0 mm long"),
        ("[-11, 0, 0]", "[-11, 0, 1]", r"`bow`: solid 2 \(left\): .*off flat"),
        ("[15, -5, 0], [15, 5, 0]", "[15, -5, 0], [9, 5, 0], [15, 4, 0]", "right.*crosses itself"),
        ("[15, -5, 0], [15, 5, 0]", "[5, 0, 0], [15, 0, 0]", "right.*encloses nothing"),
        ("[15, -5, 0], [15, 5, 0]", "[15, 0, 0]", "right.*three or more"),
        ('"metal"\npolygon', '"fr4"\npolygon', "left.*only metal may be a sheet"),
        ("[16, 6, 0]", "[inf, 6, 0]", r"`bow`: solid 1 \(board\): .*Replace `inf`"),
        ('"board"', '"board"\npatient = true', r"\(board\): .*Remove `patient`"),
        (
            TEXT,
            re.sub('"metal"\npolygon.*', '"air"\nsphere_mm=[0,0,0]\nradius_mm=1', TEXT),
            "no metal",
        ),
        (", loss_tangent_ghz = 1.5", "", "`fr4`: `loss_tangent_ghz` is missing"),
        ("4.4,", "4.4, conductivity = 0.01,", "`fr4`: `loss_tangent` is the whole loss"),
        (RIGHT, 'gerber = "a.gtl"\ngerber_z_mm = [1, 1]', "`gerber_z_mm`.*two heights"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_design_is_refused_by_its_entry(old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=message):
        read_scanner(TEXT.replace(old, new, 1))


def test_a_design_may_pierce_metal():
    pierced = read_scanner(TEXT.replace("[70, 0, -30]", "[70, 0, -80]"))
    assert pierced.stands_on_metal[:5, 0].tolist() == 4 * [True] + [False]


def test_the_ring_of_the_documentation_fits_a_bath():
    (ring,) = re.findall(r"```toml\n(\[design\.bow\].*?)```", PAGE, re.DOTALL)
    assert len(read_scanner(TEXT.split("[design.bow]")[0] + ring).placements) == 12


def test_the_probe_of_the_documentation_passes_through_its_ground_plane():
    (patch,) = re.findall(r"```toml\n(\[design\.patch\].*?)```", PAGE, re.DOTALL)
    scanner = read_scanner(TEXT.replace('5\ndesign = "bow"', '5\ndesign = "patch"') + patch)
    points = np.array([[4, 0, 0.8], [4, 0, 0], [5, 0, 0], [7, 0, 0]])
    assert scanner.designs[1].drawn.is_metal_at(points).tolist() == [True, True, False, True]
    edges = scanner.designs[1].edges_mm.reshape(-1, 3)
    rim = edges[np.isclose(np.hypot(edges[:, 0] - 4, edges[:, 1]), 2)]
    assert len(rim) and scanner.designs[1].drawn.is_metal_at(rim).all()


def test_a_polygon_cuts_a_hole_in_a_tilted_sheet():
    square = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]) @ [[2, 2, 1], [1, -2, 2]] / 3
    outer, inner = ((size * square).round(2).tolist() for size in (10, 4))
    (sheet,) = read_solids(
        f'[[solid]]\nmaterial = "metal"\npolygon_mm = {outer}\nholes = [{{polygon_mm = {inner}}}]'
    )
    starts, normal = np.outer([0, 3, 7], square[0]), np.array([2, -1, -2])
    free = Scanner(Material("liquid"), [sheet], []).free_shares(starts - normal, starts + normal)
    assert_allclose(free, [1, 1, 0.5], atol=0.01)


@pytest.mark.parametrize("has_both_sides", [False, True])
def test_an_open_surface_of_a_design_is_a_sheet(tmp_path, has_both_sides):
    # A strip, with a fin that stands on its middle.
    points = [[x, y, z] for x, z in [(1, 0), (8, 0), (15, 0), (8, 6)] for y in (-3.0, 3.0)]
    faces = np.array([[0, 1, 2], [1, 3, 2], [2, 3, 4], [3, 5, 4], [2, 3, 6], [3, 7, 6]])
    faces = np.r_[faces, faces[:, ::-1]] if has_both_sides else faces
    meshio.stl.write(tmp_path / "arm.stl", meshio.Mesh(points, [("triangle", faces)]), binary=True)
    (tmp_path / "s.toml").write_text(TEXT.replace(RIGHT, 'stl = "arm.stl"'))
    scanner = read_scanner(tmp_path / "s.toml")
    starts = np.array([[4, 0, 3], [4, 0, 3], [4, 4, 3]])
    free = scanner.designs[0].drawn.free_shares(starts, starts + [[8, 0, 0], [0, 0, -4], [8, 0, 0]])
    assert_allclose(free, [0.5, 0.75, 1], atol=0.003)
    assert read_scanner(scanner) == scanner


def layer(folder, text, z_mm=1.5, material="metal") -> Surface:
    (folder / "layer.gbr").write_text(text)
    keys = f'material = "{material}"\ngerber = "layer.gbr"\ngerber_z_mm = {z_mm}'
    (folder / "s.toml").write_text(f"[[solid]]\n{keys}")
    solids = read_solids(folder / "s.toml")
    assert read_solids(solids) == solids
    return solids[0].shape


def area(shape):
    return np.linalg.det(shape.triangles_mm).sum() / 6 / np.ptp(shape.bounds_mm[:, 2])


SQUARE = "X0Y0D02*X10000D01*Y10000D01*X0D01*Y0D01*"
ROUND = "X7000Y5000D02*G75*G03*X7000Y5000I-2000J0D01*G01*"


@pytest.mark.parametrize(
    ("commands", "expected"),
    [
        ("D10*X0Y0D02*X10000D01*", 20 + np.pi),
        ("D11*X0Y0D03*X2000D03*", 12),
        (f"G36*{SQUARE}G37*%LPC*%D10*X5000Y5000D03*", 100 - np.pi),
        (f"G36*{ROUND}G37*", 4 * np.pi),
        (f"D10*{ROUND}", 8 * np.pi),
        ("D10*X5000Y0D02*G75*G02*X0Y5000I-5000J0D01*", 16 * np.pi),
    ],
)
def test_gerber_copper_covers_the_area_that_is_drawn(tmp_path, commands, expected):
    copper = layer(tmp_path, GERBER.format(commands))
    assert area(copper) == pytest.approx(expected, rel=0.01)
    assert copper.bounds_mm[:, 2].mean() == pytest.approx(1.5)


def test_a_gerber_macro_turns_anticlockwise(tmp_path):
    bar = layer(tmp_path, GERBER.format("%AMBAR*21,1,10,1,0,0,30*%\n%ADD12BAR*%\nD12*X0Y0D03*"))
    assert bar.contains(np.array([[3.5, 2, 1.5], [3.5, -2, 1.5]])).tolist() == [True, False]


def test_a_gerber_outline_is_filled_up_to_the_middle_of_its_lines(tmp_path):
    board = layer(tmp_path, GERBER.format(f"D10*{SQUARE}{ROUND}"), [0, -1.6], "air")
    assert_allclose(board.bounds_mm, [[0, 0, -1.6], [10, 10, 0]], atol=0.01)
    assert area(board) == pytest.approx(100 - 4 * np.pi, rel=0.01)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (GERBER.format("D10*X0Y0D02*X9000D01*Y9000D01*"), ([0, 1], "air"), "Close the board's"),
        (GERBER.format(f"D10*{SQUARE}"), (0, "air"), "only metal may be a sheet"),
        (GERBER.format(f"D11*{SQUARE}"), (), "aperture that is not round"),
        (GERBER.format("%SRX2Y1I9J0*%D10*X0Y0D03*%SR*%"), (), "command SR"),
        (GERBER.format(""), (), "no copper"),
        (GERBER.format(f"D10*{SQUARE}")[:-9], (), "its end is missing"),
    ],
    ids=range(6),
)
def test_a_wrong_gerber_file_is_refused(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=f"solid 1: .*{message}"):
        layer(tmp_path, text, *keys)


def test_a_published_board_has_its_stated_size(tmp_path, real_data):
    (outline,) = (real_data / "antennas/vivaldi-gerber").glob("*.gko")
    board = layer(tmp_path, outline.read_text(), [0, 1.524], "air")
    assert_allclose(np.ptp(board.bounds_mm, axis=0), [90, 80, 1.524], atol=0.01)
    copper = layer(tmp_path, outline.with_suffix(".gbl").read_text())
    assert copper.contains(np.array([[40, 0, 1.5], [0, 30, 1.5]])).tolist() == [False, True]
