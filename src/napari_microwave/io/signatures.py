"""What a file is by its first bytes, for when its reader fails on what its name says."""

import re
from pathlib import Path

_SAVE = "Give it the right ending, or save it in a format that is read."
_EXPORT = "Export it from its CAD program as STL, and name that as `stl` in the scanner's file."
# A pattern for the start -> what that is, the endings that it may have, and the remedy.
_KINDS = {
    rb"(?i)\s*<(!doctype html|html)": ("a web page", "", "Download the file, not its page."),
    rb"version https://git-lfs": ("a Git LFS pointer", "", "Fetch the file with git lfs pull."),
    rb"(\.\./)*[./]*(git/)?annex/objects": ("a git-annex pointer", "", "Fetch it with git annex."),
    rb"PK\x03\x04": (
        "a zip archive",
        ".zip .npz .xlsx .xlsm",
        "Unpack it, or end its name in .zip.",
    ),
    rb"\x1f\x8b": ("compressed with gzip", ".gz .nii", "Unpack it."),
    rb"\x89HDF": ("an HDF5 file", ".h5 .hdf5 .out .mat", _SAVE),
    rb"MATLAB \d": ("a MATLAB file", ".mat", _SAVE),
    rb"# Created by Octave": ("in Octave's text format", "", "Save it there with save -v7."),
    rb"\x93NUMPY": ("a NumPy .npy file", ".npy", _SAVE),
    rb"\x80[\x02-\x05]": (
        "a Python pickle, which is never opened",
        "",
        "Save it with numpy.savez.",
    ),
    rb"NRRD000": ("an NRRD file", ".nrrd .nhdr", _SAVE),
    rb"ObjectType *=": ("a MetaImage", ".mha .mhd", _SAVE),
    rb"# vtk DataFile": ("a legacy VTK file", ".vtk", _SAVE),
    rb"\x89PNG": ("a PNG image", ".png", _SAVE),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF image", ".tif .tiff", _SAVE),
    rb"\xff\xd8\xff": ("a JPEG image, which blurs labels", "", "Save the original as PNG or TIFF."),
    rb"(?s).{128}DICM": ("a DICOM image", "", "Segment the scan, and save that as NIfTI or NRRD."),
    rb"(?s).{344}n\+1\0": ("a NIfTI file", ".nii", _SAVE),
    rb"(?s).{344}ni1\0": ("the header of a NIfTI pair", "", "Save the volume as one .nii file."),
    rb"(\xef\xbb\xbf)?\s*ISO-10303-21": ("a STEP file", "", _EXPORT),
    rb".{72}S[ 0]{6}1": ("an IGES file", "", _EXPORT),
    rb"\*\*ABCDEFGHIJ": ("a Parasolid file", "", _EXPORT),
    rb"ACIS BinaryFile|\d+ \d+ \d+ \d+\s+.*(ACIS|ASM) ": ("an ACIS file", "", _EXPORT),
}


def mistaken_kind(source: object) -> str | None:
    """Cause and remedy if `source` is the path of a sound file of another kind than it says."""
    try:
        path = Path(str(source)).expanduser()
        if not path.is_file():
            return None
        with path.open("rb") as stream:
            start = stream.read(512)
    except (OSError, ValueError, RuntimeError):
        return None
    for pattern, (kind, suffixes, remedy) in _KINDS.items():
        if re.match(pattern, start):
            return None if path.suffix.lower() in suffixes.split() else f"it is {kind}. {remedy}"
    return None
