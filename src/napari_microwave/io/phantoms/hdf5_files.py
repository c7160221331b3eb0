"""What an HDF5 file holds: gprMax's geometry, named arrays, or no phantom at all."""

from pathlib import Path

import h5py

from napari_microwave.errors import InputError
from napari_microwave.io.files import File
from napari_microwave.io.phantoms import array_names, gprmax, hdf5_arrays
from napari_microwave.io.phantoms.volume import Request, StoredVolume
from napari_microwave.model.phantoms.tissues import PERMITTIVITY


def read_hdf5(file: File, request: Request) -> StoredVolume:
    with hdf5_arrays.open_hdf5(file) as opened:
        if gprmax.is_geometry(opened):
            return gprmax.read_geometry(opened, file, request)
        if _is_scan_or_result(opened):
            raise InputError(
                "it holds a scan or a result, not a phantom. Give a scan to `reconstruct`, "
                "and a result to `export`."
            )
        return hdf5_arrays.read_hdf5_arrays(opened, request)


def _is_scan_or_result(opened: h5py.File) -> bool:
    marks = {*opened, *opened.attrs}
    is_ours = "napari-microwave" in str(opened.attrs.get("format", ""))
    return is_ours or bool(marks & {"domain_mm", "rxs"})


def is_phantom_hdf5(path: Path) -> bool:
    try:
        with hdf5_arrays.open_hdf5(path) as opened:
            if gprmax.is_geometry(opened) or _is_scan_or_result(opened):
                return gprmax.is_geometry(opened)
            return any(
                dataset.ndim > 1 and array_names.quantity(name) in (PERMITTIVITY, "uwcem", "native")
                for name, dataset in hdf5_arrays.self_contained_datasets(opened).items()
            )
    except (OSError, InputError):
        return False
