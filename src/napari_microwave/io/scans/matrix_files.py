"""S-matrices as arrays: in a MATLAB file, or in the output of a port study of gprMax."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePath

import h5py
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, open_seekable, size_of
from napari_microwave.io.scans.parameters import without_placeholders
from napari_microwave.io.scans.sweeps import Sweep, check_count, from_matrices
from napari_microwave.io.scans.text import check_bytes
from napari_microwave.io.units import in_ghz

_MATRIX = r"s|s_?(params?|parameters?|par|mat|matrix|data|meas|ij)|parameters"
_FREQUENCY = r"(?:f|freqs?|frequency|frequencies)(?:_?(?:vec|list|axis))?_?([kmg]?hz)?"

Shapes = dict[str, tuple[int, ...]]


def is_matrix_file(file: File) -> bool:
    if PurePath(file.name).suffix.lower() not in (".mat", ".h5"):
        return False
    try:
        check_bytes(size_of(file))
        with _arrays(file) as (shapes, _):
            return all(_named(shapes, pattern) for pattern in (_MATRIX, _FREQUENCY))
    except Exception:  # a damaged file raises anything at all in SciPy
        return False


def read_matrix_file(file: File) -> Sweep:
    with _arrays(file) as (shapes, load):
        names = [_named(shapes, pattern) for pattern in (_MATRIX, _FREQUENCY)]
        if several := next((found for found in names if len(found) > 1), None):
            raise InputError(f"it holds both {' and '.join(several)}. Save one of them.")
        (matrix,), (frequency,) = names
        check_count(max(math.prod(shapes[matrix]), math.prod(shapes[frequency])))
        values, frequencies = load(matrix), load(frequency).real.ravel().astype(float)
        if shapes.get("valid_S") == values.shape:
            values = np.where(load("valid_S"), values, 0)
    if not np.iscomplexobj(values):
        raise InputError(f"`{matrix}` is real, and an image needs the phase too. Save it complex.")
    values = np.where(np.isfinite(values), np.atleast_3d(values), 0).astype(complex)
    layouts = [
        matrices
        for axis in (2, 0, 1)
        if (matrices := np.moveaxis(values, axis, 0)).shape
        == (len(frequencies), *matrices.shape[-1:] * 2)
    ]
    if not layouts:
        raise InputError(
            f"`{matrix}` has the shape {shapes[matrix]}, and `{frequency}` has {len(frequencies)} "
            "values. Save it as receiver × transmitter × frequency, with a row and a column for "
            "each port."
        )
    # With as many ports as frequencies, reciprocity tells the axes apart.
    matrices = min(layouts, key=lambda s: float(np.linalg.norm(s - s.transpose(0, 2, 1))))
    notes: list[str] = []
    unit = re.findall("[kmg]?hz$", frequency.lower())
    frequencies = in_ghz(frequencies, "".join(unit), notes)
    return from_matrices(frequencies, without_placeholders(matrices, notes), notes)


def _named(shapes: Shapes, pattern: str) -> list[str]:
    return [name for name in shapes if re.fullmatch(pattern, name.lower())]


@contextmanager
def _arrays(file: File) -> Iterator[tuple[Shapes, Callable[[str], np.ndarray]]]:
    """The shapes of the numeric variables, and what loads one, in the writer's order of axes."""
    import scipy.io  # slow to import

    with open_seekable(file) as stream:
        start = stream.read(1024)
        if b"\x89HDF\r\n" not in start:
            listed = scipy.io.whosmat(stream)
            yield (
                {name: shape for name, shape, kind in listed if kind in ("double", "single")},
                lambda name: scipy.io.loadmat(stream, variable_names=[name])[name],
            )
            return
        with h5py.File(stream, "r") as root:
            own = [name for name in root if isinstance(root.get(name, getlink=True), h5py.HardLink)]
            found = {name: root[name] for name in own if isinstance(root[name], h5py.Dataset)}
            found = {n: data for n, data in found.items() if not (data.external or data.is_virtual)}
            order = -1 if start.startswith(b"MATLAB") else 1

            def load(name: str) -> np.ndarray:
                values = np.asarray(found[name][()]).T if order < 0 else np.asarray(found[name][()])
                return values["real"] + 1j * values["imag"] if values.dtype.names else values

            yield {name: data.shape[::order] for name, data in found.items()}, load
