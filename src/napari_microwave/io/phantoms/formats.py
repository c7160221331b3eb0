"""Which reader opens which file, folder or archive, what it is asked for, and what it gives.

A UWCEM phantom is read here too, since it is a folder and not a file: `breastInfo.txt`,
`mtype.txt` and perhaps `pval.txt`, each maybe zipped. The last two hold one number a line, in
Fortran order.
"""

import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import (
    File,
    first_text,
    mistaken_kind,
    open_archive,
    read_numbers,
    read_text,
    size_of,
)
from napari_microwave.model.phantoms.tissues import LabelTable, listed
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape

HDF5_SUFFIXES = (".h5", ".hdf5")
_IMAGE_SUFFIXES = (".tif", ".tiff", ".png")
SEVERAL_CHANNELS = "each voxel has several channels or frames. Save one label or value a voxel."
UWCEM_VOXEL_MM = 0.5
_UWCEM_PARTS = ("breastinfo", "mtype", "pval")


@dataclass
class Request:
    """The settings for reading a phantom, as `load_phantom` has them, and the warnings so far.

    A reader that uses up `labels` or `variable` sets it to None. Whatever is left at the end had
    no effect, and the user is told so.
    """

    labels: Any = None
    voxel_mm: Any = None
    variable: str | None = None
    override_voxel_mm: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass
class StoredVolume:
    """What a file holds, before its numbers have a meaning.

    values: labels or relative permittivities. Like the optional volumes, it has three axes.
    grid: None if the file gives no voxel size.
    labels: what the file itself says that the values mean, as for the setting `labels`.
    fraction: UWCEM's pval.
    conductivity: in S/m.
    imaginary: as for a `Phantom`.
    unitless: the names of the arrays that gave the voxel size, if those have no unit.
    unit: that of the values, if their array's name gives one.
    question: why the file does not say what its labels mean, and what to do.
    """

    values: np.ndarray
    grid: VoxelGrid | None = None
    labels: str | LabelTable | None = None
    fraction: np.ndarray | None = None
    conductivity: np.ndarray | None = None
    credit: str = ""
    imaginary: bool = False
    unitless: str = ""
    unit: str = ""
    question: str = ""


class PhantomFormat(NamedTuple):
    """A kind of file.

    suffixes: in lower case.
    reader: "module:function" in this package, from a `File` and a `Request` to a `StoredVolume`.
        It is imported on demand, because the readers' libraries take most of a second to load.
    rank: in a folder or an archive, only the files of the lowest rank count.
    """

    suffixes: tuple[str, ...]
    reader: str
    rank: int = 0


FORMATS = (
    PhantomFormat((".npz", ".mat"), "named_arrays:read_arrays"),
    PhantomFormat((".npy",), "named_arrays:read_npy"),
    PhantomFormat((".mha", ".mhd"), "volumes:read_metaimage"),
    PhantomFormat((".nii", ".nii.gz"), "volumes:read_nifti"),
    PhantomFormat((".nrrd", ".nhdr"), "volumes:read_nrrd"),
    PhantomFormat((".inp", ".avs", ".msh", ".vtu", ".xdmf", ".xmf"), "meshes:read_mesh"),
    PhantomFormat((".vtk",), "meshes:read_legacy_vtk"),
    PhantomFormat((".vti",), "meshes:read_vti"),
    # HDF5 beside XDMF holds its data, and a picture beside a volume only shows it.
    PhantomFormat(HDF5_SUFFIXES, "named_arrays:read_hdf5", rank=1),
    PhantomFormat(_IMAGE_SUFFIXES, "images:read_image", rank=2),
)
SUFFIXES = tuple(suffix for known in FORMATS for suffix in known.suffixes)
_ADVICE = f"Open a UWCEM folder, or one file of {', '.join(SUFFIXES)}, plain or in a .zip."

# For the napari reader, which also takes folders. `is_phantom_path` narrows .txt and HDF5.
# A PNG has no voxel size to lose, so napari's own reader serves.
FILENAME_PATTERNS = tuple(f"*{s}" for s in (*SUFFIXES, ".zip", ".txt") if s != ".png")


def read_stored(path: Path, request: Request | None = None) -> StoredVolume:
    """What a file, folder or archive holds."""
    request = request or Request()
    if path.is_dir():
        files = uwcem_files(path) or [file for file in path.iterdir() if file.is_file()]
        return _read_among(files, path.name, request)
    if not path.exists():
        raise InputError("there is no such file or folder. Check the path.")
    if _format_of(path):
        return _read_among([path], "", request)
    if path.suffix.lower() == ".zip":
        with open_archive(path) as members:
            if not _part(path) or "breastinfo" in map(_part, members):
                return _read_among(members, path.name, request)
    if not (kind := mistaken_kind(path)) and (files := uwcem_files(path)):
        return _read_uwcem(files, path, request)
    raise InputError(f"this kind of file is not read as a phantom: {kind or _ADVICE}")


def _format_of(file: File) -> PhantomFormat | None:
    return next((known for known in FORMATS if file.name.lower().endswith(known.suffixes)), None)


def _read_among(files: Sequence[File], container: str, request: Request) -> StoredVolume:
    """The one phantom among the files of the folder or archive named `container`."""
    if any(map(_part, files)):
        return _read_uwcem(files, None, request)
    files = [file for file in files if not (container and file.name.startswith("."))]
    formats = {file: known for file in files if (known := _format_of(file))}
    lowest = min((known.rank for known in formats.values()), default=0)
    readable = [file for file in formats if formats[file].rank == lowest]
    names = listed(sorted(file.name for file in readable or files)) or "nothing"
    if not readable:
        raise InputError(f"it holds {names}, and no phantom. {_ADVICE}")
    if len(readable) > 1:
        series, *others = {re.sub(r"\d+(?=\D*$)", "#", file.name.lower()) for file in readable}
        if others or "#" not in series or not series.endswith(_IMAGE_SUFFIXES):
            raise InputError(f"it holds several phantoms: {names}. Open one of those files itself.")
        return resolve_name(f"{__package__}.images:read_slices")(readable, request)
    [file] = readable
    if size_of(file) == 0:
        raise InputError("the file is empty. Download or save it again.")
    stored = resolve_name(f"{__package__}.{formats[file].reader}")(file, request)
    # The Pelicano files state their convention in their names.
    kinds = set(re.findall(r"label_?map_(simple|detailed)", f"{container} {names}".lower()))
    if stored.labels is None and len(kinds) == 1:
        stored.labels = f"pelicano_{kinds.pop()}"
    return stored


def uwcem_name(file: File | None) -> tuple[str, str]:
    """Which part of a UWCEM phantom a file's name says that it is, and what it says besides.

    mtype_tumour.txt gives ("mtype", "tumour"), and the name of any other file ("", "").
    """
    pattern = rf"(|.*[\W\d_])({'|'.join(_UWCEM_PARTS)})(|[\W\d_].*?)(\.txt)?\.(txt|zip)"
    found = file and re.fullmatch(pattern, file.name.lower())
    return (found[2], (found[1] + found[3]).strip(" _-")) if found else ("", "")


def _part(file: File) -> str:
    return uwcem_name(file)[0]


def uwcem_files(path: Path) -> list[File]:
    """The UWCEM files of the folder that `path` is or lies in."""
    folder = path if path.is_dir() else path.parent
    # Unpacking mtype.zip often makes a folder mtype/.
    if folder.name.lower() in _UWCEM_PARTS:
        folder = folder.parent
    entries = sorted(folder.iterdir())
    nested = [file for e in entries if e.name.lower() in _UWCEM_PARTS for file in e.glob("*")]
    return [file for file in entries + nested if _part(file) and file.is_file()]


def _read_uwcem(files: Sequence[File], opened: File | None, request: Request) -> StoredVolume:
    """The phantom that these files make up. One that the user `opened` is among those read."""
    if len({str(file.parent) for file in files if _part(file) == "breastinfo"}) > 1:
        raise InputError("there are several UWCEM phantoms here. Unpack them, and open one.")
    info, mtype, pval = (_uwcem_file(files, part, opened, request) for part in _UWCEM_PARTS)
    if opened and not _part(opened):
        if re.match(r"\s*([-+.,\deEdD]+\s+){3}", first_text(opened)):
            mtype = opened
        else:
            request.notes.append(f"{opened.name} is not used: the phantom is its folder's.")
    if not (info and mtype):
        lacking = "mtype.txt or mtype.zip" if info else "breastInfo.txt"
        raise InputError(f"this UWCEM phantom has no {lacking}. Put all its files in one folder.")
    lines = re.findall("(.*?)=(.*)", read_text(info))
    fields = {re.sub(r"[\s_]", "", key).lower(): value.strip() for key, value in lines}
    if missing := {"s1", "s2", "s3"} - fields.keys():
        raise InputError(f"{info.name} has no line for {min(missing)}. Add one such as s1=316.")
    shape = checked_shape([int(float(fields[key])) for key in ("s1", "s2", "s3")])
    title = f"Phantom {fields.get('breastid', '')}".strip()
    return StoredVolume(
        _uwcem_volume(mtype, shape),
        VoxelGrid.from_spacing(shape, UWCEM_VOXEL_MM),
        labels="uwcem",
        fraction=_uwcem_volume(pval, shape) if pval else None,
        credit=f"{title}, in the format of the UWCEM Numerical Breast Phantom Repository "
        "(Zastrow et al. 2008)",
    )


def _uwcem_file(
    files: Sequence[File], part: str, opened: File | None, request: Request
) -> File | None:
    """The file for one part: the opened one; else its namesake, as pval_2.txt is of mtype_2.txt;
    else the one of the plain name. Text comes before an archive of the same name."""
    opened_part, variant = uwcem_name(opened)
    if opened_part == part:
        return opened
    files = sorted(files, key=lambda file: file.suffix.lower() == ".txt")
    by_variant = {uwcem_name(file)[1]: file for file in files if _part(file) == part}
    if len(by_variant) < 2:
        return next(iter(by_variant.values()), None)
    chosen = by_variant.pop(variant if variant in by_variant else "", None)
    others = listed(file.name for file in by_variant.values())
    if chosen is None:
        raise InputError(f"any of {others} may be this phantom's {part}. Open that file itself.")
    request.notes.append(f"{chosen.name} is read, and not {others}. To use one of those, open it.")
    return chosen


def _uwcem_volume(file: File, shape: tuple[int, int, int]) -> np.ndarray:
    """The numbers of a part, which may lie in an archive of its own."""
    with ExitStack() as stack:
        if file.suffix.lower() == ".zip":
            members = stack.enter_context(open_archive(file))
            lists = [member for member in members if _part(member) == _part(file)] or members
            if len(lists) != 1:
                raise InputError(f"{file.name} does not hold {_part(file)}.txt. Download it again.")
            [file] = lists
        stream = stack.enter_context(file.open("rb"))
        return read_numbers(stream, math.prod(shape), file.name).reshape(shape, order="F")
