"""MATLAB's `.mat`: version 5 to 7, and version 7.3, which is HDF5. Axes stay in MATLAB's order."""

import io
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, check_unpacked_size
from napari_microwave.io.phantoms.variables import volume_from_variables
from napari_microwave.io.phantoms.volume import StoredVolume, require_real

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read_matlab(file: File, variable: str | None = None) -> StoredVolume:
    # Both libraries seek back and forth, which a member of an archive does very slowly.
    with file.open("rb") if isinstance(file, Path) else io.BytesIO(file.read_bytes()) as stream:
        is_hdf5 = b"\x89HDF\r\n" in stream.read(1024)
        stream.seek(0)
        return _read_v73(stream, variable) if is_hdf5 else _read_v5(stream, variable)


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


def _read_v5(stream: IO[bytes], variable: str | None) -> StoredVolume:
    shapes = {
        name: shape
        for name, shape, kind in scipy.io.whosmat(stream)
        if kind.startswith(_NUMERIC_CLASSES)
    }

    def load(name: str) -> np.ndarray:
        stream.seek(0)
        return scipy.io.loadmat(stream, variable_names=[name])[name]

    return volume_from_variables(shapes, load, variable)


def _read_v73(stream: IO[bytes], variable: str | None) -> StoredVolume:
    with h5py.File(stream, "r") as file:
        datasets = {n: d for n, d in self_contained_datasets(file).items() if "/" not in n}

        def load(name: str) -> np.ndarray:
            require_real(datasets[name].dtype)
            check_unpacked_size(datasets[name].nbytes)
            return np.transpose(datasets[name][()])

        shapes = {name: dataset.shape[::-1] for name, dataset in datasets.items()}
        return volume_from_variables(shapes, load, variable)
