"""Finding the phantom among named arrays: in NumPy, MATLAB and HDF5 files, and gprMax's geometry.

The arrays' names and shapes say which is the phantom, and which give its conductivity, its
frequency and its voxel size. Only those are read.
"""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.arrays import (
    Arrays,
    hdf5_arrays,
    hdf5_values,
    in_memory,
    npy_array,
    open_arrays,
    open_hdf5,
    require_numbers,
)
from napari_microwave.io.files import File, read_text
from napari_microwave.io.phantoms.formats import Request, StoredVolume
from napari_microwave.io.phantoms.tables import gprmax_table
from napari_microwave.io.units import CONDUCTIVITY, FREQUENCY, LENGTH, split_unit
from napari_microwave.model.materials import loss_scale
from napari_microwave.model.phantoms.phantom import CURVES_GHZ
from napari_microwave.model.phantoms.tissues import PERMITTIVITY, AmbiguousVariable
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


class ArrayName(NamedTuple):
    """What the name of an array says, such as "model.epsR_true" or "sigma_mS_per_m".

    holder, leaf: the structs or groups that hold it, and the rest of the name in lower case.
    kind: a key of `_KINDS`, or "".
    qualifier: what tells one pair of arrays from another: the "true" of eps_true and sigma_true.
    """

    holder: str
    leaf: str
    kind: str
    unit: str
    qualifier: str


def parse_name(name: str) -> ArrayName:
    """Letter case, underscores and camel case make no difference."""
    leaf = re.split("[./]", name)[-1]
    words, unit = split_unit(leaf[:200])
    if not unit:
        words = split_unit(re.sub("(?<=[a-z])(?=[A-Z])", " ", leaf[:200]))[0]
    words = re.sub(r"(?<=[a-z])(?=\d)", " ", words)
    kind = next((kind for kind, known in _KINDS.items() if re.search(known, words)), "")
    return ArrayName(name.removesuffix(leaf), leaf.lower(), kind, unit, re.sub(_FILLERS, "", words))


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
        return Catalogue(_lists_beside(file) | arrays).phantom(request)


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
            numbers = Catalogue(hdf5_arrays(root)).volume("data")
            grid = VoxelGrid.from_spacing(numbers.shape, 1e3 * np.asarray(metres))
            keys = hdf5_values(root["material_keys"]) if "material_keys" in root else None
            stored = StoredVolume(numbers, grid)
            gprmax_table(stored, file, root.attrs.get("MaterialDatabase"), keys, request)
            return stored
        if _is_scan_or_result(root):
            raise InputError("it holds a scan or a result. Give it to `reconstruct` or `export`.")
        arrays = hdf5_arrays(root)
        images = [root[name] for name, array in arrays.items() if len(array.shape) > 1]
        attributes = {
            f"{image.parent.name}/{key}".lstrip("/"): in_memory(np.asarray(value))
            for image in [root, *images]
            for key, value in {**image.parent.attrs, **image.attrs}.items()
            if np.asarray(value).dtype.kind in "iuf"
        }
        return Catalogue(attributes | arrays).phantom(request)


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
    catalogue = Catalogue(arrays)
    return any(catalogue.axes(name) > 1 for name in catalogue.of_kind(*_PHANTOM_KINDS))


class Catalogue:
    """The arrays of one file, with what their names say and which of them have been read."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays, self._unread = arrays, dict(arrays)
        self.names = {name: parse_name(name) for name in arrays}

    def phantom(self, request: Request) -> StoredVolume:
        """The volume that `variable` or the names choose, with the arrays that belong to it."""
        variable, request.variable = request.variable, None
        chosen = self._chosen(variable)
        kind, values = self.names[chosen].kind, self.volume(chosen, "iubfc")
        if PERMITTIVITY in (kind, request.labels) or values.dtype.kind == "c":
            stored = self._dielectric(chosen, values, request)
        else:
            pval = kind == "uwcem" and self.partner(chosen, "fraction")
            labels = kind if kind in _PHANTOM_KINDS else None
            stored = StoredVolume(values, None, labels, self.volume(pval) if pval else None)
        self._add_grid(stored, chosen)
        # A user who has chosen an array is told only of what may have been meant to go with it.
        kinds = ["fraction"] if variable else {"", *_KINDS} - {*_COORDINATES}
        alike = [n for n in self._unread if self._unread[n].shape == self._arrays[chosen].shape]
        if unused := [name for name in alike if self.names[name].kind in kinds]:
            request.notes.append(f"The phantom is {chosen}. Not used: {', '.join(unused[:8])}.")
        return stored

    def axes(self, name: str) -> int:
        """How many of an array's axes are longer than 1."""
        return sum(size > 1 for size in self._arrays[name].shape)

    def of_kind(self, *kinds: str) -> list[str]:
        """The names that say one of these kinds."""
        return [name for name in self.names if self.names[name].kind in kinds]

    def volume(self, name: str, dtype_kinds: str = "iubf") -> np.ndarray:
        """An array on three axes, whose size is checked before it is read."""
        shape = three_axes(self._arrays[name].shape)
        self._unread.pop(name, None)
        values = self._arrays[name].load()
        require_numbers(values.dtype, dtype_kinds)
        return values.reshape(shape)

    def partner(self, chosen: str, kind: str) -> str | None:
        """The volume of a kind that belongs to `chosen`, as sigma_true does to eps_true."""
        names = [name for name in self._near(chosen, kind) if self.axes(name) >= self.axes(chosen)]
        alike = [n for n in names if self.names[n].qualifier == self.names[chosen].qualifier]
        names = [name for name in alike if self.names[name].leaf == kind] or alike or names
        if len(names) > 1:
            raise InputError(f"any of {', '.join(names[:8])} may belong to {chosen}. Save one.")
        return names[0] if names else None

    def _near(self, chosen: str, kind: str) -> list[str]:
        """The arrays of a kind that lie beside `chosen`, or else anywhere."""
        names = [name for name in self.of_kind(kind) if name != chosen]
        return [n for n in names if self.names[n].holder == self.names[chosen].holder] or names

    def _lists(self, chosen: str, kind: str, longest: int) -> dict[str, np.ndarray]:
        """Those of `_near` that are at most `longest` real numbers, as flat arrays."""
        lists = {}
        for name in self._near(chosen, kind):
            if 0 < math.prod(self._arrays[name].shape) <= longest:
                with suppress(InputError):  # text or objects under a name that we know
                    require_numbers((values := self._arrays[name].load()).dtype, "iuf")
                    lists[name] = values.astype(np.float64).ravel()
        return lists

    def _chosen(self, variable: str | None) -> str:
        """The name of the phantom's own volume. `variable` names it, or its struct."""
        listed = [f"{name} {array.shape}" for name, array in self._arrays.items()]
        contents = ", ".join(listed[:20]) + ", ..." * (len(listed) > 20) or "no arrays of numbers"
        names = list(self.names)
        if variable is not None:
            alike = [n for n in names if variable.lower() in (n.lower(), self.names[n].leaf)]
            if variable in names or len(alike) == 1:
                return variable if variable in names else alike[0]
            names = alike or [n for n in names if re.match(re.escape(variable) + "[./{(]", n)]
            if not names:
                raise AmbiguousVariable(
                    f"there is no array {variable!r}. Set `variable` to one of {contents}."
                )
        images = {name: self.names[name].kind for name in names if self.axes(name) > 1}
        # From the surest sign to the weakest, the first rule that finds anything decides.
        for candidates in (
            [name for name in names if name.lower() == PERMITTIVITY],
            *([name for name in images if images[name] == kind] for kind in _PHANTOM_KINDS),
            [name for name in images if self.axes(name) == 3 and images[name] != "scan"],
            [name for name in images if not images[name]],
            [name for name in images if images[name] in _COORDINATES],
        ):
            if len(candidates) > 1:
                raise AmbiguousVariable(
                    f"there are several volumes: {', '.join(candidates[:20])}. "
                    "Set `variable` to the phantom's.",
                    candidates,
                )
            if candidates and images.get(candidates[0]) not in _NEVER_ALONE:
                return candidates[0]
        if "scan" in images.values():
            raise InputError(f"it holds {contents}, which looks like a scan and not a phantom.")
        raise InputError(
            f"there is no 3D volume or 2D slice of a phantom; the file holds {contents}. Save "
            "`permittivity`, `conductivity` and `spacing_mm`, or `mtype` and `spacing_mm`."
        )

    def _dielectric(self, chosen: str, values: np.ndarray, request: Request) -> StoredVolume:
        """ε, with the loss from a conductivity, or else from an imaginary part."""
        is_complex = values.dtype.kind == "c"
        if name := self.partner(chosen, "conductivity"):
            if is_complex:
                request.notes.append(f"The loss is {name}, and not the imaginary part of {chosen}.")
            conductivity = self.volume(name) * CONDUCTIVITY.factor(self.names[name].unit)
            return StoredVolume(values.real, labels=PERMITTIVITY, conductivity=conductivity)
        if is_complex or (name := self.partner(chosen, "imaginary")):
            imaginary = self.volume(name) if name else values.imag
            return _with_loss(values.real, imaginary, self._frequency_ghz(chosen), request)
        return StoredVolume(values, labels=PERMITTIVITY)

    def _frequency_ghz(self, chosen: str) -> float | None:
        """The frequency of a complex ε, if the file gives one."""
        for name, [value] in self._lists(chosen, "frequency", 1).items():
            # Only one unit makes a microwave frequency of a number.
            guess = "Hz" if value >= 1e7 else "MHz" if value > 100 else "GHz"
            frequency = value * FREQUENCY.factor(self.names[name].unit or guess)
            if not 0.01 <= frequency <= 100:
                raise InputError(f"{name} = {value:g} is no microwave frequency. Give it in GHz.")
            return frequency
        return None

    def _add_grid(self, stored: StoredVolume, chosen: str) -> None:
        """Give the volume the grid of an affine, or else of any arrays that give its voxel size."""
        shape = stored.values.shape
        if affines := self._near(chosen, "affine"):
            stored.grid = VoxelGrid(three_axes(shape), self.volume(affines[0]).squeeze())
        elif steps := self._steps(chosen):
            lengths = np.hstack([steps[n] * LENGTH.factor(self.names[n].unit) for n in steps])
            if not all(self.names[name].unit for name in steps):
                # Such a name may mean anything, so it counts only if it can be a size.
                if not min(lengths) > 0 or len(lengths) not in (1, self.axes(chosen), 3):
                    return
                stored.unitless = ", ".join(steps)
            stored.grid = VoxelGrid.from_spacing(shape, lengths)

    def _steps(self, chosen: str) -> dict[str, Any]:
        """The voxel size by the names that give it, in their units: one array for all axes, or a
        step for each, or coordinates along each."""
        sizes = [size for size in self._arrays[chosen].shape if size > 1]
        if spacings := self._lists(chosen, "spacing", 3):
            name = max(spacings, key=lambda name: bool(self.names[name].unit))
            return {name: spacings[name]}

        def along_axes(prefix: str, longest: int) -> dict[str, np.ndarray]:
            lists = (self._lists(chosen, prefix + axis, longest) for axis in "xyz"[: len(sizes)])
            return dict(next(iter(found.items())) for found in lists if found)

        if len(steps := along_axes("d", 1)) in (1, len(sizes)):
            return steps
        names = list(lines := along_axes("", max(sizes) + 1))
        # MATLAB's meshgrid has y along the rows. Nodes may be the centres or the corners of voxels.
        for order in (names, names[1::-1] + names[2:]):
            if [len(lines[name]) for name in order] in (sizes, [size + 1 for size in sizes]):
                gaps = {name: np.abs(np.diff(lines[name])) for name in order}
                if not all(np.allclose(gap, gap.mean(), 0.01, 0) for gap in gaps.values()):
                    raise InputError(f"{', '.join(order)} are not evenly spaced. Resample it.")
                return {name: gap.mean() for name, gap in gaps.items()}
        return {}


def _with_loss(
    real: np.ndarray, imaginary: np.ndarray, frequency_ghz: float | None, request: Request
) -> StoredVolume:
    """ε′, with the conductivity σ = ωε₀|ε″| that an imaginary part of either sign stands for."""
    # A solver's rounding may leave a trace of the other sign.
    if min(-imaginary.min().item(), imaginary.max().item()) > 1e-4 * np.abs(imaginary).max():
        raise InputError("the imaginary permittivity has both signs. Give the loss one sign.")
    if frequency_ghz is None and imaginary.any():
        request.notes.append(
            "The complex permittivity comes with no frequency, so the conductivity is that at "
            "`frequency_ghz`. Set that to its frequency, or save `frequency_ghz` in its file."
        )
    loss = np.abs(imaginary) * np.float32(loss_scale(frequency_ghz or CURVES_GHZ))
    return StoredVolume(real, labels=PERMITTIVITY, conductivity=loss, imaginary=not frequency_ghz)
