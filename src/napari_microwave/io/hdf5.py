"""Versioned HDF5 files: atomic writing, and reading that checks before it allocates."""

import difflib
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import MAX_UNPACKED_BYTES, natural_order
from napari_microwave.io.settings_files import naming_settings
from napari_microwave.io.writing import atomic
from napari_microwave.schema import readable_version

_FORMAT_PREFIX = "napari-microwave "
_MAX_MEMBERS = 1000

Shape = Sequence[int | str]  # a word stands for an axis of any length


@contextmanager
def creating(path: str | Path, kind: str, version: int, overwrite: bool) -> Iterator[h5py.File]:
    with atomic(path, overwrite) as partial:
        # Built in memory, because the HDF5 library does not recover from a full disk.
        image = io.BytesIO()
        with h5py.File(image, "w") as file:
            file.attrs.update(format=_FORMAT_PREFIX + kind, format_version=version)
            yield file
        partial.write_bytes(image.getbuffer())


def storable(text: str) -> str:
    """HDF5 holds neither a NUL nor the bytes of a file's name that are not UTF-8."""
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


@contextmanager
def reading(path: str | Path, kind: str, version: int) -> Iterator["Entries"]:
    """Opens any version up to `version`; the root's own `version` is the one found.

    Whatever goes wrong inside becomes one message that names the file.
    """
    with naming_settings(path):
        if Path(path).expanduser().is_dir():
            raise InputError(f"it is a folder. Give the .h5 file that holds the {kind}.")
        with opened(path) as root:
            if not any(name in root for name in ("format", "format_version", "domain_mm")):
                raise InputError(
                    f"it is an HDF5 file, but not one of {kind}: it has no `format_version`. "
                    "docs/files.md gives the layout."
                )
            if (found := _kind(root)) != kind:
                raise InputError(f"it holds {found[:40]}, not {kind}. Choose the other file.")
            root.version = readable_version(root.number("format_version"), version)
            yield root


def kind_of(path: str | Path) -> str | None:
    """Gives "result" or "measurements" for one of our files, and None for any other."""
    try:
        with opened(path) as root:
            ours = any(name in root for name in ("format", "domain_mm", "scan"))
            return _kind(root) if ours else None
    except (OSError, InputError):
        return None


@contextmanager
def opened(path: str | Path) -> Iterator["Entries"]:
    """Any HDF5 file, also one that this or another program has open."""
    path = Path(path).expanduser()
    in_use = False
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        in_use = isinstance(error, BlockingIOError)
        file = None
    try:
        # Without a lock, which a writer holds and some file systems lack.
        with file or h5py.File(path, "r", locking=False) as file:
            transposed = getattr(file.attrs.get("domain_mm"), "shape", None) == (3, 2) or (
                isinstance(file.get("domain_mm", getlink=True), h5py.HardLink)
                and getattr(file["domain_mm"], "shape", None) == (3, 2)
            )
            yield Entries(file, _Reading(reversed_axes=transposed))
    except (OSError, KeyError, RuntimeError, InputError) as error:
        if not in_use:
            raise
        raise InputError("another program has it open for writing. Close it there.") from error


def _kind(root: "Entries") -> str:
    return root.text("format", "measurements").removeprefix(_FORMAT_PREFIX)


@dataclass
class _Reading:
    """What all groups of one file share."""

    bytes_left: int = MAX_UNPACKED_BYTES
    reversed_axes: bool = False  # as MATLAB and Fortran write arrays


class Entries:
    """A group whose entries may be attributes or datasets alike."""

    def __init__(self, group: h5py.Group, shared: _Reading, version: int = 1) -> None:
        self._group, self._shared = group, shared
        self.version = version  # of the file's format

    def __contains__(self, name: str) -> bool:
        return name in self._group.attrs or self._group.id.links.exists(name.encode())

    def error(self, name: str, problem: str) -> InputError:
        return InputError(f"`{f'{self._group.name}/{name}'.lstrip('/')}` {problem}")

    def refuse_misspelt(self, *known: str) -> None:
        """Notes of a user's own may stay, but a misspelt optional entry must not pass unseen."""
        absent = [name for name in known if name not in self]
        for name in {*self._group, *self._group.attrs} - {*known}:
            if close := difflib.get_close_matches(name.lower(), absent, n=1, cutoff=0.8):
                raise self.error(name, f"is not part of the layout. Did you mean `{close[0]}`?")

    def group(self, name: str) -> "Entries":
        member = self._member(name)
        if not isinstance(member, h5py.Group):
            raise self.error(name, "is not a group. Make it with `create_group`.")
        return Entries(member, self._shared, self.version)

    def names(self) -> list[str]:
        """The members, in natural order."""
        if len(self._group) > _MAX_MEMBERS:
            raise self.error("", f"has over {_MAX_MEMBERS} members. Split the file.")
        return sorted(self._group, key=natural_order)

    def array(self, name: str, shape: Shape, dtype: type = np.float64) -> np.ndarray:
        """Finite numbers of this shape, which are real unless `dtype` is complex."""
        stored = self._stored(name, shape, np.dtype(dtype).itemsize)
        is_complex = np.dtype(dtype).kind == "c"
        if is_complex and stored.dtype.names == ("real", "imag"):  # as MATLAB stores them
            stored = stored["real"] + 1j * stored["imag"]
        if stored.dtype.kind not in ("c" if is_complex else "biuf"):
            wanted = "complex" if is_complex else "real"
            raise self.error(name, f"is of type {stored.dtype}. Store {wanted} numbers.")
        with np.errstate(over="ignore", invalid="ignore"):
            values: np.ndarray = stored.astype(dtype, copy=False)
        if wrong := values.size - np.count_nonzero(np.isfinite(values)):
            raise self.error(
                name, f"is NaN or infinite in {wrong:,} places. Give real values, or leave out "
                "what was not measured."
            )  # fmt: skip
        return values

    def number(self, name: str, default: float | None = None) -> float:
        if default is not None and name not in self:
            return default
        return float(self.array(name, ()))

    def texts(self, name: str, shape: Shape) -> list[str]:
        values = np.ravel(self._stored(name, shape, 64)).tolist()
        if not all(isinstance(value, str | bytes) for value in values):
            raise self.error(name, "is not text. Store a string.")
        return [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]

    def text(self, name: str, default: str | None = None) -> str:
        if default is not None and name not in self:
            return default
        return self.texts(name, ())[0]

    def _member(self, name: str) -> Any:
        if name in self._group.attrs:
            return np.asarray(self._group.attrs[name])
        if name not in self:
            raise self.error(name, "is missing. Add it; docs/files.md gives the layout.")
        if isinstance(self._group.get(name, getlink=True), h5py.HardLink):
            member = self._group[name]
            if not isinstance(member, h5py.Dataset) or not (member.external or member.is_virtual):
                return member
        raise self.error(name, "is a link to data kept elsewhere. Store the data themselves.")

    def _stored(self, name: str, shape: Shape, itemsize: int) -> np.ndarray:
        stored = self._member(name)
        found = getattr(stored, "shape", None)
        if found is None:
            raise self.error(name, "holds no values. Store them as a dataset or an attribute.")
        # MATLAB reverses the axes. Where both orders fit, the file's other entries tell which.
        for flipped in (self._shared.reversed_axes, not self._shared.reversed_axes):
            if (fitted := _fitted(found[::-1] if flipped else found, shape)) is not None:
                self._charge(name, stored, itemsize)
                values = np.asarray(stored[()])
                return (values.T if flipped else values).reshape(fitted)
        wanted = f"({', '.join(map(str, shape))})" if shape else "one value"
        raise self.error(
            name, f"has the shape {found}, where {wanted} is needed. Store it with those axes."
        )

    def _charge(self, name: str, stored: Any, itemsize: int) -> None:
        count = max(math.prod(stored.shape), math.prod(getattr(stored, "chunks", None) or ()))
        self._shared.bytes_left -= count * max(itemsize, stored.dtype.itemsize)
        if self._shared.bytes_left < 0:
            raise self.error(
                name, f"takes the content over the limit of {MAX_UNPACKED_BYTES / 2**30:g} GiB. "
                "Keep fewer times, receivers or views."
            )  # fmt: skip


def _fitted(found: tuple[int, ...], shape: Shape) -> tuple[int, ...] | None:
    """`found` as `shape`, if only axes of length 1 differ: MATLAB adds and drops those."""
    if len(shape) < 2:
        found = tuple(size for size in found if size != 1)
    found += (1,) * (len(shape) - len(found))
    fits = len(found) == len(shape) and all(
        size > 0 if isinstance(wanted, str) else size == wanted
        for size, wanted in zip(found, shape, strict=True)
    )
    return found if fits else None
