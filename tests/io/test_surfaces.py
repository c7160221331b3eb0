"""STL files as CAD programs export them. The truth is arithmetic on boxes and cylinders."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from napari_microwave import InputError
from napari_microwave.io.toml_files import read_solids
from napari_microwave.settings.scanner import solids_text

TURN = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()


def hull(points):
    """Triangles that face outwards."""
    found = ConvexHull(points)
    triangles = np.asarray(points, float)[found.simplices]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    outwards = np.einsum("ij,ij->i", normals, found.equations[:, :3]) > 0
    return np.where(outwards[:, None, None], triangles, triangles[:, ::-1])


def box(lower, upper):
    return hull(np.array([lower, upper])[np.indices((2, 2, 2)).reshape(3, -1).T, [0, 1, 2]])


def in_box(points, lower, upper):
    return ((points > lower) & (points < upper)).all(axis=1)


def prism(sides, phase=0.0):
    angles = 2 * np.pi * (np.arange(sides) + phase) / sides
    return hull([[40 * np.cos(a), 40 * np.sin(a), z] for a in angles for z in (0, 50)])


def quartered(triangles):
    a, b, c = triangles.transpose(1, 0, 2)
    ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
    parts = np.array([[a, ab, ca], [ab, b, bc], [ca, bc, c], [ab, bc, ca]])
    return parts.transpose(2, 0, 1, 3).reshape(-1, 3, 3)


def binary(triangles):
    facets = np.zeros(len(triangles), [("n", "<f4", 3), ("v", "<f4", (3, 3)), ("c", "<u2")])
    facets["v"] = triangles
    return b"solid part".ljust(80) + len(facets).to_bytes(4, "little") + facets.tobytes()


def text(triangles, name="vertex of part 1"):
    loops = ("".join(f"vertex {x:e} {y:e} {z:e}\n" for x, y, z in each) for each in triangles)
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{v}endloop\nendfacet\n" for v in loops)
    return f"solid {name}\n{facets}endsolid {name}\n".encode()


@pytest.fixture
def read(tmp_path):
    """The shape in a file. It is closed, and reads back to the same numbers once stored."""

    def read(content):
        stl, file = tmp_path / "part.stl", tmp_path / "s.toml"
        stl.write_bytes(content if isinstance(content, bytes) else binary(content))
        file.write_text('[[solid]]\nmaterial = "metal"\nstl = "part.stl"\n')
        solids = read_solids(file)
        file.write_text(solids_text(solids), "utf-8")
        assert read_solids(file) == solids
        corners = solids[0].shape.triangles_mm.reshape(-1, 3)
        faces = np.unique(corners, axis=0, return_inverse=True)[1].reshape(-1, 3)
        edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=-1).reshape(-1, 2))
        assert not (np.unique(edges, axis=0, return_counts=True)[1] % 2).any()
        return solids[0].shape

    return read


def spoiled(triangles, fault, rng):
    some = rng.random(len(triangles)) < 0.4
    if fault == "t_junctions":
        return np.r_[triangles[~some], quartered(quartered(triangles[some]))]
    if fault == "seams":
        return triangles + rng.uniform(-1e-4, 1e-4, triangles.shape)
    if fault == "flipped":
        return np.where(some[:, None, None], triangles[:, ::-1], triangles)
    if fault == "repeated":
        return np.r_[triangles, triangles[some]]
    a, b = triangles[some, 0], triangles[some, 1]
    return np.r_[triangles, np.stack([a, a, b], 1), np.stack([a, (a + b) / 2, b], 1)]


@pytest.mark.parametrize("thickness", [30, 0.035, 0.005])
@pytest.mark.parametrize(
    "faults",
    ["t_junctions", "seams", "flipped", "repeated", "needles", "t_junctions flipped seams"],
)
def test_a_spoiled_box_or_foil_keeps_its_inside(read, faults, thickness):
    rng, size = np.random.default_rng(1), np.array([60, 40, thickness])
    triangles = box([0, 0, 0], size)
    for fault in faults.split():
        triangles = spoiled(triangles, fault, rng)
    points = rng.choice([-0.2, 0.1, 0.3, 0.62, 0.9, 1.2], (500, 3)) * size
    found = read(triangles @ TURN).contains(points @ TURN)
    assert np.array_equal(found, in_box(points, 0, size))


def test_a_wall_and_a_lid_that_were_meshed_apart_are_sewn(read):
    wall, lid = prism(48), prism(70, 0.3)
    shape = read(np.r_[wall[wall[..., 2].min(axis=1) == 0], lid[lid[..., 2].min(axis=1) > 0]])
    points = np.random.default_rng(0).uniform([-45, -45, -5], [45, 45, 55], (3000, 3))
    depth = np.minimum(40 - np.hypot(*points.T[:2]), 25 - np.abs(points[:, 2] - 25))
    assert np.array_equal(shape.contains(points[abs(depth) > 0.2]), depth[abs(depth) > 0.2] > 0)


def test_single_faces_that_were_dropped_are_put_back(read):
    whole = prism(48)
    wall = np.flatnonzero(np.ptp(whole[..., 2], axis=1))
    opposite = wall[[whole[wall, 0, 0].argmin(), whole[wall, 0, 0].argmax()]]
    found = read(np.delete(whole, opposite, axis=0)).triangles_mm
    assert np.linalg.det(found).sum() == pytest.approx(np.linalg.det(whole).sum())


def test_a_real_hole_is_refused_however_fine_its_rim(read):
    triangles = box([0, 0, 0], [40, 40, 40])
    lid = triangles[..., 2].min(axis=1) > 0
    with pytest.raises(InputError, match="not closed: 4 edges"):
        read(triangles[~lid])
    tube = prism(2000) * [0.1, 0.1, 2]
    with pytest.raises(InputError, match="not closed"):
        read(tube[tube[..., 2].min(axis=1) == 0])


@pytest.mark.parametrize("turn", [np.eye(3), TURN], ids=["upright", "turned"])
@pytest.mark.parametrize("seed", range(8))
def test_boxes_that_overlap_or_touch_are_united(read, seed, turn):
    """On so coarse a lattice they share faces, edges and corners, and some come twice."""
    rng = np.random.default_rng(seed)
    boxes = [np.sort([rng.choice(4, 2, False) for _ in "xyz"]).T * 10 for _ in range(5)]
    boxes = [corners for corners in boxes if np.isin(corners, [0, 30]).any()]
    points = np.mgrid[-3:40:10, -4:40:10, -5:40:10].reshape(3, -1).T
    shape = read(np.concatenate([box(*corners) for corners in boxes]) @ turn)
    expected = np.any([in_box(points, *corners) for corners in boxes], axis=0)
    assert np.array_equal(shape.contains(points @ turn), expected)


def test_foils_that_cross_are_united_and_those_apart_stay_apart(read):
    foils = [box([0, 0, z], [50, 50, z + 0.018]) for z in (0, 0.036)]
    shape = read(np.concatenate([*foils, box([20, 10, -9], [20.018, 40, 9])]))
    points = np.array([[x, 25, z] for x in (10, 20.009) for z in (0.009, 0.027, 0.045, 5)])
    assert shape.contains(points).tolist() == [1, 0, 1, 0, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("bodies", "inside"),
    [
        ("outer -inner", [1, 0, 0, 0]),
        ("outer inner", [1, 0, 0, 0]),
        ("-outer inner", [1, 0, 0, 0]),
        ("outer inner core", [1, 0, 1, 0]),
        ("core outer -inner", [1, 0, 1, 0]),
        ("outer -inner buried", [1, 0, 0, 0]),
        ("outer -inner post", [1, 0, 1, 0]),
        ("outer inner post", [1, 0, 1, 0]),
        ("outer -flush", [1, 0, 0, 0]),
        ("outer flush", [1, 1, 1, 0]),
        ("outer outer", [1, 1, 1, 0]),
        ("outer -post", [1, 1, 1, 0]),
    ],
)
def test_a_body_inside_another_is_a_cavity_unless_its_faces_say_otherwise(read, bodies, inside):
    boxes = {
        "outer": box([-30] * 3, [30] * 3),
        "inner": box([-20] * 3, [20] * 3),
        "core": box([-5] * 3, [5] * 3),
        "buried": box([22, -3, -3], [28, 3, 3]),
        "post": box([-3, -3, -40], [3, 3, 10]),
        "flush": box([-20] * 3, [20, 20, 30]),
    }
    parts = [boxes[name.strip("-")][:, :: -1 if "-" in name else 1] for name in bodies.split()]
    points = np.array([[x, 0.1, 0.2] for x in (25, 15, 0, 35)])
    assert read(np.concatenate(parts)).contains(points).tolist() == inside


def test_one_body_that_runs_through_itself_is_refused(read):
    angles = np.linspace(0, 2.5 * np.pi, 41)
    section = np.array([[30, -5], [40, -5], [40, 5], [30, 5]])
    rings = [
        [[(r + a) * np.cos(a), (r + a) * np.sin(a), z + a / 3] for r, z in section] for a in angles
    ]
    rings, corner = np.array(rings), np.arange(4)
    quads = np.stack([rings[:-1], rings[1:], rings[1:, corner - 1], rings[:-1, corner - 1]], 2)
    quads = np.r_[quads.reshape(-1, 4, 3), rings[:1], rings[-1:]]
    with pytest.raises(InputError, match="runs through itself.*Unite"):
        read(np.r_[quads[:, :3], quads[:, [0, 2, 3]]])


def test_the_forms_of_the_file_make_no_difference(read):
    parts = box([0, 0, 0], [10.5, 10, 10]), box([20, 0, 0], [30, 10, 10])
    plain, words = binary(np.concatenate(parts)), b"".join(map(text, parts))
    for form in (
        plain + b"\r\n",
        plain + bytes(range(200)),
        plain[:80] + bytes(4) + plain[84:],
        words,
        words.replace(b".", b",").replace(b"\n", b"\r"),
        words.replace(b"\n", b" ") + b"\x1a",
    ):
        assert np.array_equal(read(form).triangles_mm, np.concatenate(parts))


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (b"ISO-10303-21;\nHEADER;\n", "a STEP file"),
        (b"SolidWorks IGES file".ljust(72) + b"S      1\n", "an IGES file"),
    ],
)
def test_a_file_of_a_cad_program_is_named(read, start, kind):
    with pytest.raises(InputError, match=f"part.stl: it is {kind}. Export it .* as STL"):
        read(start * 9)


def test_a_scanner_without_triangles_imports_no_mesh_library():
    program = (
        "import sys; from napari_microwave.io.toml_files import read_scanner;"
        "read_scanner('sample:bath'); print('manifold3d' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
