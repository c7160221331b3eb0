"""Arrays in HDF5: a file of one's own, or MATLAB's version 7.3."""

from collections.abc import Iterator
from contextlib import contextmanager

import h5py
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, check_unpacked_size, open_seekable
from napari_microwave.io.phantoms.variables import volume_from_variables
from napari_microwave.io.phantoms.volume import Request, StoredVolume

MAX_ARRAYS = 20_000


@contextmanager
def open_hdf5(file: File) -> Iterator[h5py.File]:
    """Through a stream, which no other program's lock stops."""
    with open_seekable(file) as stream, h5py.File(stream, "r") as opened:
        yield opened


def self_contained_datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Every dataset by its path. Refuses a file that draws its data from other files."""
    datasets = {}

    def collect(name: str, link: object) -> str | None:
        if isinstance(link, h5py.ExternalLink):
            return name
        if isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            datasets[name] = item
            return name if item.is_virtual or item.external else None
        return None

    if outside := file.visititems_links(collect):
        raise InputError(
            f"the array {outside} is stored in another file. Save all the data in one file."
        )
    return datasets


def loaded(dataset: h5py.Dataset) -> np.ndarray:
    """MATLAB's pairs of real and imaginary parts become complex numbers."""
    check_unpacked_size(max(dataset.nbytes, dataset.dtype.itemsize * np.prod(dataset.chunks or 0)))
    values = np.asarray(dataset[()])
    is_pair = values.dtype.names == ("real", "imag")
    return values["real"] + 1j * values["imag"] if is_pair else values


def as_text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def is_numeric(dataset: h5py.Dataset) -> bool:
    is_numbers = dataset.dtype.kind in "iubfc" or dataset.dtype.names == ("real", "imag")
    return is_numbers and dataset.shape is not None


def read_hdf5_arrays(file: h5py.File, request: Request) -> StoredVolume:
    """Datasets in any group, with attributes for the voxel size and the frequency."""
    datasets = {name: d for name, d in self_contained_datasets(file).items() if is_numeric(d)}
    check_array_count(len(datasets))
    small = {}
    for item in [file, *(d for d in datasets.values() if d.ndim > 1)]:
        for owner in (item.parent, item):
            prefix = item.parent.name.lstrip("/") + "/" * (item.parent.name != "/")
            for key, value in owner.attrs.items():
                if np.asarray(value).dtype.kind in "iuf":
                    small[prefix + key] = np.asarray(value)
    shapes = {name: array.shape for name, array in (small | datasets).items()}
    return volume_from_variables(
        shapes, lambda name: loaded(datasets[name]) if name in datasets else small[name], request
    )


def check_array_count(count: int) -> None:
    if count > MAX_ARRAYS:
        raise InputError(
            f"the file holds over {MAX_ARRAYS:,} arrays. Save the phantom in a file of its own."
        )
