"""Which reader opens which file, folder or archive."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from pkgutil import resolve_name

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, mistaken_kind, naming, open_archive, size_of
from napari_microwave.io.phantoms import array_names, uwcem
from napari_microwave.io.phantoms.volume import Request, StoredVolume
from napari_microwave.io.units import CONDUCTIVITY
from napari_microwave.model.phantoms.tissues import PERMITTIVITY

HDF5_SUFFIXES = (".h5", ".hdf5")
_IMAGE_SUFFIXES = (".tif", ".tiff", ".png")
_MESH_SUFFIXES = (".inp", ".avs", ".msh", ".vtu", ".xdmf", ".xmf")


@dataclass(frozen=True)
class PhantomFormat:
    suffixes: tuple[str, ...]  # in lower case
    # "module:function" in this package, from (File, Request) to a StoredVolume. It is imported on
    # demand, because the readers' libraries take most of a second to load.
    reader: str
    named_arrays: bool = False  # so a file can hold its own conductivity
    rank: int = 0  # in a folder or an archive, only the files of the lowest rank count


FORMATS = (
    PhantomFormat((".npz",), "numpy_files:read_npz", named_arrays=True),
    PhantomFormat((".npy",), "numpy_files:read_npy"),
    PhantomFormat((".mha", ".mhd"), "metaimage:read_metaimage"),
    PhantomFormat((".nii", ".nii.gz"), "nifti:read_nifti"),
    PhantomFormat((".nrrd", ".nhdr"), "nrrd_files:read_nrrd"),
    PhantomFormat((".mat",), "matlab:read_matlab", named_arrays=True),
    PhantomFormat(_MESH_SUFFIXES, "meshes:read_mesh", named_arrays=True),
    PhantomFormat((".vtk",), "meshes:read_legacy_vtk", named_arrays=True),
    PhantomFormat((".vti",), "vtk_files:read_vti", named_arrays=True),
    # HDF5 beside XDMF holds its data, and a picture beside a volume only shows it.
    PhantomFormat(HDF5_SUFFIXES, "hdf5_files:read_hdf5", named_arrays=True, rank=1),
    PhantomFormat(_IMAGE_SUFFIXES, "images:read_image", rank=2),
)
_BY_SUFFIX = {suffix: known for known in FORMATS for suffix in known.suffixes}
SUFFIXES = tuple(_BY_SUFFIX)

# For the napari reader, which also takes folders. `is_phantom_path` narrows .txt and HDF5.
# A PNG has no voxel size to lose, so napari's own reader serves.
FILENAME_PATTERNS = tuple(f"*{s}" for s in (*SUFFIXES, ".zip", ".txt") if s != ".png")


def is_phantom_path(path: str | Path) -> bool:
    """Whether a path is one for `load_phantom`, judged by its name; HDF5 by the names in it."""
    path = Path(path)
    if path.is_dir():
        return bool(uwcem.folder_files(path))
    if path.suffix.lower() in HDF5_SUFFIXES:
        from napari_microwave.io.phantoms.hdf5_files import is_phantom_hdf5

        return is_phantom_hdf5(path)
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
    ranks = {
        file: _BY_SUFFIX[_suffix(file)].rank
        for file in files
        if file.name.lower().endswith(SUFFIXES) and not file.name.startswith(".")
    }
    lowest = min(ranks.values(), default=0)
    readable = [file for file, rank in ranks.items() if rank == lowest]
    if len(readable) == 1:
        stored = _read_file(readable[0], request)
        return _with_named_labels(stored, f"{container} {readable[0].name}")
    series = {re.sub(r"\d+(?=\D*$)", "#", file.name.lower()) for file in readable}
    if len(series) == 1 and "#" in min(series) and min(series).endswith(_IMAGE_SUFFIXES):
        from napari_microwave.io.phantoms.images import read_slices

        return read_slices(readable, request)
    names = ", ".join(sorted(file.name for file in readable or files)[:8]) or "nothing"
    if readable:
        raise InputError(f"it holds several phantoms: {names}. Open one of those files itself.")
    raise InputError(
        f"it holds {names}, and no phantom. Open a UWCEM folder, or one file of "
        f"{', '.join(SUFFIXES)}, plain or in a .zip."
    )


def _suffix(file: File) -> str:
    return max(filter(file.name.lower().endswith, SUFFIXES), key=len)


def _read_file(file: File, request: Request) -> StoredVolume:
    if size_of(file) == 0:
        raise InputError("the file is empty. Download or save it again.")
    return resolve_name(f"{__package__}.{_BY_SUFFIX[_suffix(file)].reader}")(file, request)


def _with_conductivity_beside(stored: StoredVolume, path: Path, request: Request) -> StoredVolume:
    """A format of one volume needs two files, such as eps_1.nii.gz and sigma_1.nii.gz."""
    suffix = _suffix(path)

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
    if len(partners) == 1 and not _BY_SUFFIX[suffix].named_arrays:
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
