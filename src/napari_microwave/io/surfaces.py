"""Triangles as CAD programs export them, made into one closed surface with an even-odd inside.

Vertices are (vertex, axis) in mm, and faces are (face, corner) indices of vertices. Side k of a
face runs from its corner k to the next, and has the number 3 × face + k.
"""

import re
from pathlib import Path

import numpy as np
from manifold3d import Manifold, Mesh64, OpType
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_microwave.errors import InputError
from napari_microwave.io.files import mistaken_kind, unicode_encoding

WIDEST_SEAM_MM = 0.5  # and a 200th of the surface's size
_MOST_PATCHED = 0.05  # of the area
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


def read_stl(path: Path) -> np.ndarray:
    """(triangle, corner, axis) in the file's unit. meshio and trimesh refuse spare bytes."""
    data = path.read_bytes()
    encoding = unicode_encoding(data)
    count = int.from_bytes(data[80:84], "little") or (len(data) - 84) // 50
    if re.search(r"(?i)outer\s+loop\s+vertex", data[:4096].decode(encoding, "replace")):
        text = data.decode(encoding, "replace").lower().replace(",", ".")
        corners = np.array(re.findall(r"\svertex\s+([-+.\d]\S*)\s+(\S+)\s+(\S+)", text), float)
    elif 84 < 84 + 50 * count <= len(data):
        corners = np.frombuffer(data, _FACET, count, 84)["corners"]
    else:
        raise InputError(
            mistaken_kind(path) or "it is cut short, or is no STL file. Export it again, as STL."
        )
    if not corners.size or not np.isfinite(corners).all():
        raise InputError("it holds no triangles, or some that are not finite. Export it again.")
    return corners.astype(float).reshape(-1, 3, 3)


def closed_surface(triangles_mm: np.ndarray) -> np.ndarray:
    """The surface of the union of all bodies. One that needs no repair keeps its numbers."""
    vertices, faces = np.unique(triangles_mm.reshape(-1, 3), return_inverse=True, axis=0)
    return _united(vertices, _sewn(vertices, faces.reshape(-1, 3)))


def _sewn(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Closes seams and T-junctions, the narrowest first, and mends repeated or lost faces.

    Only open edges move, so the two faces of a foil stay apart however thin it is.
    """
    faces = _proper(faces)
    widest = min(WIDEST_SEAM_MM, np.ptp(vertices, axis=0).max() / 200)
    for reach in widest / 4.0 ** np.arange(6, -1, -1):
        if len(_open_sides(faces)):
            faces = _welded(vertices, faces, reach)
        for _ in range(6):  # each time, one side of a face
            if len(cut := _split(vertices, faces, reach)) == len(faces):
                break
            faces = cut
        if not len(loose := _sides(faces)[_open_sides(faces)]):
            return faces
        from_lowest = (faces.argmin(axis=1)[:, None] + np.arange(3)) % 3
        _, first = np.unique(np.take_along_axis(faces, from_lowest, 1), return_index=True, axis=0)
        for mended in (faces[np.sort(first)], _patched(vertices, faces, loose)):
            if not len(_open_sides(mended)):
                return mended
    raise InputError(
        f"is not closed: {len(np.unique(np.sort(loose), axis=0))} edges are open, one at "
        f"{vertices[loose[0]].mean(axis=0).round(1).tolist()} mm. Export it as a watertight solid."
    )


def _patched(vertices: np.ndarray, faces: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """With the single faces that an export has dropped. `loose` (side, 2) are the open sides."""
    rims = coo_array((np.ones(len(loose)), loose.T), (len(vertices),) * 2)
    labels = connected_components(rims, False)[1][loose[:, 0]]
    if (np.bincount(labels)[labels] != 3).any():
        return faces
    holes = loose[np.argsort(labels, kind="stable")].reshape(-1, 3, 2)
    third = holes.sum(axis=(1, 2)) // 2 - holes[:, 0].sum(axis=1)
    patched = np.r_[faces, np.c_[holes[:, 0, ::-1], third].clip(0, len(vertices) - 1)]
    areas = np.linalg.norm(_normals(vertices[patched]), axis=1)
    return patched if areas[len(faces) :].sum() < _MOST_PATCHED * areas.sum() else faces


def _welded(vertices: np.ndarray, faces: np.ndarray, reach_mm: float) -> np.ndarray:
    """Joins the ends of open edges that lie within reach of each other."""
    mesh = Mesh64(vertices, _bodies(faces)[1].astype(np.uint64)).merge(reach_mm)
    old, new = np.array([mesh.merge_from_vert, mesh.merge_to_vert], int)
    # A chain of short edges round a real hole must not be drawn to one point.
    far = np.linalg.norm(vertices[old] - vertices[new], axis=1) > 3 * reach_mm
    target = np.arange(len(vertices))
    target[old] = np.where(np.isin(new, new[far]), old, new)
    return _proper(target[faces])


def _split(vertices: np.ndarray, faces: np.ndarray, reach_mm: float) -> np.ndarray:
    """Cuts faces where the end of one open edge lies within reach of the middle of another."""
    # The open edges of two bodies may coincide, and then look like a flipped face or a shared edge.
    edges, rises = _edges(faces), np.less(*_sides(faces).T)
    is_odd = (np.bincount(edges) != 2) | (np.bincount(edges, rises) != 1)
    if not len(sides := np.flatnonzero(is_odd[edges])):
        return faces
    ends = _sides(faces)[sides]
    start, along = vertices[ends[:, 0]], np.diff(vertices[ends], axis=1)[:, 0]
    lengths = np.linalg.norm(along, axis=1)
    # Points along the edges find each end's few nearest edges, in a time that grows in step.
    step = max(reach_mm, lengths.sum() / (50_000 + len(sides)))
    counts = np.ceil(lengths / step).astype(int)
    owner = np.repeat(np.arange(len(sides)), counts)
    shares = (np.arange(len(owner)) - (counts.cumsum() - counts)[owner] + 0.5) / counts[owner]
    tree, tips = KDTree(start[owner] + shares[:, None] * along[owner]), np.unique(ends)
    nearest = tree.query(vertices[tips], 16, distance_upper_bound=step / 2 + 2 * reach_mm)[1]
    tip, rank = np.nonzero(nearest < len(owner))
    edge, tip = np.divmod(np.unique(owner[nearest[tip, rank]] * len(tips) + tip), len(tips))
    offset = vertices[tips[tip]] - start[edge]
    share = np.einsum("ij,ij->i", offset, along[edge]) / lengths[edge] ** 2
    gap = np.linalg.norm(offset - share[:, None] * along[edge], axis=1)
    from_ends = np.minimum(share, 1 - share) * lengths[edge]
    cuts = np.flatnonzero((gap <= reach_mm) & (from_ends > 2 * reach_mm))
    cuts = cuts[np.lexsort((share[cuts], sides[edge[cuts]]))]
    (face, side), tip = np.divmod(sides[edge[cuts]], 3), tips[tip[cuts]]
    first = side == side[np.searchsorted(face, face)]
    face, side, tip = face[first], side[first], tip[first]
    # Each cut adds a copy of its face, and ends the side in one copy and starts it in the next.
    faces, at = np.insert(faces, face, faces[face], axis=0), face + np.arange(len(face))
    faces[at, (side + 1) % 3] = faces[at + 1, side] = tip
    return _proper(faces)


def _united(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(triangle, corner, axis): the given ones, unless the union has less surface than they."""
    labels, turned = _bodies(faces)
    order = np.argsort(labels, kind="stable")
    bodies, flat, area = [], [faces[:0]], 0.0
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        corners = vertices[turned[members]]
        normals = _normals(corners)
        volume = np.sum((corners[:, 0] - corners[:1, 0]) * normals) / 3
        areas = np.linalg.norm(normals, axis=1)
        if abs(volume) <= 1e-10 * areas.sum() ** 1.5:
            flat.append(faces[members])
            continue
        sign = int(np.sign(volume))
        used, local = np.unique(turned[members, ::sign], return_inverse=True)
        body = _manifold(vertices[used], local.reshape(-1, 3), corners, sign * normals)
        agree = np.average((turned[members] == faces[members]).all(axis=1), weights=areas)
        facing = sign * (int(agree > 0.9) - int(agree < 0.1))
        bodies.append((abs(volume), body, facing, vertices[used]))
        area += areas.sum()
    if not bodies:
        raise InputError("encloses nothing. Export a solid, which has a thickness.")
    if len(bodies) == 1:
        return vertices[faces]
    bodies.sort(key=lambda body: -body[0])
    union = Manifold.batch_boolean(_solids(*list(zip(*bodies, strict=True))[1:]), OpType.Add)
    if union.is_empty():
        raise InputError("encloses nothing. Export a solid, with each face once.")
    if union.surface_area() > area * (1 - 1e-9):
        return vertices[faces]
    mesh = union.to_mesh64()
    return np.concatenate([mesh.vert_properties[mesh.tri_verts], vertices[np.concatenate(flat)]])


def _manifold(
    vertices: np.ndarray, faces: np.ndarray, corners: np.ndarray, normals: np.ndarray
) -> Manifold:
    """One body, whose faces point outwards."""
    edges, rises = _edges(faces), np.less(*_sides(faces).T)
    if not np.bincount(edges, rises - 0.5).any():
        body = Manifold(Mesh64(vertices, faces.astype(np.uint64)))
        # Just behind a face, the winding number is 1 unless the body runs through itself.
        areas = np.linalg.norm(normals, axis=1).cumsum()
        chosen = np.searchsorted(areas, np.linspace(0.005, 0.995, 100) * areas[-1])
        outwards = normals[chosen] / np.linalg.norm(normals[chosen], axis=1, keepdims=True)
        points = corners[chosen].mean(axis=1) - 1e-7 * areas[-1] ** 0.5 * outwards
        if np.count_nonzero(np.array(body.winding_number(points)) > 1) <= 2:
            return body
    raise InputError(
        f"runs through itself, in the body at {vertices.mean(axis=0).round(1).tolist()} mm. "
        "Unite that body in the CAD program, and export it again."
    )


def _solids(
    bodies: tuple[Manifold, ...], facing: tuple[int, ...], points: tuple[np.ndarray, ...]
) -> list[Manifold]:
    """The bodies, given from the largest down, with those that are cavities cut out of the others.

    `facing` is 1 where the file's faces point out of a body, -1 into it, and 0 both ways.
    `points` has the vertices of each. A body inside another is a cavity if it faces the other way.
    In a file that has none such, it is a cavity if it does not touch the surface round it.
    """
    lower, upper = np.split(np.array([body.bounding_box() for body in bodies]), 2, axis=1)
    centres, halves = (lower + upper) / 2, (upper - lower) / 2
    tree, touch = KDTree(centres), 5e-4  # mm: over what an export rounds off, and under any foil
    holders: list[list[int]] = [[] for _ in bodies]
    for j, outer in enumerate(bodies):
        near = np.array(tree.query_ball_point(centres[j], halves[j].max(), p=np.inf))
        fits = (np.abs(centres[near] - centres[j]) + halves[near] <= halves[j] + touch).all(axis=1)
        for i in near[fits & (near > j)]:
            moved = (points[i][:, None] + touch * np.r_[np.eye(3), -np.eye(3)]).reshape(-1, 3)
            may_be_held = facing[i] * facing[j] < 0 or all(outer.winding_number(moved))
            if may_be_held and (bodies[i] - outer).volume() < 1e-4 * bodies[i].volume():
                holders[i].append(j)
    turned = [bool(held) and facing[i] * facing[held[0]] < 0 for i, held in enumerate(holders)]
    solids, is_marked = dict[int, list[Manifold]](), any(turned)
    for i, held in enumerate(holders):
        if held and (turned[i] if is_marked and facing[i] else held[-1] in solids):
            solids[max((j for j in held if j in solids), default=0)].append(bodies[i])
        else:
            solids[i] = [bodies[i]]
    return [Manifold.batch_boolean(parts, OpType.Subtract) for parts in solids.values()]


def _bodies(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each face's body, and the faces turned to agree within each body."""
    edges, rises = _edges(faces), np.less(*_sides(faces).T)
    # Where bodies share an edge, its sides pair off in the file's order: the n-th that runs one
    # way with the n-th that runs the other, unless some faces are flipped.
    ways = 2 * edges + rises * (not np.bincount(edges, rises - 0.5).any())
    order = np.argsort(ways, kind="stable")
    turn = np.arange(len(ways)) - np.searchsorted(ways[order], ways[order])
    order = order[np.lexsort((turn, edges[order]))]
    place = np.arange(len(order)) - np.searchsorted(edges[order], edges[order])
    second = np.flatnonzero(place % 2)
    a, b = order[second - 1], order[second]
    # Each face has two nodes, as it is and turned over, and a body is two components of them.
    p, q = 2 * (a // 3), 2 * (b // 3) + (rises[a] == rises[b])
    links = np.ones(2 * len(p)), (np.r_[p, p ^ 1], np.r_[q, q ^ 1])
    labels = connected_components(coo_array(links, (2 * len(faces),) * 2), False)[1].reshape(-1, 2)
    return labels.min(axis=1), np.where(labels[:, :1] > labels[:, 1:], faces[:, ::-1], faces)


def _normals(corners: np.ndarray) -> np.ndarray:
    """(face, axis), each as long as its face's area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def _proper(faces: np.ndarray) -> np.ndarray:
    return faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]


def _sides(faces: np.ndarray) -> np.ndarray:
    """(side, start | end)"""
    return np.stack([faces, np.roll(faces, -1, axis=1)], axis=-1).reshape(-1, 2)


def _edges(faces: np.ndarray) -> np.ndarray:
    """(side,): a number that the sides between the same two vertices share."""
    ends = _sides(faces).T
    return np.unique(np.minimum(*ends) * 2**32 + np.maximum(*ends), return_inverse=True)[1]


def _open_sides(faces: np.ndarray) -> np.ndarray:
    edges = _edges(faces)
    return np.flatnonzero(np.bincount(edges)[edges] % 2)
