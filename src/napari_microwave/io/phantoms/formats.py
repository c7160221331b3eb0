"""Which reader opens which file, folder or archive."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, open_archive, size_of
from napari_microwave.io.phantoms import uwcem
from napari_microwave.io.phantoms.volume import StoredVolume

VOLUME_SUFFIXES = (".npz", ".npy", ".mha", ".mhd", ".nii", ".nii.gz", ".nrrd", ".nhdr", ".mat")
MESH_SUFFIXES = (".inp", ".avs", ".msh", ".vtk", ".vtu", ".xdmf", ".xmf")
SUFFIXES = VOLUME_SUFFIXES + MESH_SUFFIXES

# For the napari reader, which also takes folders. `is_phantom_path` narrows the last pattern.
FILENAME_PATTERNS = tuple(f"*{suffix}" for suffix in (*SUFFIXES, ".zip", ".txt"))


def is_phantom_path(path: str | Path) -> bool:
    """Whether a path is one for `load_phantom`, judged by names alone."""
    path = Path(path)
    if path.is_dir():
        return bool(uwcem.folder_files(path))
    return path.name.lower().endswith((*SUFFIXES, ".zip")) or uwcem.part_of(path) is not None


def read_stored(
    path: Path, voxel_mm: Sequence[float] | None = None, variable: str | None = None
) -> StoredVolume:
    """What a file, folder or archive holds. `voxel_mm` matters only to meshes."""
    if path.is_dir():
        files = uwcem.folder_files(path) or [file for file in path.iterdir() if file.is_file()]
        return _read_among(files, path.name, voxel_mm, variable)
    if path.name.lower().endswith(SUFFIXES):
        return _with_named_labels(_read_file(path, voxel_mm, variable), path.name)
    if path.suffix.lower() == ".zip":
        with open_archive(path) as members:
            if not uwcem.part_of(path) or "breastinfo" in map(uwcem.part_of, members):
                return _read_among(members, path.name, voxel_mm, variable)
    if files := uwcem.folder_files(path):
        return uwcem.read_uwcem(files)
    raise InputError(
        f"this kind of file is not read. Use a UWCEM folder, or {', '.join(SUFFIXES)}, "
        "plain or in a .zip."
    )


def _read_among(
    files: Sequence[File], container: str, voxel_mm: Sequence[float] | None, variable: str | None
) -> StoredVolume:
    if any(map(uwcem.part_of, files)):
        return uwcem.read_uwcem(files)
    readable = [file for file in files if file.name.lower().endswith(SUFFIXES)]
    if len(readable) == 1:
        stored = _read_file(readable[0], voxel_mm, variable)
        return _with_named_labels(stored, f"{container} {readable[0].name}")
    names = ", ".join(sorted(file.name for file in readable or files)[:8]) or "nothing"
    if readable:
        raise InputError(f"it holds several phantoms: {names}. Open one of those files itself.")
    raise InputError(
        f"it holds {names}, and no phantom. Open a UWCEM folder, or one file of "
        f"{', '.join(SUFFIXES)}, plain or in a .zip."
    )


def _read_file(file: File, voxel_mm: Sequence[float] | None, variable: str | None) -> StoredVolume:
    """Readers are imported on demand, because their libraries take most of a second to load."""
    if size_of(file) == 0:
        raise InputError("the file is empty. Download or save it again.")
    match Path(file.name).suffix.lower():
        case ".npz":
            from napari_microwave.io.phantoms.numpy_files import read_npz

            return read_npz(file, variable)
        case ".npy":
            from napari_microwave.io.phantoms.numpy_files import read_npy

            return read_npy(file)
        case ".mha" | ".mhd":
            from napari_microwave.io.phantoms.metaimage import read_metaimage

            return read_metaimage(file)
        case ".nii" | ".gz":
            from napari_microwave.io.phantoms.nifti import read_nifti

            return read_nifti(file)
        case ".nrrd" | ".nhdr":
            from napari_microwave.io.phantoms.nrrd_files import read_nrrd

            return read_nrrd(file)
        case ".mat":
            from napari_microwave.io.phantoms.matlab import read_matlab

            return read_matlab(file, variable)
        case _:
            from napari_microwave.io.phantoms.meshes import read_mesh

            return read_mesh(file, voxel_mm, variable)


def _with_named_labels(stored: StoredVolume, names: str) -> StoredVolume:
    """The Pelicano files state their convention in their names."""
    kinds = set(re.findall(r"label_?map_(simple|detailed)", names.lower()))
    if stored.labels is None and len(kinds) == 1:
        return replace(stored, labels=f"pelicano_{kinds.pop()}")
    return stored
