"""The UWCEM format: `breastInfo.txt`, `mtype.txt` and an optional `pval.txt`, each maybe zipped.

The last two hold one number a line, in Fortran order. Voxels are 0.5 mm.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, open_archive, read_numbers, read_text
from napari_microwave.io.phantoms.volume import Request, StoredVolume
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape

VOXEL_MM = 0.5
PARTS = ("breastinfo", "mtype", "pval")


def part_of(file: File) -> str | None:
    """Which of `PARTS` a file is, by its name, which may say more: pval (1).txt, mtype_new.zip."""
    found = _name(file)
    return found[2] if found else None


def _name(file: File) -> re.Match[str] | None:
    """What stands before the part's name, the part, and what stands after it."""
    pattern = rf"(|.*[\W\d_])({'|'.join(PARTS)})(|[\W\d_].*?)(?:\.txt)?\.(?:txt|zip)"
    return re.fullmatch(pattern, file.name.lower().replace(".txt.zip", ".zip"))


def variant(file: File) -> str:
    """What a part's name says besides the part, such as the tumour of mtype_tumour.txt."""
    found = _name(file)
    return "" if found is None else (found[1] + found[3]).strip(" _-")


def folder_files(path: Path) -> list[File]:
    """The UWCEM files of the folder that `path` is or lies in."""
    folder = path if path.is_dir() else path.parent
    # Unpacking mtype.zip often makes a folder mtype/.
    if folder.name.lower() in PARTS:
        folder = folder.parent
    entries = sorted(folder.iterdir())
    nested = [f for e in entries if e.name.lower() in PARTS and e.is_dir() for f in e.iterdir()]
    return [file for file in entries + nested if part_of(file) and file.is_file()]


def read_uwcem(files: Sequence[File], request: Request, opened: File | None = None) -> StoredVolume:
    """Read the phantom that these files make up. The one that was `opened` is among those read."""
    info, mtype, pval = (_find(files, part, opened, request) for part in PARTS)
    if opened is not None and part_of(opened) is None:
        if _is_list(opened):
            mtype = opened
        else:
            request.notes.append(f"{opened.name} is not used: the phantom is its folder's.")
    if info is None or mtype is None:
        missing = "breastInfo.txt" if info is None else "mtype.txt or mtype.zip"
        raise InputError(
            f"this UWCEM phantom has no {missing}. Put all its files in one folder or archive."
        )
    fields = _fields(read_text(info))
    shape = checked_shape([_size(fields, key) for key in ("s1", "s2", "s3")])
    breast_id = f" {fields['breastid']}" if fields.get("breastid") else ""
    return StoredVolume(
        _read_volume(mtype, shape),
        VoxelGrid.from_spacing(shape, VOXEL_MM),
        labels="uwcem",
        fraction=None if pval is None else _read_volume(pval, shape),
        credit=f"Phantom{breast_id}, in the format of the UWCEM Numerical Breast Phantom "
        "Repository (Zastrow et al. 2008)",
    )


def _find(files: Sequence[File], part: str, opened: File | None, request: Request) -> File | None:
    """The opened file; else its namesake, as pval_2.txt is of mtype_2.txt; else the plain one."""
    if opened is not None and part_of(opened) == part:
        return opened
    matches = [file for file in files if part_of(file) == part]
    if part == "breastinfo" and len({str(file.parent) for file in matches}) > 1:
        raise InputError("there are several UWCEM phantoms here. Unpack them, and open one.")
    matches.sort(key=lambda file: file.name.lower().endswith(".zip"))
    by_variant = {variant(file): file for file in reversed(matches)}
    if opened is not None and variant(opened) and variant(opened) in by_variant:
        return by_variant[variant(opened)]
    if len(by_variant) > 1 and "" not in by_variant:
        raise InputError(
            f"any of {', '.join(sorted(file.name for file in matches)[:8])} may be this phantom's "
            f"{part}. Open that file itself, or name it {part}{Path(matches[0].name).suffix}."
        )
    chosen = by_variant.pop("", matches[0] if matches else None)
    if chosen is not None and (others := [f.name for f in by_variant.values() if f is not chosen]):
        request.notes.append(
            f"{chosen.name} is read, and not {', '.join(sorted(others)[:8])}. "
            "To use one of those, open it itself."
        )
    return chosen


def _is_list(file: File) -> bool:
    with file.open("rb") as stream:
        words = stream.read(256).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").split()
    return len(words) > 2 and all(re.fullmatch(rb"[-+.,\deEdD]+", word) for word in words)


def _fields(text: str) -> dict[str, str]:
    pairs = (line.partition("=") for line in text.splitlines())
    return {re.sub(r"[\s_\ufeff]", "", key).lower(): value.strip() for key, _, value in pairs}


def _size(fields: dict[str, str], key: str) -> int:
    try:
        size = float(fields[key])
    except (KeyError, ValueError):
        size = math.nan
    if not size.is_integer():
        found = f"has {key}={fields[key][:20]}" if key in fields else f"has no line for {key}"
        raise InputError(
            f"breastInfo.txt {found}. It must give the three sizes in voxels, as in s1=316."
        )
    return int(size)


def _read_volume(file: File, shape: tuple[int, int, int]) -> np.ndarray:
    if not file.name.lower().endswith(".zip"):
        return _read_list(file, shape)
    with open_archive(file) as members:
        lists = [member for member in members if part_of(member) == part_of(file)] or members
        if len(lists) != 1:
            raise InputError(f"{file.name} does not hold {part_of(file)}.txt. Download it again.")
        return _read_list(lists[0], shape)


def _read_list(file: File, shape: tuple[int, int, int]) -> np.ndarray:
    with file.open("rb") as stream:
        return read_numbers(stream, math.prod(shape), file.name).reshape(shape, order="F")
