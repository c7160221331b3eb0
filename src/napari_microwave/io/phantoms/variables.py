"""Finding the phantom among the named arrays of a NumPy or MATLAB file."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.volume import StoredVolume, require_real
from napari_microwave.phantoms.tissues import PERMITTIVITY
from napari_microwave.phantoms.voxels import VoxelGrid, checked_shape

# The names that say what an array means, as values of the setting `labels`.
MEANINGS = {"permittivity": PERMITTIVITY, "mtype": "uwcem", "tissues": "native"}


def volume_from_variables(
    shapes: Mapping[str, tuple[int, ...]], load: Callable[[str], np.ndarray], variable: str | None
) -> StoredVolume:
    """Choose by the arrays' names and `shapes`, and `load` only those that are needed."""
    names = {name.lower(): name for name in shapes}
    chosen = _chosen(shapes, names, variable)
    meaning = MEANINGS.get(chosen.lower())

    def volume(name: str) -> np.ndarray:
        shape = checked_shape(shapes[name])
        values = load(name)
        require_real(values.dtype)
        return values.reshape(shape)

    def small(key: str) -> np.ndarray:
        if math.prod(shapes[names[key]]) > 16:
            raise InputError(
                f"{key} has shape {shapes[names[key]]}. Save spacing_mm as three lengths, "
                "or affine as a 4 x 4 matrix."
            )
        return load(names[key])

    values = volume(chosen)
    grid = None
    if "affine" in names:
        grid = VoxelGrid(checked_shape(values.shape), small("affine"))
    elif "spacing_mm" in names:
        grid = VoxelGrid.from_spacing(values.shape, small("spacing_mm"))
    if meaning != PERMITTIVITY:
        fraction = volume(names["pval"]) if meaning == "uwcem" and "pval" in names else None
        return StoredVolume(values, grid, meaning, fraction=fraction)
    conductivity = volume(names["conductivity"]) if "conductivity" in names else None
    return StoredVolume(values, grid, meaning, conductivity=conductivity)


def _chosen(
    shapes: Mapping[str, tuple[int, ...]], names: Mapping[str, str], variable: str | None
) -> str:
    contents = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no arrays"
    if variable is not None:
        if variable not in shapes:
            raise InputError(
                f"there is no array {variable!r}; the file holds {contents}. "
                "Set `variable` to one of those."
            )
        return variable
    for known in MEANINGS:
        if known in names:
            return names[known]
    volumes = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) == 3]
    if not volumes:
        raise InputError(
            f"there is no 3D volume; the file holds {contents}. Save `permittivity`, "
            "`conductivity` and `spacing_mm`, or `mtype` and `spacing_mm`."
        )
    if len(volumes) > 1:
        raise InputError(
            f"there are several volumes: {', '.join(volumes)}. Set `variable` to the phantom's."
        )
    return volumes[0]
