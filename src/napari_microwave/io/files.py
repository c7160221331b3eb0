"""Guarded access to input files, on disk or in a zip archive alike.

Archives are read in place and never unpacked to disk, so their member names cannot do harm. Every
size is checked before it is allocated.

Readers run inside `naming`. They raise `InputError` where the user has a remedy, and any other
exception where the file is simply damaged.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath
from typing import IO, Any, cast

import numpy as np

from napari_microwave.errors import Cancelled, InputError
from napari_microwave.schema import require

MAX_UNPACKED_BYTES = 4 * 2**30
MAX_TEXT_BYTES = 2**20
CHUNK_BYTES = 2**19  # parsing holds the GIL, and this much takes only a few milliseconds

File = Path | zipfile.Path

_SYSTEM_PROBLEMS = {
    FileNotFoundError: "there is no such file. Check the path.",
    PermissionError: "access is denied. Check its permissions.",
    IsADirectoryError: "it is a folder. Give a file.",
    BlockingIOError: "another program has locked it. Close it there.",
    MemoryError: "it does not fit in memory. Crop or downsample it.",
}
_SAVE = "Give it the right ending, or save it in a format that is read."
_EXPORT = "Export it from its CAD program as STL, and name that as `stl` in the scanner's file."
# A pattern for a file's first bytes -> the endings that such a file may have, and what it is.
_SIGNATURES = {
    rb"(?i)\s*<(!doctype html|html)": ("", "a web page. Download the file, not its page."),
    rb"version https://git-lfs": ("", "a Git LFS pointer. Fetch the file with git lfs pull."),
    rb"(\.\./)*[./]*(git/)?annex/objects": ("", "a git-annex pointer. Fetch it with git annex."),
    rb"PK\x03\x04": (".zip .npz .xlsx .xlsm", "a zip archive. Unpack it, or end its name in .zip."),
    rb"\x1f\x8b": (".gz .nii", "compressed with gzip. Unpack it."),
    rb"\x89HDF": (".h5 .hdf5 .out .mat", f"an HDF5 file. {_SAVE}"),
    rb"MATLAB \d": (".mat", f"a MATLAB file. {_SAVE}"),
    rb"# Created by Octave": ("", "in Octave's text format. Save it there with save -v7."),
    rb"\x93NUMPY": (".npy", f"a NumPy .npy file. {_SAVE}"),
    rb"\x80[\x02-\x05]": ("", "a Python pickle, which is never opened. Save it with numpy.savez."),
    rb"NRRD000": (".nrrd .nhdr", f"an NRRD file. {_SAVE}"),
    rb"ObjectType *=": (".mha .mhd", f"a MetaImage. {_SAVE}"),
    rb"# vtk DataFile": (".vtk", f"a legacy VTK file. {_SAVE}"),
    rb"\x89PNG": (".png", f"a PNG image. {_SAVE}"),
    rb"II[*+]\0|MM\0[*+]": (".tif .tiff", f"a TIFF image. {_SAVE}"),
    rb"\xff\xd8\xff": ("", "a JPEG image, which blurs labels. Save the original as PNG or TIFF."),
    rb"(?s).{128}DICM": ("", "a DICOM image. Segment the scan, and save that as NIfTI or NRRD."),
    rb"(?s).{344}n\+1\0": (".nii", f"a NIfTI file. {_SAVE}"),
    rb"(?s).{344}ni1\0": ("", "the header of a NIfTI pair. Save the volume as one .nii file."),
    rb"(\xef\xbb\xbf)?\s*ISO-10303-21": ("", f"a STEP file. {_EXPORT}"),
    rb".{72}S[ 0]{6}1": ("", f"an IGES file. {_EXPORT}"),
    rb"\*\*ABCDEFGHIJ": ("", f"a Parasolid file. {_EXPORT}"),
    rb"ACIS BinaryFile|\d+ \d+ \d+ \d+\s+.*(ACIS|ASM) ": ("", f"an ACIS file. {_EXPORT}"),
}
# Among all code pages, a short table's one µ or ° would as likely be taken for another letter.
# With ASCII among them, a plain file needs no statistics, which would take three times as long.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Fortran writes 1.0D+00, some locales 1,5, word processors a true minus, and DOS ends with Ctrl-Z.
_PLAIN_NUMBERS = str.maketrans("Dd,\N{MINUS SIGN}\xa0\x1a\n\t", "ee.-    ")


class NotText(InputError):
    """The bytes are not text in any encoding."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Turn whatever goes wrong while reading into one `InputError` that begins with `source`."""
    try:
        yield
    except Cancelled:
        raise
    # The format libraries share no base class: a damaged file raises anything at all in them.
    except Exception as cause:
        error = cause if isinstance(cause, InputError) else InputError(_problem(cause, source))
        if isinstance(error, NotText):
            error.args = (mistaken_kind(source) or str(error),)
        if vars(error).get("source") != str(source):  # blocks for one file may be nested
            error.args, vars(error)["source"] = (f"{source}: {error}",), str(source)
        if error is cause:
            raise
        raise error from cause


def _problem(error: Exception, source: object) -> str:
    """Cause and remedy for an exception that a library or the system raised."""
    for kind, problem in _SYSTEM_PROBLEMS.items():
        if isinstance(error, kind):
            return problem
    detail = " ".join(str(error).split())[:200] or type(error).__name__
    detail += " is missing" * isinstance(error, KeyError)
    return mistaken_kind(source) or (
        f"the file is truncated, damaged or not what its name says ({detail}). "
        "Download or save it again."
    )


def mistaken_kind(source: object) -> str | None:
    """Cause and remedy if `source` is the path of a sound file of another kind than it says."""
    with suppress(OSError, ValueError, RuntimeError):
        path = Path(str(source)).expanduser()
        start = first_bytes(path, 512) if path.is_file() else b""
        for pattern, (suffixes, kind) in _SIGNATURES.items():
            if re.match(pattern, start):
                return None if path.suffix.lower() in suffixes.split() else f"it is {kind}"
    return None


def check_unpacked_size(size: int) -> None:
    """Refuse content of `size` bytes if that is over the limit. Call it before unpacking."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"the content unpacks to {size / 2**30:,.1f} GiB, over the limit of "
            f"{MAX_UNPACKED_BYTES / 2**30:g} GiB. Crop or downsample it."
        )


def size_of(file: File) -> int:
    """The bytes of a file; of a member of an archive, once it is unpacked."""
    return file.stat().st_size if isinstance(file, Path) else file.root.getinfo(file.at).file_size


def first_bytes(file: File, count: int) -> bytes:
    """The start of a file."""
    with file.open("rb") as stream:
        return stream.read(count)


def natural_order(name: str) -> str:
    """A key for sorting names, by which 2 comes before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def open_seekable(file: File) -> IO[bytes]:
    """A stream for a library that seeks back and forth, which is very slow inside an archive."""
    return file.open("rb") if isinstance(file, Path) else io.BytesIO(file.read_bytes())


@contextmanager
def open_archive(file: File) -> Iterator[list[zipfile.Path]]:
    """The files in a zip archive, without the hidden ones that macOS adds."""
    with file.open("rb") as stream, zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        check_unpacked_size(sum(member.file_size for member in members))
        if any(member.flag_bits & 1 for member in members):
            raise InputError("the archive has a password. Unpack it, and open what it holds.")
        paths = [zipfile.Path(archive, m.filename) for m in members if not m.is_dir()]
        yield [path for path in paths if not path.name.startswith(".")]


def beside(file: File, name: str) -> File:
    """The file of this name in the same folder, on disk or in the archive."""
    return cast(File, file.parent) / name


def data_file(header: File, name: str) -> File:
    """The file that a header names, which must lie in or under the header's folder."""
    written = PureWindowsPath(name)  # knows both kinds of slash
    file, escapes = beside(header, written.as_posix()), written.anchor or ".." in written.parts
    # A store of links, such as git-annex, keeps the header itself outside the folder too.
    if isinstance(header, Path) and not header.is_symlink():
        escapes = escapes or header.parent.resolve() not in Path(str(file)).resolve().parents
    if escapes:
        raise InputError(
            f"the header points to {name}, outside its own folder. "
            "Put the data file beside the header, and name it there without a path."
        )
    require(file.is_file(), f"the data file {name} is missing. Put it beside the header, unpacked.")
    return file


class Inflating(io.BufferedIOBase):
    """The rest of a stream with zlib or gzip undone. It unpacks no more than is asked for."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._zlib = zlib.decompressobj(zlib.MAX_WBITS | 32)  # either header

    def read(self, size: Any = 0) -> bytes:
        data = b""
        while len(data) < size and not self._zlib.eof:
            if not (packed := self._zlib.unconsumed_tail or self._stream.read(2**16)):
                break
            data += self._zlib.decompress(packed, size - len(data))
        return data


def read_binary(stream: Any, dtype: np.dtype, count: int) -> np.ndarray:
    """The rest of a stream, which must be exactly `count` numbers, in this machine's byte order."""
    check_unpacked_size(size := count * dtype.itemsize)
    data = np.empty(size, np.uint8)
    found = sum(stream.readinto(data[at : at + CHUNK_BYTES]) for at in range(0, size, CHUNK_BYTES))
    if found < size:
        raise EOFError(f"the header announces {size:,} bytes of voxels, but there are {found:,}")
    # A text editor or a transfer may have added a line ending.
    require(
        stream.read(3) in (b"", b"\n", b"\r\n"),
        f"there are more than the {size:,} bytes of voxels that the header announces. "
        "Correct the size and the element type in the header.",
    )
    return data.view(dtype).astype(dtype.newbyteorder("="), copy=False)


def open_text(stream: IO[bytes]) -> IO[str]:
    """The rest of a stream as text, with "\\n" for every line ending. Only here do bytes become
    text. The first mebibyte tells the encoding, so a long file costs no more than reading it."""
    import chardet  # slow to import, and most phantoms hold no text

    position, start = stream.tell(), stream.read(MAX_TEXT_BYTES).rstrip(b"\x1a")
    stream.seek(position)
    found = chardet.detect(start, max_bytes=MAX_TEXT_BYTES, include_encodings=_ENCODINGS)
    if found["encoding"] is None:
        raise NotText("it is not text, though its name says so. Check that it is the right file.")
    return io.TextIOWrapper(stream, found["encoding"], errors="replace")


def read_text(source: File | bytes, limit: int = MAX_TEXT_BYTES) -> str:
    """A whole text file of at most `limit` bytes, or bytes that were read already, as text."""
    if not isinstance(source, bytes):
        require(
            size_of(source) <= limit,
            f"{source.name} takes {size_of(source) / 2**20:,.1f} MiB, over the limit of "
            f"{limit / 2**20:g} MiB for its kind. Check that it is the right file.",
        )
        source = source.read_bytes()
    return open_text(io.BytesIO(source)).read()


def first_text(file: File) -> str:
    """The start of a text, enough to tell formats apart. It is empty if the file is not text."""
    with suppress(NotText):
        return read_text(first_bytes(file, 2**16))
    return ""


def read_numbers(stream: IO[bytes], count: int, name: str) -> np.ndarray:
    """The rest of a stream, which must be exactly `count` numbers in text, as float32.

    White space separates them. Messages call the list `name`. It is read a piece at a time,
    because the lists of a UWCEM phantom take hundreds of megabytes.
    """
    values, filled = np.empty(count, np.float32), 0
    with open_text(stream) as text:
        while piece := text.read(CHUNK_BYTES):
            while not piece[-1].isspace() and len(piece) < CHUNK_BYTES + 100:  # end the number
                piece += text.read(1) or " "
            numbers = _parsed(piece.translate(_PLAIN_NUMBERS).strip(), filled, name)
            start, filled = filled, filled + len(numbers)
            if filled > count:
                raise InputError(
                    f"{name} holds more than the {count:,} values that the header announces. "
                    "Check the sizes in the header, and that the files belong together."
                )
            values[start:filled] = numbers
    require(
        filled == count,
        f"{name} holds {filled:,} values, but the header announces {count:,}. It is truncated "
        "or belongs to another phantom; download or save it again.",
    )
    return values


def _parsed(row: str, preceding: int, name: str) -> Any:
    """The numbers in one row of text. If it holds anything else, the error says where."""
    with suppress(ValueError):
        return np.loadtxt([row], np.float32, comments=None, ndmin=1) if row else []
    for position, word in enumerate(row.split(), preceding + 1):
        try:
            float(word)
        except ValueError:
            raise ValueError(
                f"value {position:,} of {name}, {word[:20]!r}, is not a number"
            ) from None
    return row.split()
