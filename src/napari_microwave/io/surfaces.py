"""STL files as CAD programs export them, mended into one closed surface.

The solvers take a point for inside if a ray from it crosses the surface an odd number of times. So
`closed_surface` first closes the gaps of an export, and then unites the bodies that overlap.
docs/scanner-file.md says what is mended. Vertices are (vertex, axis) in mm, and faces are
(face, corner) indices of vertices.
"""

import re
from pathlib import Path

import numpy as np
from manifold3d import Manifold, Mesh64, OpType
from scipy.spatial import KDTree

from napari_microwave.errors import InputError
from napari_microwave.io.files import first_text, read_text
from napari_microwave.model.shapes import (
    CORNERS,
    FOIL_MM,
    Box,
    Surface,
    components,
    counted,
    dot,
    grouped,
    in_boxes,
    norm,
    normals_of,
    sides_of,
    unit,
)
from napari_microwave.schema import require

_WIDEST_SEAM_MM = 0.5  # and a 200th of the surface's size
_MOST_PATCHED = 0.05  # of the area; more than that is a real hole
_MOST_IN_SHEET = 10_000  # triangles
_TOUCH_MM = 5e-4  # over what an export rounds off, and under any foil
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


def read_stl(path: Path) -> np.ndarray:
    """The triangles (triangle, corner, axis) of a binary or a text STL file, in its own unit.

    meshio and trimesh fail on spare bytes, a count of 0 and decimal commas, which exports do have.
    """
    data = path.read_bytes()
    if re.search(r"(?i)outer\s+loop\s+vertex", first_text(path)):
        text = read_text(data).lower().replace(",", ".")
        corners = np.array(re.findall(r"\svertex\s+([-+.\d]\S*)\s+(\S+)\s+(\S+)", text), float)
    else:
        count = int.from_bytes(data[80:84], "little") or (len(data) - 84) // _FACET.itemsize
        corners = np.frombuffer(data[84:], _FACET, count)["corners"]
    if not corners.size or not np.isfinite(corners).all():
        raise ValueError("it holds no triangles, or some that are not finite")
    return corners.astype(float).reshape(-1, 3, 3)


def closed_surface(triangles_mm: np.ndarray, may_be_open: bool = False) -> np.ndarray:
    """The surface (triangle, corner, axis) of the union of all bodies.

    One that needs no repair keeps its numbers. One that `may_be_open`, and is, becomes a foil.
    """
    vertices, faces = Surface(triangles_mm).triangles(Box.EVERYWHERE.bounds_mm)
    faces = _proper(faces)
    try:
        return _united(vertices, _sewn(vertices, faces))
    except InputError:
        # A sheet may also be exported with both of its sides, and then has no open edge.
        if not (may_be_open and len(_Sides(once := np.unique(np.sort(faces), axis=0)).open)):
            raise
    return _foil(vertices[once])


def _foil(triangles: np.ndarray) -> np.ndarray:
    """All that a cube of `FOIL_MM` sweeps over triangles, however they are joined."""
    require(
        len(triangles) <= _MOST_IN_SHEET,
        f"it is an open surface of over {_MOST_IN_SHEET:,} triangles. Export fewer.",
    )
    swept = triangles[:, :, None] + FOIL_MM * (CORNERS - 0.5)
    pieces = [Manifold.hull_points(points) for points in swept.reshape(-1, 24, 3)]
    # As one original, it loses the seams between its pieces.
    mesh = (
        Manifold.batch_boolean(pieces, OpType.Add).as_original().simplify(FOIL_MM / 10).to_mesh64()
    )
    return np.array(mesh.vert_properties)[mesh.tri_verts]


class _Sides:
    """The sides of faces. Side k runs from corner k to the next, and has the number 3 × face + k.

    An edge joins two vertices. On a closed surface an even number of sides lie on each edge, and if
    the faces agree on which way is out, half of them run each way.
    """

    def __init__(self, faces: np.ndarray) -> None:
        self.ends = ends = sides_of(faces)  # (side, 2)
        self.rises = np.less(*ends.T)  # (side,): the way that each runs along its edge
        self.edges = edges = np.unique(np.sort(ends) @ [2**32, 1], return_inverse=True)[1]
        self.sharing = np.bincount(edges)[edges]  # (side,): how many lie on the edge of each
        self.is_one_way = np.bincount(edges, self.rises - 0.5)[edges] != 0  # (side,)
        self.open = ends[self.sharing % 2 == 1]


def _sewn(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Closes seams and T-junctions, the narrowest first, and mends repeated or lost faces.

    Only open edges move, so the two faces of a foil stay apart however thin it is.
    """
    widest = min(_WIDEST_SEAM_MM, np.ptp(vertices, axis=0).max() / 200)
    for reach in widest / 4.0 ** np.arange(6, -1, -1):
        if len(_Sides(faces).open):
            faces = _welded(vertices, faces, reach)
        for _ in range(6):  # each pass cuts one side of a face
            if len(cut := _split(vertices, faces, reach)) == len(faces):
                break
            faces = cut
        if not len(loose := _Sides(faces).open):
            return faces
        from_lowest = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + range(3)) % 3, 1)
        first = np.unique(from_lowest, return_index=True, axis=0)[1]
        for mended in (faces[np.sort(first)], _patched(vertices, faces)):
            if not len(_Sides(mended).open):
                return mended
    raise InputError(
        f"the surface is not closed: {len(loose)} edges are open, one at "
        f"{vertices[loose[0]].mean(axis=0).round(1)} mm. Export it as a watertight solid."
    )


def _welded(vertices: np.ndarray, faces: np.ndarray, reach_mm: float) -> np.ndarray:
    """Closes seams: joins the ends of open edges that lie within reach of each other."""
    mesh = Mesh64(vertices, _bodies(faces)[1].astype(np.uint64)).merge(reach_mm)
    old, new = np.array([mesh.merge_from_vert, mesh.merge_to_vert], int)
    # A chain of short edges round a real hole must not be drawn to one point.
    far = norm(vertices[old] - vertices[new]) > 3 * reach_mm
    target = np.arange(len(vertices))
    target[old] = np.where(np.isin(new, new[far]), old, new)
    return _proper(target[faces])


def _split(vertices: np.ndarray, faces: np.ndarray, reach_mm: float) -> np.ndarray:
    """Closes T-junctions: cuts each side that the end of another open edge lies within reach of."""
    # The open edges of two bodies may coincide, and then look like a flipped face or a shared edge.
    every = _Sides(faces)
    if not len(sides := np.flatnonzero((every.sharing != 2) | every.is_one_way)):
        return faces
    tips = np.unique(every.ends[sides])
    start, end = vertices[every.ends[sides].T]
    along, lengths = end - start, norm(end - start)
    # Points along the sides find each tip's few nearest sides, in a time that grows in step.
    step = max(reach_mm, lengths.sum() / (50_000 + len(sides)))
    counts = np.ceil(lengths / step).astype(int)
    owner, place = counted(counts)
    tree = KDTree(start[owner] + ((place + 0.5) / counts[owner])[:, None] * along[owner])
    nearest = tree.query(vertices[tips], 16, distance_upper_bound=step / 2 + 2 * reach_mm)[1]
    tip, rank = np.nonzero(nearest < len(owner))
    near, tip = np.divmod(
        np.unique(owner[nearest[tip, rank]] * len(vertices) + tips[tip]), len(vertices)
    )
    offset, way = vertices[tip] - start[near], unit(along[near])
    reached = dot(offset, way)
    is_between = np.minimum(reached, lengths[near] - reached) > 2 * reach_mm
    cuts = np.flatnonzero(is_between & (norm(np.cross(offset, way)) <= reach_mm))
    cuts = cuts[np.lexsort((reached[cuts], near[cuts]))]
    face, side = np.divmod(sides[near[cuts]], 3)
    first = side == side[np.searchsorted(face, face)]
    face, side = face[first], side[first]
    # Each cut adds a copy of its face, and ends the side in one copy and starts it in the next.
    faces, at = np.insert(faces, face, faces[face], axis=0), face + np.arange(len(face))
    faces[at, (side + 1) % 3] = faces[at + 1, side] = tip[cuts[first]]
    return _proper(faces)


def _patched(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Puts back the single faces that an export has dropped: a hole whose rim has three sides."""
    start, end = _Sides(_bodies(faces)[1]).open.T
    before = np.zeros(len(vertices), int)
    before[end] = start
    lost = np.c_[end, start, before[start]]
    patched = np.r_[faces, lost[lost.argmin(axis=1) == 0]]
    areas = norm(normals_of(vertices[patched]))
    is_single = np.array_equal(before[before[start]], end)
    is_small = areas[len(faces) :].sum() < _MOST_PATCHED * areas.sum()
    return patched if is_single and is_small else faces


def _united(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(triangle, corner, axis): the given ones, unless the union has less surface than they.

    A *body* is one connected part of the surface. Its *facing* is 1 if the file's faces point out
    of it, −1 if they point into it, and 0 if they point both ways.
    """
    (labels, turned), triangles = _bodies(faces), vertices[faces]
    facings, sheets = {}, []
    for members in filter(len, grouped(labels)):
        corners = vertices[turned[members]]
        areas = norm(normals_of(corners)) / 2
        volume = np.linalg.det(corners - corners[:1, :1]).sum() / 6
        if abs(volume) <= 1e-10 * areas.sum() ** 1.5:
            sheets.append(triangles[members])
            continue
        sign = 1 if volume > 0 else -1
        agree = np.average((turned[members] == faces[members]).all(axis=1), weights=areas)
        body = _solid(vertices, turned[members, ::sign])
        facings[body] = sign * (int(agree > 0.9) - int(agree < 0.1))
    if len(facings) == 1:
        return triangles
    union = Manifold.batch_boolean(_hollowed(facings) if facings else [], OpType.Add)
    require(not union.is_empty(), "the surface encloses nothing. Export a solid, each face once.")
    if union.surface_area() > sum(map(Manifold.surface_area, facings)) * (1 - 1e-9):
        return triangles
    mesh = union.to_mesh64()
    return np.concatenate([mesh.vert_properties[mesh.tri_verts], *sheets])


def _solid(vertices: np.ndarray, faces: np.ndarray) -> Manifold:
    """One body, whose faces point outwards. It is refused if it runs through itself.

    The winding number just behind a face is then above 1. It is tried at 100 faces, chosen by area.
    """
    corners = vertices[faces]
    if not _Sides(faces).is_one_way.any():
        used, local = np.unique(faces, return_inverse=True)
        solid = Manifold(Mesh64(vertices[used], local.reshape(-1, 3).astype(np.uint64)))
        areas = norm(normals_of(corners)).cumsum()
        tried = corners[np.searchsorted(areas, np.linspace(0.005, 0.995, 100) * areas[-1])]
        behind = tried.mean(axis=1) - 1e-7 * areas[-1] ** 0.5 * unit(normals_of(tried))
        if sum(winding > 1 for winding in solid.winding_number(behind)) <= 2:
            return solid
    raise InputError(
        f"the surface runs through itself, in the body at {corners.mean(axis=(0, 1)).round(1)} mm. "
        "Unite that body in the CAD program, and export it again."
    )


def _hollowed(facings: dict[Manifold, int]) -> list[Manifold]:
    """The bodies, with those that are cavities cut out of the others.

    A body inside another is a cavity if it faces the other way. In a file that has none such, it is
    a cavity if it does not touch the surface round it.
    """
    solids = sorted(facings, key=Manifold.volume, reverse=True)
    facing = [facings[solid] for solid in solids]
    boxes = np.reshape([solid.bounding_box() for solid in solids], (-1, 2, 3))
    holders: list[list[int]] = [[] for _ in solids]  # of each body, from the largest down
    for j, near in in_boxes(boxes[:, 0], boxes, _TOUCH_MM):
        for i in near[(near > j) & (boxes[near, 1] <= boxes[j, 1] + _TOUCH_MM).all(axis=1)]:
            points = solids[i].to_mesh64().vert_properties
            moved = (points[:, None] + _TOUCH_MM * np.r_[np.eye(3), -np.eye(3)]).reshape(-1, 3)
            may_be_held = facing[i] * facing[j] < 0 or all(solids[j].winding_number(moved))
            if may_be_held and (solids[i] - solids[j]).volume() < 1e-4 * solids[i].volume():
                holders[i].append(j)
    turned = [held and facing[i] * facing[held[0]] < 0 for i, held in enumerate(holders)]
    parts, is_marked = dict[int, list[Manifold]](), any(turned)  # each solid, and its cavities
    for i, held in enumerate(holders):
        if held and (turned[i] if is_marked and facing[i] else held[-1] in parts):
            parts[max((j for j in held if j in parts), default=0)].append(solids[i])
        else:
            parts[i] = [solids[i]]
    return [Manifold.batch_boolean(each, OpType.Subtract) for each in parts.values()]


def _bodies(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number (face,) of each face's body, and the faces turned to agree within each body."""
    sides = _Sides(faces)
    edges, rises = sides.edges, sides.rises
    # Where bodies share an edge, its sides pair off in the file's order: the n-th that runs one
    # way with the n-th that runs the other, unless some faces are flipped.
    ways = 2 * edges + rises * (not sides.is_one_way.any())
    order = np.argsort(ways, kind="stable")
    ranks = counted(np.bincount(ways))[1]  # in that order: how many sides of its way come before
    order = order[np.lexsort((ranks, edges[order]))]
    second = np.flatnonzero(counted(np.bincount(edges))[1] % 2)  # of each pair on an edge
    a, b = order[second - 1], order[second]
    # Each face has two nodes, as it is and turned over, and a body is two components of them.
    p, q = 2 * (a // 3), 2 * (b // 3) + (rises[a] == rises[b])
    labels = components(2 * len(faces), np.r_[p, p ^ 1], np.r_[q, q ^ 1]).reshape(-1, 2)
    return labels.min(axis=1), np.where(labels[:, :1] > labels[:, 1:], faces[:, ::-1], faces)


def _proper(faces: np.ndarray) -> np.ndarray:
    """Without the faces that have a vertex twice."""
    return faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
