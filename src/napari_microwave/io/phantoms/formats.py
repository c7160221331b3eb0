"""Which reader opens which file, folder or archive."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, naming, open_archive, size_of
from napari_microwave.io.phantoms import array_names, uwcem
from napari_microwave.io.phantoms.request import Request
from napari_microwave.io.phantoms.volume import StoredVolume
from napari_microwave.io.signatures import mistaken_kind
from napari_microwave.io.units import CONDUCTIVITY
from napari_microwave.phantoms.tissues import PERMITTIVITY

VOLUME_SUFFIXES = (".npz", ".npy", ".mha", ".mhd", ".nii", ".nii.gz", ".nrrd", ".nhdr", ".mat")
MESH_SUFFIXES = (".inp", ".avs", ".msh", ".vtk", ".vtu", ".vti", ".xdmf", ".xmf")
IMAGE_SUFFIXES = (".tif", ".tiff", ".png")
HDF5_SUFFIXES = (".h5", ".hdf5")
SUFFIXES = VOLUME_SUFFIXES + MESH_SUFFIXES + IMAGE_SUFFIXES + HDF5_SUFFIXES
_OF_NAMED_ARRAYS = (".npz", ".mat", *MESH_SUFFIXES, *HDF5_SUFFIXES)

# For the napari reader, which also takes folders. `is_phantom_path` narrows .txt and HDF5.
# A PNG has no voxel size to lose, so napari's own reader serves.
FILENAME_PATTERNS = tuple(f"*{s}" for s in (*SUFFIXES, ".zip", ".txt") if s != ".png")


def is_phantom_path(path: str | Path) -> bool:
    """Whether a path is one for `load_phantom`, judged by its name; HDF5 by the names in it."""
    path = Path(path)
    if path.is_dir():
        return bool(uwcem.folder_files(path))
    if path.suffix.lower() in HDF5_SUFFIXES:
        return _is_phantom_hdf5(path)
    return path.name.lower().endswith((*SUFFIXES, ".zip")) or uwcem.part_of(path) is not None


def read_stored(path: Path, request: Request | None = None) -> StoredVolume:
    """What a file, folder or archive holds."""
    request = request or Request()
    if path.is_dir():
        files = uwcem.folder_files(path) or [file for file in path.iterdir() if file.is_file()]
        return _read_among(files, path.name, request)
    if path.name.lower().endswith(SUFFIXES):
        stored = _with_conductivity_beside(_read_file(path, request), path, request)
        return _with_named_labels(stored, path.name)
    if path.suffix.lower() == ".zip":
        with open_archive(path) as members:
            if not uwcem.part_of(path) or "breastinfo" in map(uwcem.part_of, members):
                return _read_among(members, path.name, request)
    if not (kind := mistaken_kind(path)) and (files := uwcem.folder_files(path)):
        return uwcem.read_uwcem(files, request, path)
    raise InputError(
        f"this kind of file is not read: {kind}"
        if kind
        else f"this kind of file is not read as a phantom. Use a UWCEM folder, or "
        f"{', '.join(SUFFIXES)}, plain or in a .zip."
    )


def _read_among(files: Sequence[File], container: str, request: Request) -> StoredVolume:
    if any(map(uwcem.part_of, files)):
        return uwcem.read_uwcem(files, request)
    # A picture beside a volume only shows it, and HDF5 beside XDMF holds its data.
    readable = next(
        filter(
            None,
            (
                [f for f in files if f.name.lower().endswith(suffixes) and f.name[0] != "."]
                for suffixes in (VOLUME_SUFFIXES + MESH_SUFFIXES, HDF5_SUFFIXES, IMAGE_SUFFIXES)
            ),
        ),
        [],
    )
    if len(readable) == 1:
        stored = _read_file(readable[0], request)
        return _with_named_labels(stored, f"{container} {readable[0].name}")
    series = {re.sub(r"\d+(?=\D*$)", "#", file.name.lower()) for file in readable}
    if len(series) == 1 and "#" in min(series) and min(series).endswith(IMAGE_SUFFIXES):
        from napari_microwave.io.phantoms.images import read_slices

        return read_slices(readable)
    names = ", ".join(sorted(file.name for file in readable or files)[:8]) or "nothing"
    if readable:
        raise InputError(f"it holds several phantoms: {names}. Open one of those files itself.")
    raise InputError(
        f"it holds {names}, and no phantom. Open a UWCEM folder, or one file of "
        f"{', '.join(SUFFIXES)}, plain or in a .zip."
    )


def _read_file(file: File, request: Request) -> StoredVolume:
    """Readers are imported on demand, because their libraries take most of a second to load."""
    if size_of(file) == 0:
        raise InputError("the file is empty. Download or save it again.")
    match suffix := Path(file.name).suffix.lower():
        case ".npz" | ".npy":
            from napari_microwave.io.phantoms.numpy_files import read_npy, read_npz

            return (read_npz if suffix == ".npz" else read_npy)(file, request)
        case ".mha" | ".mhd":
            from napari_microwave.io.phantoms.metaimage import read_metaimage

            return read_metaimage(file)
        case ".nii" | ".gz":
            from napari_microwave.io.phantoms.nifti import read_nifti

            return read_nifti(file)
        case ".nrrd" | ".nhdr":
            from napari_microwave.io.phantoms.nrrd_files import read_nrrd

            return read_nrrd(file, request)
        case ".mat":
            from napari_microwave.io.phantoms.matlab import read_matlab

            return read_matlab(file, request)
        case ".h5" | ".hdf5":
            return _read_hdf5(file, request)
        case ".tif" | ".tiff" | ".png":
            from napari_microwave.io.phantoms.images import read_image

            return read_image(file)
        case ".vti":
            from napari_microwave.io.phantoms.vtk_files import read_vti

            return read_vti(file, request)
        case _:
            from napari_microwave.io.phantoms.meshes import read_mesh
            from napari_microwave.io.phantoms.vtk_files import read_structured_points

            image = read_structured_points(file, request) if suffix == ".vtk" else None
            return image or read_mesh(file, request)


def _read_hdf5(file: File, request: Request) -> StoredVolume:
    from napari_microwave.io.phantoms import gprmax, hdf5_arrays

    with hdf5_arrays.open_hdf5(file) as opened:
        if gprmax.is_geometry(opened):
            return gprmax.read_geometry(opened, file, request)
        if _is_scan_or_result(opened):
            raise InputError(
                "it holds a scan or a result, not a phantom. Give a scan to `reconstruct`, "
                "and a result to `export`."
            )
        return hdf5_arrays.read_hdf5_arrays(opened, request)


def _is_scan_or_result(opened: Any) -> bool:
    marks = {*opened, *opened.attrs}
    is_ours = "napari-microwave" in str(opened.attrs.get("format", ""))
    return is_ours or bool(marks & {"domain_mm", "rxs"})


def _is_phantom_hdf5(path: Path) -> bool:
    from napari_microwave.io.phantoms import gprmax, hdf5_arrays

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


def _with_conductivity_beside(stored: StoredVolume, path: Path, request: Request) -> StoredVolume:
    """A format of one volume needs two files, such as eps_1.nii.gz and sigma_1.nii.gz."""
    suffix = next(suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix))

    def stem(file: Path) -> str:
        return file.name[: -len(suffix)].replace(".", "_")

    is_lossless = stored.conductivity is None and request.labels in (None, PERMITTIVITY)
    if not is_lossless or array_names.quantity(stem(path)) != PERMITTIVITY:
        return stored
    partners = [
        file
        for file in path.parent.iterdir()
        if file.name.lower().endswith(suffix)
        and array_names.quantity(stem(file)) == "conductivity"
        and array_names.qualifier(stem(file)) == array_names.qualifier(stem(path))
    ]
    if len(partners) == 1 and suffix not in _OF_NAMED_ARRAYS:
        with naming(partners[0].name):
            other = _read_file(partners[0], Request())
        if (other.values.shape, other.grid) == (stored.values.shape, stored.grid):
            request.notes.append(f"The conductivity is that of {partners[0].name}, beside it.")
            factor = CONDUCTIVITY.factor(array_names.unit(stem(partners[0])))
            return replace(stored, labels=PERMITTIVITY, conductivity=other.values * factor)
    request.notes += [
        f"{file.name} is not used. Save both quantities on the same voxels, in one file."
        for file in partners
    ]
    return stored


def _with_named_labels(stored: StoredVolume, names: str) -> StoredVolume:
    """The Pelicano files state their convention in their names."""
    kinds = set(re.findall(r"label_?map_(simple|detailed)", names.lower()))
    if stored.labels is None and len(kinds) == 1:
        return replace(stored, labels=f"pelicano_{kinds.pop()}")
    return stored
