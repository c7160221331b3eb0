"""Finding the phantom among named arrays: in NumPy, MATLAB and HDF5 files, and gprMax's geometry.

The arrays' names and shapes say which is the phantom, and which give its conductivity, its
frequency and its voxel size. Only those are read.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.arrays import (
    Arrays,
    hdf5_arrays,
    in_memory,
    npy_array,
    open_arrays,
    open_hdf5,
    require_numbers,
)
from napari_microwave.io.files import File, read_text
from napari_microwave.io.phantoms.formats import Request, StoredVolume
from napari_microwave.io.phantoms.tables import gprmax_table
from napari_microwave.io.units import CONDUCTIVITY, LENGTH, in_ghz, split_unit
from napari_microwave.model.materials import loss_scale
from napari_microwave.model.phantoms.phantom import CURVES_GHZ
from napari_microwave.model.phantoms.tissues import PERMITTIVITY, AmbiguousVariable, listed
from napari_microwave.model.phantoms.voxels import VoxelGrid, three_axes

_EPS = r"\b(permittivity|epsilon|eps|epsr|er|e r|ε|εr|dielectric constant)\b"
_SIGMA = r"\b(conductivity|cond|sigma|sig|σ)\b"
# A kind of array -> a pattern for the words of its name. The first that fits holds.
_KINDS = {
    "uwcem": "^mtype$",
    "native": "^tissues$",
    "fraction": "^pval$",
    "affine": "^affine$",
    # The parameters of a curve, or the liquid's value: never the phantom's at a frequency.
    "other": rf"\b(inf|infty|delta|del|d|static|s|b|rb|bg|background|0)\b.*{_EPS}"
    rf"|{_EPS}.*\b(inf|infty|delta|static|s|b|rb|bg|background|0)\b",
    "imaginary": rf"{_EPS}.*\b(imag\w*|im|i)\b|\b(imag\w*|im)\b.*{_EPS}",
    "permittivity": _EPS,
    "conductivity": _SIGMA,
    "frequency": "^(f|freq|frequency)( 0| c)?$",
    "spacing": "^(spacing|(voxel|pixel|cell|grid) ?(size|spacing|step)?|res|resolution|dx dy dz)$",
    **{f"d{axis}": f"^(d|delta ){axis}$" for axis in "xyz"},
    **{axis: f"^{axis}( nodes| axis| coords| coordinates)?$" for axis in "xyz"},
    "scan": r"^(fields?|traces|times?|positions|receivers|antennas|s ?(params|parameters)?)$",
}
_FILLERS = rf"{_EPS}|{_SIGMA}|\b(r|rel|relative|real|re|complex|eff|effective|map|imag\w*|im|i)\b| "
_PHANTOM_KINDS = ("uwcem", "native", PERMITTIVITY)
_NEVER_ALONE = ("conductivity", "other", "imaginary")  # no phantom, even as the only volume
_COORDINATES = ("x", "y", "z")

Lists = dict["NamedArray", np.ndarray]  # short arrays, with their values in one row


class NamedArray:
    """An array in a file, and what its name says, such as "model.epsR_true" or "sigma_mS_per_m".

    Letter case, underscores and camel case make no difference.

    holder, leaf: the structs or groups that hold it, and the rest of the name in lower case.
    kind: a key of `_KINDS`, or "".
    qualifier: what tells one pair of arrays from another: the "true" of eps_true and sigma_true.
    axes: how many of its axes are longer than 1.
    """

    def __init__(self, name: str, shape: tuple[int, ...] = (), load: Any = None) -> None:
        leaf = re.split("[./]", name)[-1]
        words, self.unit = split_unit(leaf[:200])
        if not self.unit:
            words = split_unit(re.sub("(?<=[a-z])(?=[A-Z])", " ", leaf[:200]))[0]
        words = re.sub(r"(?<=[a-z])(?=\d)", " ", words)
        self.name, self.holder, self.leaf = name, name.removesuffix(leaf), leaf.lower()
        self.kind = next((kind for kind in _KINDS if re.search(_KINDS[kind], words)), "")
        self.qualifier = re.sub(_FILLERS, "", words)
        self.shape, self.axes = shape, sum(size > 1 for size in shape)
        self.load, self.is_read = load, False

    def __str__(self) -> str:
        return self.name

    def volume(self, dtype_kinds: str = "iubf") -> np.ndarray:
        """The values on three axes. Their size is checked before they are read."""
        shape, self.is_read = three_axes(self.shape), True
        require_numbers((values := self.load()).dtype, dtype_kinds)
        return values.reshape(shape)

    def near(self, kind: str, arrays: "Catalogue") -> "Catalogue":
        """The other arrays of a kind that lie beside this one, or else anywhere."""
        others = [other for other in arrays if other.kind == kind and other is not self]
        return [other for other in others if other.holder == self.holder] or others

    def partner(self, kind: str, arrays: "Catalogue") -> "NamedArray | None":
        """The volume of a kind that belongs to this one, as sigma_true does to eps_true."""
        others = [other for other in self.near(kind, arrays) if other.axes >= self.axes]
        alike = [other for other in others if other.qualifier == self.qualifier]
        others = [other for other in alike if other.leaf == kind] or alike or others
        if len(others) > 1:
            raise InputError(
                f"any of {listed(others)} may belong to {self}. Save only the right one."
            )
        return others[0] if others else None

    def lists(self, kinds: Iterable[str], longest: int, arrays: "Catalogue") -> Lists:
        """Of each kind, one array `near` this one that is at most `longest` real numbers.

        One whose name has a unit is preferred.
        """
        lists = {}
        for kind in kinds:
            for other in sorted(self.near(kind, arrays), key=lambda other: not other.unit):
                with suppress(InputError):  # text or objects under a name that we know
                    if 0 < math.prod(other.shape) <= longest:
                        require_numbers((values := other.load()).dtype, "iuf")
                        lists[other] = values.astype(float).ravel()
                        break
        return lists


Catalogue = list[NamedArray]  # the arrays of one file


def stored_array(data: Any, request: Request) -> StoredVolume:
    """A copy of one array that has no name. Complex numbers are a permittivity."""
    if not hasattr(data, "__array__"):
        raise InputError(f"it is a {type(data).__name__}. Give a NumPy array, or a path.")
    values = np.array(data).reshape(three_axes(np.shape(data)))
    require_numbers(values.dtype, "iubfc")
    if values.dtype.kind == "c":
        return _with_loss(values.real, values.imag, None, request)
    return StoredVolume(values)


def read_npy(file: File, request: Request) -> StoredVolume:
    """NumPy's `.npy`."""
    array = npy_array(file)
    three_axes(array.shape)
    return stored_array(array.load(), request)


def read_arrays(file: File, request: Request) -> StoredVolume:
    """NumPy's `.npz` and MATLAB's `.mat`."""

    def suffice(arrays: Arrays) -> bool:
        return request.variable in arrays if request.variable else _show_a_phantom(arrays)

    with open_arrays(file, suffice) as arrays:
        return stored_among(_lists_beside(file) | arrays, request)


def _lists_beside(file: File) -> Arrays:
    """The 2D models of MWSegEval keep their coordinates and frequency in text files."""
    for folder in (".", "../Configuration", "../configuration"):
        if (nodes := Path(str(file)).parent / folder / "xNodes.txt").is_file():
            lists = filter(Path.is_file, map(nodes.with_stem, ("xNodes", "yNodes", "frequency")))
            return {f.stem: in_memory(np.array(read_text(f).split(), float)) for f in lists}
    return {}


def read_hdf5(file: File, request: Request) -> StoredVolume:
    """gprMax's geometry; or datasets in any group, whose attributes count as arrays too."""
    with open_hdf5(file) as root:
        if (metres := _gprmax_spacing(root)) is not None:
            numbers = NamedArray("data", *hdf5_arrays(root)["data"]).volume()
            grid = VoxelGrid.from_spacing(numbers.shape, 1e3 * np.asarray(metres))
            gprmax_table(stored := StoredVolume(numbers, grid), file, root, request)
            return stored
        if _is_scan_or_result(root):
            raise InputError(
                "it holds a scan or a result, not a phantom. "
                "Give a scan to `reconstruct`, and a result to `export`."
            )
        arrays = hdf5_arrays(root)
        images = [root[name] for name, array in arrays.items() if len(array.shape) > 1]
        attributes = {
            f"{image.parent.name}/{key}".lstrip("/"): in_memory(np.asarray(value))
            for image in [root, *images]
            for key, value in {**image.parent.attrs, **image.attrs}.items()
            if np.asarray(value).dtype.kind in "iuf"
        }
        return stored_among(attributes | arrays, request)


def holds_phantom(path: Path) -> bool:
    """Whether the names in an HDF5 file are those of a phantom."""
    with open_hdf5(path) as root:
        is_geometry = _gprmax_spacing(root) is not None
        return is_geometry or not _is_scan_or_result(root) and _show_a_phantom(hdf5_arrays(root))


def _gprmax_spacing(root: Any) -> Any:
    """The voxel size in metres if the file is a geometry of gprMax, and else None."""
    return root.attrs.get("dx_dy_dz", root.attrs.get("dx, dy, dz")) if "data" in root else None


def _is_scan_or_result(root: Any) -> bool:
    is_ours = "napari-microwave" in str(root.attrs.get("format"))
    return is_ours or bool({*root, *root.attrs} & {"domain_mm", "rxs"})


def _show_a_phantom(arrays: Arrays) -> bool:
    """Whether any image or volume has the name of a permittivity or of labels."""
    named = (NamedArray(name, *array) for name, array in arrays.items())
    return any(array.axes > 1 and array.kind in _PHANTOM_KINDS for array in named)


def stored_among(contents: Arrays, request: Request) -> StoredVolume:
    """The volume that `variable` or the names choose, with the arrays that belong to it."""
    arrays = [NamedArray(name, *array) for name, array in contents.items()]
    variable, request.variable = request.variable, None
    chosen = _chosen(arrays, variable)
    values = chosen.volume("iubfc")
    if PERMITTIVITY in (chosen.kind, request.labels) or values.dtype.kind == "c":
        stored = _dielectric(chosen, values, arrays, request)
    else:
        pval = chosen.kind == "uwcem" and chosen.partner("fraction", arrays)
        labels = chosen.kind if chosen.kind in _PHANTOM_KINDS else None
        stored = StoredVolume(values, None, labels, pval.volume() if pval else None)
    stored.unit = chosen.unit
    _add_grid(stored, chosen, arrays)
    # A user who has chosen an array is told only of what may have been meant to go with it.
    kinds = ["fraction"] if variable else {"", *_KINDS} - {*_COORDINATES}
    unread = [a for a in arrays if a.shape == chosen.shape and not a.is_read]
    if unused := [a for a in unread if a.kind in kinds]:
        request.notes.append(f"The phantom is {chosen.name}. Not used: {listed(unused)}.")
    return stored


def _chosen(arrays: Catalogue, variable: str | None) -> NamedArray:
    """The phantom's own volume. `variable` names it, or its struct, or its kind."""
    contents = listed((f"{a} {a.shape}" for a in arrays), 20) or "no arrays of numbers"
    if variable is not None:
        arrays = (
            [a for a in arrays if a.name == variable]
            or [a for a in arrays if variable.lower() in (a.name.lower(), a.leaf)]
            or [a for a in arrays if re.match(re.escape(variable) + "[./{(]", a.name)]
            or [a for a in arrays if a.kind == variable and a.axes > 1]
        )
        if not arrays:
            raise AmbiguousVariable(
                f"there is no array {variable!r}. Set `variable` to one of {contents}."
            )
        if len(arrays) == 1:
            return arrays[0]
    images = [a for a in arrays if a.axes > 1]
    # From the surest sign to the weakest, the first rule that finds anything decides.
    for candidates in (
        [a for a in arrays if a.name.lower() == PERMITTIVITY],
        *([a for a in images if a.kind == kind] for kind in _PHANTOM_KINDS),
        [a for a in images if a.axes == 3 and a.kind != "scan"],
        [a for a in images if not a.kind],
        [a for a in images if a.kind in _COORDINATES],
    ):
        if len(candidates) > 1:
            raise AmbiguousVariable(
                f"there are several volumes: {listed(candidates)}. "
                "Set `variable` to the phantom's.",
                [a.name for a in candidates],
            )
        if candidates and candidates[0].kind not in _NEVER_ALONE:
            return candidates[0]
    if any(a.kind == "scan" for a in images):
        raise InputError(f"it holds {contents}, which looks like a scan and not a phantom.")
    raise InputError(
        f"there is no 3D volume or 2D slice of a phantom; the file holds {contents}. Save "
        "`permittivity`, `conductivity` and `spacing_mm`, or `mtype` and `spacing_mm`."
    )


def _dielectric(
    chosen: NamedArray, values: np.ndarray, arrays: Catalogue, request: Request
) -> StoredVolume:
    """ε, with the loss from a conductivity, or else from an imaginary part."""
    is_complex = values.dtype.kind == "c"
    if loss := chosen.partner("conductivity", arrays):
        if is_complex:
            request.notes.append(
                f"The loss is {loss.name}. The imaginary part of {chosen.name} is not used."
            )
        conductivity = loss.volume() * CONDUCTIVITY.factor(loss.unit)
        return StoredVolume(values.real, labels=PERMITTIVITY, conductivity=conductivity)
    if not (is_complex or (loss := chosen.partner("imaginary", arrays))):
        return StoredVolume(values, labels=PERMITTIVITY)
    frequency = None
    for array, given in chosen.lists(["frequency"], 1, arrays).items():
        [frequency] = in_ghz(given, array.unit, request.notes)
        if not 0.01 <= frequency <= 100:
            raise InputError(
                f"{array} = {given[0]:g} is no microwave frequency. Save it as frequency_ghz."
            )
    return _with_loss(values.real, loss.volume() if loss else values.imag, frequency, request)


def _add_grid(stored: StoredVolume, chosen: NamedArray, arrays: Catalogue) -> None:
    """Give the volume the grid of an affine, or else of any arrays that give its voxel size."""
    if affines := chosen.near("affine", arrays):
        stored.grid = VoxelGrid(three_axes(chosen.shape), affines[0].volume().squeeze())
    elif steps := _steps(chosen, arrays):
        lengths = np.hstack([steps[array] * LENGTH.factor(array.unit) for array in steps])
        if not all(array.unit for array in steps):
            # Such a name may mean anything, so it counts only if it can be a size.
            if not min(lengths) > 0 or len(lengths) not in (1, chosen.axes, 3):
                return
            stored.unitless = listed(steps)
        stored.grid = VoxelGrid.from_spacing(chosen.shape, lengths)


def _steps(chosen: NamedArray, arrays: Catalogue) -> Lists:
    """The voxel size by the arrays that give it, in their units: one array for all axes, or a step
    for each, or coordinates along each."""
    sizes = [size for size in chosen.shape if size > 1]
    if steps := chosen.lists(["spacing"], 3, arrays):
        return steps
    if len(steps := chosen.lists(("dx", "dy", "dz")[: chosen.axes], 1, arrays)) in (1, chosen.axes):
        return steps
    lines = chosen.lists(_COORDINATES[: chosen.axes], max(sizes) + 1, arrays)
    given = list(lines)
    # MATLAB's meshgrid has y along the rows. Nodes may be the centres or the corners of voxels.
    for order in (given, given[1::-1] + given[2:]):
        if [len(lines[array]) for array in order] in (sizes, [size + 1 for size in sizes]):
            gaps = {array: np.abs(np.diff(lines[array])) for array in order}
            if not all(np.allclose(gap, gap.mean(), 0.01, 0) for gap in gaps.values()):
                raise InputError(f"{listed(order)} are not evenly spaced. Resample the volume.")
            return {array: gap.mean() for array, gap in gaps.items()}
    return {}


def _with_loss(
    real: np.ndarray, imaginary: np.ndarray, frequency_ghz: float | None, request: Request
) -> StoredVolume:
    """ε′, with the conductivity σ = ωε₀|ε″| that an imaginary part of either sign stands for."""
    # A solver's rounding may leave a trace of the other sign.
    if min(-imaginary.min().item(), imaginary.max().item()) > 1e-4 * np.abs(imaginary).max():
        raise InputError(
            "the imaginary permittivity has both signs, so some voxels would amplify. "
            "Check that this is a permittivity, and give its loss one sign."
        )
    if frequency_ghz is None and imaginary.any():
        request.notes.append(
            "The complex permittivity comes with no frequency, so the conductivity is that at "
            "`frequency_ghz`. Set that to its frequency, or save `frequency_ghz` in its file."
        )
    loss = np.abs(imaginary) * np.float32(loss_scale(frequency_ghz or CURVES_GHZ))
    return StoredVolume(real, labels=PERMITTIVITY, conductivity=loss, imaginary=not frequency_ghz)
