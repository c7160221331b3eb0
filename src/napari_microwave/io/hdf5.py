"""Versioned HDF5 files: atomic writing, and reading that checks before it allocates."""

import difflib
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import MAX_UNPACKED_BYTES
from napari_microwave.io.settings_files import naming_settings
from napari_microwave.io.writing import atomic
from napari_microwave.settings.versions import readable_version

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


@contextmanager
def reading(path: str | Path, kind: str, version: int) -> Iterator["Entries"]:
    """Opens any version up to `version`; the root's own `version` is the one found.

    Whatever goes wrong inside becomes one message that names the file.
    """
    with naming_settings(path):
        if Path(path).expanduser().is_dir():
            raise InputError(f"it is a folder. Give the .h5 file that holds the {kind}.")
        with h5py.File(Path(path).expanduser(), "r", locking=False) as file:
            root = Entries(file, _Budget())
            if (found := _kind(root)) != kind:
                raise InputError(f"it holds {found[:40]}, not {kind}. Choose the other file.")
            root.version = readable_version(root.number("format_version"), version)
            yield root


def kind_of(path: str | Path) -> str | None:
    """Gives "result" or "measurements" for one of our files, and None for any other."""
    try:
        with h5py.File(Path(path).expanduser(), "r", locking=False) as file:
            root = Entries(file, _Budget())
            return _kind(root) if "format" in root or "domain_mm" in root else None
    except (OSError, InputError):
        return None


def _kind(root: "Entries") -> str:
    return root.text("format", "measurements").removeprefix(_FORMAT_PREFIX)


@dataclass
class _Budget:
    bytes_left: int = MAX_UNPACKED_BYTES


class Entries:
    """A group whose entries may be attributes or datasets alike."""

    def __init__(self, group: h5py.Group, budget: _Budget, version: int = 1) -> None:
        self._group, self._budget = group, budget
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
        return Entries(member, self._budget, self.version)

    def names(self) -> list[str]:
        """The members, in natural order: 2 comes before 10."""
        if len(self._group) > _MAX_MEMBERS:
            raise self.error("", f"has over {_MAX_MEMBERS} members. Split the file.")
        return sorted(self._group, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))

    def array(self, name: str, shape: Shape, dtype: type = np.float64) -> np.ndarray:
        """Finite real numbers of this shape."""
        stored = self._stored(name, shape, np.dtype(dtype).itemsize)
        if stored.dtype.kind not in "biuf":
            raise self.error(name, f"is of type {stored.dtype}. Store real numbers.")
        with np.errstate(over="ignore", invalid="ignore"):
            values: np.ndarray = np.asarray(stored[()]).astype(dtype, copy=False)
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
        values = np.ravel(self._stored(name, shape, 64)[()]).tolist()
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

    def _stored(self, name: str, shape: Shape, itemsize: int) -> Any:
        stored = self._member(name)
        found = getattr(stored, "shape", None)
        if found is None:
            raise self.error(name, "holds no values. Store them as a dataset or an attribute.")
        # MATLAB writes one number as a 1 x 1 matrix.
        if not shape and math.prod(found) == 1 and found:
            self._charge(name, stored, itemsize)
            return np.asarray(stored[()]).reshape(())
        if len(found) != len(shape) or not all(
            size > 0 if isinstance(wanted, str) else size == wanted
            for size, wanted in zip(found, shape, strict=True)
        ):
            wanted = f"({', '.join(map(str, shape))})" if shape else "one value"
            raise self.error(name, f"has the shape {found}, where {wanted} is needed. Reshape it.")
        self._charge(name, stored, itemsize)
        return stored

    def _charge(self, name: str, stored: Any, itemsize: int) -> None:
        count = max(math.prod(stored.shape), math.prod(getattr(stored, "chunks", None) or ()))
        self._budget.bytes_left -= count * max(itemsize, stored.dtype.itemsize)
        if self._budget.bytes_left < 0:
            raise self.error(
                name, f"takes the content over the limit of {MAX_UNPACKED_BYTES / 2**30:g} GiB. "
                "Keep fewer times, receivers or views."
            )  # fmt: skip
