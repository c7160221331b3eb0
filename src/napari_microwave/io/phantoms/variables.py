"""Finding the phantom among the named arrays of a NumPy, MATLAB, HDF5 or VTK file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.phantoms import array_names
from napari_microwave.io.phantoms.array_names import holder, leaf, qualifier, quantity
from napari_microwave.io.phantoms.volume import Request, StoredVolume, require_real
from napari_microwave.io.units import CONDUCTIVITY, FREQUENCY, LENGTH
from napari_microwave.model.materials import loss_scale
from napari_microwave.model.phantoms.phantom import CURVES_GHZ
from napari_microwave.model.phantoms.tissues import PERMITTIVITY
from napari_microwave.model.phantoms.voxels import VoxelGrid, three_axes

Shapes = Mapping[str, tuple[int, ...]]


class Arrays:
    """A file's arrays by name, of which `load` reads only those that are needed."""

    def __init__(self, shapes: Shapes, load: Callable[[str], np.ndarray]) -> None:
        self.shapes, self._load = shapes, load
        self.kinds = {name: quantity(name) for name in shapes}
        self.used: set[str] = set()

    def load(self, name: str) -> np.ndarray:
        self.used.add(name)
        return self._load(name)

    def axes(self, name: str) -> int:
        return sum(size > 1 for size in self.shapes[name])

    def volume(self, name: str, *, may_be_complex: bool = False) -> np.ndarray:
        shape = three_axes(self.shapes[name])
        values = self.load(name)
        if not (may_be_complex and values.dtype.kind == "c"):
            require_real(values.dtype)
        return values.reshape(shape)

    def near(self, chosen: str, kind: str) -> list[str]:
        """The arrays of a kind that lie beside `chosen`, or else anywhere."""
        names = [name for name in self.shapes if self.kinds[name] == kind and name != chosen]
        return [name for name in names if holder(name) == holder(chosen)] or names

    def partner(self, chosen: str, kind: str) -> str | None:
        """The volume of a kind that belongs to `chosen`, as sigma_true does to eps_true."""
        names = [name for name in self.near(chosen, kind) if self.axes(name) >= self.axes(chosen)]
        alike = [name for name in names if qualifier(name) == qualifier(chosen)]
        names = [name for name in alike if leaf(name).lower() == kind] or alike or names
        if len(names) > 1:
            raise InputError(
                f"any of {', '.join(names[:8])} may belong to {chosen}. Save only the right one."
            )
        return names[0] if names else None

    def numbers(self, name: str, most: int) -> np.ndarray | None:
        """A short list, or None if the array is longer."""
        if not 0 < math.prod(self.shapes[name]) <= most:
            return None
        try:
            values = self.load(name)
        except InputError:  # text or objects under a name that we know
            return None
        return values.astype(np.float64) if values.dtype.kind in "iuf" else None


def volume_from_variables(
    shapes: Shapes, load: Callable[[str], np.ndarray], request: Request
) -> StoredVolume:
    """Choose by the arrays' names and `shapes`."""
    arrays = Arrays(shapes, load)
    chosen = _chosen(arrays, request.take("variable"))
    kind, values = arrays.kinds[chosen], arrays.volume(chosen, may_be_complex=True)
    told_so = str(request.labels).lower() == PERMITTIVITY
    if kind == PERMITTIVITY or told_so or values.dtype.kind == "c":
        stored = _dielectric(arrays, chosen, values, request)
    else:
        pval = arrays.partner(chosen, "fraction") if kind == "uwcem" else None
        labels = kind if kind in ("uwcem", "native") else None
        stored = StoredVolume(values, None, labels, None if pval is None else arrays.volume(pval))
    stored = _with_size(stored, arrays, chosen)
    left = [n for n, shape in shapes.items() if shape == shapes[chosen] and n not in arrays.used]
    left = [name for name in left if arrays.kinds[name] not in ("x", "y", "z")]
    if request.variable is not None:
        left = [name for name in left if arrays.kinds[name] in ("conductivity", "fraction")]
        left = [] if stored.conductivity is not None or stored.fraction is not None else left
    if left:
        request.notes.append(f"The phantom is {chosen}. Not used: {', '.join(left[:8])}.")
    return stored


def _chosen(arrays: Arrays, variable: str | None) -> str:
    listed = [f"{name} {shape}" for name, shape in arrays.shapes.items()]
    contents = ", ".join(listed[:20]) + ", ..." * (len(listed) > 20) or "no arrays of numbers"
    names = list(arrays.shapes)
    if variable is not None:
        if variable in names:
            return variable
        inside = tuple(variable + mark for mark in "./{(")
        alike = [name for name in names if variable.lower() in (name.lower(), leaf(name).lower())]
        if len(alike) == 1:
            return alike[0]
        names = alike or [name for name in names if name.startswith(inside)]
        if not names:
            raise InputError(
                f"there is no array {variable!r}; the file holds {contents}. "
                "Set `variable` to one of those."
            )
    images = [name for name in names if arrays.axes(name) > 1]
    unknown = [name for name in images if arrays.kinds[name] is None]
    for candidates in (
        [name for name in names if name.lower() == PERMITTIVITY],
        *([n for n in images if arrays.kinds[n] == k] for k in ("uwcem", "native", PERMITTIVITY)),
        [name for name in images if arrays.axes(name) == 3 and arrays.kinds[name] != "scan"],
        unknown,
        [name for name in images if arrays.kinds[name] in ("x", "y", "z")],
    ):
        if len(candidates) > 1:
            raise InputError(
                f"there are several volumes: {', '.join(candidates[:20])}. "
                "Set `variable` to the phantom's."
            )
        if candidates and arrays.kinds[candidates[0]] not in ("conductivity", "other", "imaginary"):
            return candidates[0]
    if any(arrays.kinds[name] == "scan" for name in images):
        raise InputError(f"it holds {contents}, which looks like a scan and not like a phantom.")
    raise InputError(
        f"there is no 3D volume or 2D slice of a phantom; the file holds {contents}. Save "
        "`permittivity`, `conductivity` and `spacing_mm`, or `mtype` and `spacing_mm`."
    )


def _dielectric(arrays: Arrays, chosen: str, values: np.ndarray, request: Request) -> StoredVolume:
    stored = StoredVolume(values.real, None, PERMITTIVITY)
    if name := arrays.partner(chosen, "conductivity"):
        if values.dtype.kind == "c":
            request.notes.append(f"The loss is {name}; the imaginary part of {chosen} is not used.")
        factor = CONDUCTIVITY.factor(array_names.unit(name))
        conductivity = arrays.volume(name)
        return replace(stored, conductivity=conductivity * factor if factor != 1 else conductivity)
    if values.dtype.kind == "c":
        return with_loss(stored, values.imag, _frequency_ghz(arrays, chosen), request)
    if name := arrays.partner(chosen, "imaginary"):
        return with_loss(stored, arrays.volume(name), _frequency_ghz(arrays, chosen), request)
    return stored


def with_loss(
    stored: StoredVolume, imaginary: np.ndarray, frequency_ghz: float | None, request: Request
) -> StoredVolume:
    """Adds the conductivity that an imaginary permittivity, of either sign, stands for."""
    if min(-imaginary.min().item(), imaginary.max().item()) > 1e-4 * np.abs(imaginary).max():
        raise InputError(
            "the imaginary permittivity has both signs, so some voxels would amplify. "
            "Check that this is a permittivity, and give its loss one sign."
        )
    if frequency_ghz is None and imaginary.any():
        request.notes.append(
            "The file gives no frequency for its complex permittivity, so the conductivity is that "
            "at `frequency_ghz`. Set that to the file's frequency, or save `frequency_ghz` in it."
        )
    conductivity = np.abs(imaginary) * np.float32(loss_scale(frequency_ghz or CURVES_GHZ))
    return replace(stored, conductivity=conductivity, imaginary=frequency_ghz is None)


def _frequency_ghz(arrays: Arrays, chosen: str) -> float | None:
    for name in arrays.near(chosen, "frequency"):
        if (values := arrays.numbers(name, 1)) is not None:
            # Only one unit makes a microwave frequency of a number.
            value, unit = values.item(), array_names.unit(name)
            unit = unit or ("Hz" if value >= 1e7 else "MHz" if value > 100 else "GHz")
            if not 0.01 <= (frequency := value * FREQUENCY.factor(unit)) <= 100:
                raise InputError(
                    f"{name} = {value:g} is no microwave frequency. Save it as frequency_ghz."
                )
            return float(frequency)
    return None


def _with_size(stored: StoredVolume, arrays: Arrays, chosen: str) -> StoredVolume:
    shape = three_axes(stored.values.shape)
    for name in arrays.near(chosen, "affine")[:1]:
        if arrays.shapes[name] != (4, 4):
            raise InputError(f"{name} has shape {arrays.shapes[name]}. Save a 4 x 4 matrix.")
        return replace(stored, grid=VoxelGrid(shape, arrays.load(name)))
    names, lengths = _spacing(arrays, chosen)
    if not names:
        return stored
    units = [array_names.unit(name) for name in names]
    if not all(units):
        # Such a name may mean anything, so it counts only if it can be a size.
        if not (lengths > 0).all() or len(lengths) not in (1, arrays.axes(chosen), 3):
            return stored
        return replace(stored, bare_spacing=(", ".join(names), lengths))
    lengths = lengths * [LENGTH.factor(unit) for unit in units]
    return replace(stored, grid=VoxelGrid.from_spacing(shape, lengths))


def _spacing(arrays: Arrays, chosen: str) -> tuple[list[str], np.ndarray]:
    """The arrays that give the voxel size, and its lengths in their units."""
    for name in sorted(arrays.near(chosen, "spacing"), key=lambda n: not array_names.unit(n)):
        if (lengths := arrays.numbers(name, 3)) is not None:
            return [name], lengths.ravel()
        if array_names.unit(name):
            raise InputError(f"{name} has shape {arrays.shapes[name]}. Save one length or three.")
    sizes = [size for size in arrays.shapes[chosen] if size > 1]
    steps = {
        name: step.item()
        for kind in ("dx", "dy", "dz")[: len(sizes)]
        for name in arrays.near(chosen, kind)[:1]
        if (step := arrays.numbers(name, 1)) is not None
    }
    if len(steps) in (1, len(sizes)):
        return list(steps), np.array(list(steps.values()))
    lines = {
        name: line.ravel()
        for kind in "xyz"[: len(sizes)]
        for name in arrays.near(chosen, kind)[:1]
        if arrays.axes(name) == 1 and (line := arrays.numbers(name, max(sizes) + 1)) is not None
    }
    names = list(lines)
    # MATLAB's meshgrid has y along the rows. Nodes may be the centres or the corners of voxels.
    for order in (names, names[1::-1] + names[2:]):
        if len(order) == len(sizes) and {
            len(lines[n]) - size for n, size in zip(order, sizes, strict=True)
        } in ({0}, {1}):
            gaps = [np.abs(np.diff(lines[name])) for name in order]
            if not all(np.allclose(gap, gap.mean(), rtol=0.01, atol=0) for gap in gaps):
                raise InputError(
                    f"{', '.join(order)} are not evenly spaced. Resample the phantom to voxels."
                )
            return order, np.array([gap.mean() for gap in gaps])
    return [], np.empty(0)
