"""Guarded access to input files, in a folder or in a zip archive alike.

Archives are read in place and never unpacked to disk, so their member names cannot do harm.
"""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import IO, Any, cast

import charset_normalizer
import numpy as np

from napari_microwave.errors import Cancelled, InputError
from napari_microwave.io.signatures import mistaken_kind

MAX_UNPACKED_BYTES = 4 * 2**30
MAX_TEXT_BYTES = 2**20
CHUNK_BYTES = 2**20
GZIP_MAGIC = b"\x1f\x8b"

File = Path | zipfile.Path


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Turn whatever goes wrong while reading into one message that begins with `source`."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(f"{source}: "):
            is_unreadable = "truncated" in str(error)
            error.args = (f"{source}: {is_unreadable and mistaken_kind(source) or error}",)
        raise
    except Cancelled:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{source}: there is no such file. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{source}: access is denied. Check its permissions.") from error
    except IsADirectoryError as error:
        raise InputError(f"{source}: it is a folder. Give a file.") from error
    except BlockingIOError as error:
        raise InputError(f"{source}: another program has locked it. Close it there.") from error
    except MemoryError as error:
        raise InputError(f"{source}: it does not fit in memory. Crop or downsample it.") from error
    # The format libraries share no base class: a damaged file raises anything at all in them.
    except Exception as error:
        if kind := mistaken_kind(source):
            raise InputError(f"{source}: {kind}") from error
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{source}: the file is truncated, damaged or not what its name says ({detail}). "
            "Download or save it again."
        ) from error


def check_unpacked_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"the content unpacks to {size / 2**30:,.1f} GiB, over the limit of "
            f"{MAX_UNPACKED_BYTES / 2**30:g} GiB. Crop or downsample the phantom."
        )


def size_of(file: File) -> int:
    """Bytes, unpacked."""
    return file.stat().st_size if isinstance(file, Path) else file.root.getinfo(file.at).file_size


def natural_order(name: str) -> str:
    """A key for sorting, by which 2 comes before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def open_seekable(file: File) -> IO[bytes]:
    """For a library that seeks back and forth, which a member of an archive does very slowly."""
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
    file = beside(header, written.as_posix())
    escapes = bool(written.anchor) or ".." in written.parts
    if not escapes and isinstance(file, Path) and isinstance(header, Path):
        # A store of links, such as git-annex, keeps the header itself outside the folder too.
        escapes = not header.is_symlink() and not file.resolve().is_relative_to(
            header.parent.resolve()
        )
    if escapes:
        raise InputError(
            f"the header points to {name}, outside its own folder. "
            "Put the data file beside the header, and name it there without a path."
        )
    if not file.is_file():
        raise InputError(f"the data file {name} is missing. Put it beside the header.")
    return file


@contextmanager
def open_data(header: File, name: str, *, is_packed: bool) -> Iterator[tuple[IO[bytes], int]]:
    """The data file that a header names, with its size. It may have been gzipped since, unless
    the header says that it `is_packed` already."""
    try:
        file = data_file(header, name)
    except InputError:
        if not beside(header, f"{PureWindowsPath(name).as_posix()}.gz").is_file():
            raise
        file = data_file(header, f"{name}.gz")
    with file.open("rb") as stream:
        if is_packed or not file.name.lower().endswith(".gz"):
            yield stream, size_of(file)
            return
        stream.seek(-4, io.SEEK_END)
        size = int.from_bytes(stream.read(4), "little")
        stream.seek(0)
        yield cast(IO[bytes], gzip.GzipFile(fileobj=stream)), size


def read_exactly(stream: IO[bytes], size: int, *, compressed: bool = False) -> np.ndarray:
    """The rest of a stream as uint8, which must be `size` bytes once zlib or gzip is undone."""
    check_unpacked_size(size)
    data = np.empty(size, np.uint8)
    filled = 0
    for chunk in _inflated(stream) if compressed else iter(lambda: stream.read(CHUNK_BYTES), b""):
        fits = chunk[: size - filled]
        data[filled : filled + len(fits)] = np.frombuffer(fits, np.uint8)
        filled += len(fits)
        # A text editor or a transfer may have added a line ending.
        if chunk[len(fits) :] not in (b"", b"\n", b"\r\n"):
            raise InputError(
                f"there are more than the {size:,} bytes of voxels that the header announces. "
                "Correct the size and element type in the header."
            )
    if filled < size:
        raise InputError(
            f"the file is truncated: the header announces {size:,} bytes of voxels, but there "
            f"are {filled:,}. Download or save it again."
        )
    return data


def inflating(stream: IO[bytes]) -> IO[bytes]:
    """The rest of a stream with zlib or gzip undone, a chunk at a time."""

    class Raw(io.RawIOBase):
        chunks = filter(None, _inflated(stream))
        left = memoryview(b"")

        def readable(self) -> bool:
            return True

        def readinto(self, buffer: Any) -> int:
            self.left = self.left or memoryview(next(self.chunks, b""))
            size = min(len(buffer), len(self.left))
            buffer[:size], self.left = self.left[:size], self.left[size:]
            return size

    return io.BufferedReader(Raw())


def _inflated(stream: IO[bytes]) -> Iterator[bytes]:
    decompressor = zlib.decompressobj(wbits=zlib.MAX_WBITS | 32)  # either header
    while not decompressor.eof:
        packed = decompressor.unconsumed_tail or stream.read(CHUNK_BYTES)
        chunk = decompressor.decompress(packed, CHUNK_BYTES)
        if not packed and not chunk:
            return
        yield chunk


def unicode_encoding(start: bytes) -> str:
    """The encoding of a text that begins with these bytes and, after any mark, with ASCII."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(file: File, limit: int = MAX_TEXT_BYTES) -> str:
    """A small text file in whatever encoding, with its line endings made "\\n"."""
    with file.open("rb") as stream:
        data = stream.read(limit + 1)
    if len(data) > limit:
        raise InputError(
            f"{file.name} is over {limit:,} bytes, too long for a header or a table. "
            "Check that it is the right file."
        )
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        # The keywords and numbers are ASCII, so a wrong code page can only garble a comment.
        guess = charset_normalizer.from_bytes(data).best()
        text = str(guess) if guess else data.decode("latin-1")
    return io.StringIO(text, newline=None).read()
