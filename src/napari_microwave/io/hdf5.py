"""Our HDF5 files: one `save` and one `load`, between a file and the `Layout` that declares it.

docs/files.md describes the layouts. Other programs write them too, so reading is tolerant: an
entry may be an attribute or a dataset, and MATLAB's reversed axes and complex numbers are taken.
It is also wary: a shape and a size are checked before any memory is taken, and no link is followed.
"""

import difflib
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from pathlib import Path
from types import NoneType
from typing import Any, ClassVar, TypeVar, get_args, get_origin

import h5py
import numpy as np
from pydantic import ConfigDict, Field

from napari_microwave.errors import InputError
from napari_microwave.io.arrays import hdf5_values
from napari_microwave.io.files import MAX_UNPACKED_BYTES, natural_order
from napari_microwave.io.toml_files import naming_settings
from napari_microwave.io.writing import atomic
from napari_microwave.schema import Schema, readable_version, require, validated, within

_FORMAT_PREFIX = "napari-microwave "
_MAX_MEMBERS = 1000  # of a group
_MISSING = "is missing. Add it; docs/files.md gives the layout."
# No numbers depend on these, so an entry that is spelt nearly like one may be the user's own.
_FOR_THE_READER = {"format", "settings", "credit", "notes"}

Shape = Sequence[int | str]
"""The lengths of an array's axes. A word is any length, but the same one throughout a group."""


def dataset(dtype: type, *shape: int | str, default: Any = ..., **storage: Any) -> Any:
    """Declares an entry of a `Layout` that is an array, or that is stored as a dataset.

    `storage` may say that it is `packed` by gzip, that it is written as an `attribute` after all,
    or that it belongs to the layout only `since` some version of the format.
    """
    storage.update(dtype=dtype, shape=shape)
    return Field(default, json_schema_extra=storage)


optional = partial(dataset, default=None)


class Layout(Schema):
    """The entries of an HDF5 group. The type of a field says how it is stored.

    A `Layout` is a subgroup, and a `dict` is a subgroup whose members have any names. A `list` is
    a dataset, as is whatever `dataset` declares. Numbers, texts and tuples are attributes.
    """

    model_config = ConfigDict(arbitrary_types_allowed=True)

    @classmethod
    def entries_of(cls, thing: Any) -> dict[str, Any]:
        """What is stored of an object, by entry. Any other key is passed over."""
        return thing if isinstance(thing, dict) else vars(thing)

    def needed(self, name: str) -> Any:
        """An optional entry, in a case where the file cannot do without it."""
        require(getattr(self, name) is not None, f"`{name}` {_MISSING}")
        return getattr(self, name)


class FileLayout(Layout):
    """The root of one of our files, which states its kind and the version of its format."""

    kind: ClassVar[str]
    newest: ClassVar[int]  # the version that is written

    format: str | None = None  # None in a file that another program wrote
    format_version: int


AnyLayout = TypeVar("AnyLayout", bound=Layout)
AnyFile = TypeVar("AnyFile", bound=FileLayout)


def save(
    path: str | Path, layout: type[FileLayout], entries: dict[str, Any], overwrite: bool
) -> None:
    """Writes a file, whole or not at all. An entry that is None or empty is left out."""
    header = {"format": _FORMAT_PREFIX + layout.kind, "format_version": layout.newest}
    # It is built in memory, because the HDF5 library does not recover from a full disk.
    image = io.BytesIO()
    with atomic(path, overwrite) as unfinished:
        with h5py.File(image, "w") as file:
            _store(file, layout, entries | header)
        unfinished.write_bytes(image.getbuffer())


def _store(group: h5py.Group, layout: type[Layout], thing: Any) -> None:
    entries = layout.entries_of(thing)
    for name, kind, form in _declared(layout):
        _write(group, name, entries.get(name), kind, form)


def _write(group: h5py.Group, name: str, value: Any, kind: Any, form: dict[str, Any]) -> None:
    if value is None or (isinstance(value, tuple | list | dict) and not value):
        return
    if get_origin(kind) is dict:
        members = group.create_group(name)
        for key, member in value.items():
            _write(members, str(key), member, get_args(kind)[1], form)
    elif hasattr(kind, "entries_of"):
        _store(group.create_group(name), kind, value)
    elif form.get("packed"):
        group.create_dataset(name, data=value, compression=1, shuffle=True)
    else:
        is_dataset = get_origin(kind) is list or (form and not form.get("attribute"))
        (group if is_dataset else group.attrs)[name] = _storable(value)


def _storable(value: Any) -> Any:
    """HDF5 holds no booleans, and in text neither a NUL nor a file name's bytes beyond UTF-8."""
    if isinstance(value, list | tuple):
        return list(map(_storable, value))
    if isinstance(value, str):
        return value.replace("\0", "\ufffd").encode(errors="replace").decode()
    return int(value) if isinstance(value, bool | np.bool_) else value


def _declared(layout: type[Layout]) -> Iterator[tuple[str, Any, Any]]:
    """The name of each entry, its type where it is present, and what `dataset` said of it."""
    for name, field in layout.model_fields.items():
        kinds = get_args(field.annotation)
        kind = kinds[0] if NoneType in kinds else field.annotation
        yield name, kind, field.json_schema_extra or {}


def load(path: str | Path, layout: type[AnyFile], *skipped: str) -> AnyFile:
    """Reads a file of the layout's kind, of any version, but for the `skipped` entries."""
    with naming_settings(path), opened(path) as root:
        kind, found = layout.kind, root.kind
        require(
            found, f"it is an HDF5 file, but not one of {kind}. docs/files.md gives the layout."
        )
        require(found == kind, f"it holds {found!s:.40}, not {kind}. Choose the other file.")
        root.version = readable_version(root.number("format_version"), layout.newest)
        return root.load(layout, *skipped)


def kind_of(path: str | Path) -> str | None:
    """Gives "result" or "measurements" for one of our files, and None for any other."""
    with suppress(OSError, InputError), opened(path) as root:
        return root.kind
    return None


@contextmanager
def opened(path: str | Path) -> Iterator["Entries"]:
    """The root of any HDF5 file, also of one that this or another program has open."""
    path, file, in_use = Path(path).expanduser(), None, False
    try:
        file = h5py.File(path)
    except OSError as error:
        in_use = isinstance(error, BlockingIOError)
    try:
        # Without a lock, which a writer holds and some file systems lack.
        with file or h5py.File(path, locking=False) as file:
            yield Entries(file)
    except (OSError, KeyError, RuntimeError, InputError):
        require(not in_use, "another program has it open for writing. Close it there.")
        raise


class Entries:
    """A group of an open file, whose entries may be attributes or datasets alike."""

    # The root keeps these for the whole file.
    version = 1
    _bytes_left = MAX_UNPACKED_BYTES

    def __init__(self, group: h5py.Group, root: "Entries | None" = None) -> None:
        self._group, self._root = group, root or self
        self._path = f"{group.name}/".lstrip("/")  # messages put it before an entry's name
        self._lengths: dict[int | str, int] = {}  # of the axes that a `Shape` has named

    def __contains__(self, name: str) -> bool:
        return name in self._group.attrs or self._group.id.links.exists(name.encode())

    @property
    def kind(self) -> str | None:
        """Which of our files this is. Other programs write only measurements, and need not say."""
        is_ours = any(name in self for name in ("format", "domain_mm", "scan", "views"))
        return self.text("format", "measurements").removeprefix(_FORMAT_PREFIX) if is_ours else None

    def load(self, layout: type[AnyLayout], *skipped: str) -> AnyLayout:
        """Reads and checks the entries that the layout declares."""
        given, absent = {}, set()
        for name, kind, form in _declared(layout):
            if name in skipped or form.get("since", 1) > self._root.version:
                continue
            if name in self:
                given[name] = self._read(name, kind, form)
            else:
                absent.add(name)
        # A user's own entries may stay, but a misspelt optional one must not pass unseen.
        for name in {*self._group, *self._group.attrs} - {*layout.model_fields}:
            for close in difflib.get_close_matches(name.lower(), absent - _FOR_THE_READER, 1, 0.8):
                raise InputError(
                    f"`{self._path}{name}` is not in the layout. Did you mean `{close}`?"
                )
        with nullcontext() if self is self._root else within(self._group.name[1:]):
            return validated(layout, given)

    def _read(self, name: str, kind: Any, form: dict[str, Any]) -> Any:
        if get_origin(kind) is dict:
            members = self.group(name)
            return {key: members._read(key, get_args(kind)[1], form) for key in members._names()}
        if hasattr(kind, "entries_of"):
            return self.group(name).load(kind)
        if kind is np.ndarray:
            return self.array(name, form["shape"], form["dtype"])
        return self._plain(name, [name] if get_origin(kind) in (list, tuple) else [])

    def group(self, name: str) -> "Entries":
        """The entries of a subgroup."""
        member = self._member(name)
        require(
            isinstance(member, h5py.Group),
            f"`{self._path}{name}` is not a group. Make it with `create_group`.",
        )
        return Entries(member, self._root)

    def members(self, name: str) -> list["Entries"]:
        """The groups within a subgroup. There are none if it is absent."""
        if name not in self:
            return []
        group = self.group(name)
        return [*map(group.group, group._names())]

    def _names(self) -> list[str]:
        """The members, in an order by which 2 comes before 10."""
        require(
            len(self._group) <= _MAX_MEMBERS,
            f"`{self._path}` has over {_MAX_MEMBERS} members. Split the file.",
        )
        return sorted(self._group, key=natural_order)

    def array(self, name: str, shape: Shape, dtype: type = float) -> np.ndarray:
        """Finite numbers of this shape. They are complex or whole only if `dtype` is."""
        stored, entry = self._stored(name, shape, np.dtype(dtype).itemsize), self._path + name
        what, kinds = ("complex", "c") if dtype is complex else ("real", "biuf")
        require(
            stored.dtype.kind in kinds,
            f"`{entry}` is of type {stored.dtype}. Store {what} numbers.",
        )
        with np.errstate(all="ignore"):
            values: np.ndarray = stored.astype(dtype, copy=False)
        if dtype is int and (values != stored).any():
            raise InputError(f"`{entry}` has fractions. Give whole numbers.")
        require(
            (finite := np.isfinite(values)).all(),
            f"`{entry}` is NaN or infinite in {np.count_nonzero(~finite):,} places. Give real "
            "values, or leave out what was not measured.",
        )
        return values

    def number(self, name: str) -> float:
        """An entry that is one finite number."""
        return float(self.array(name, ()))

    def text(self, name: str, default: str | None = None) -> str:
        """An entry that has a `default` may be absent."""
        return default if default is not None and name not in self else str(self._plain(name, ()))

    def _plain(self, name: str, shape: Shape) -> Any:
        """One number or text, or a list of them, as Python's own types."""
        values = self._stored(name, shape, itemsize=64).ravel().tolist()
        values = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]
        return values if shape else values[0]

    def _member(self, name: str) -> Any:
        """An attribute's values, or else a group or a dataset that is not yet read."""
        if name in self._group.attrs:
            return np.asarray(self._group.attrs[name])
        require(name in self, f"`{self._path}{name}` {_MISSING}")
        if isinstance(self._group.get(name, getlink=True), h5py.HardLink):
            member = self._group[name]
            if not isinstance(member, h5py.Dataset) or not (member.external or member.is_virtual):
                return member
        raise InputError(f"`{self._path}{name}` is a link to data kept elsewhere. Store them here.")

    @cached_property
    def _is_reversed(self) -> bool:
        """Whether the file's axes are reversed, as MATLAB and Fortran write them."""
        return "domain_mm" in self and np.shape(self._member("domain_mm")) == (3, 2)

    def _stored(self, name: str, shape: Shape, itemsize: int) -> np.ndarray:
        """Reads an entry in the given shape, if it has that and `itemsize` bytes a value fit."""
        stored, root, entry = self._member(name), self._root, self._path + name
        if (found := getattr(stored, "shape", None)) is None:
            raise InputError(f"`{entry}` holds no values. Store them as a dataset or an attribute.")
        needed = [self._lengths.get(axis, axis) for axis in shape]
        # Where both orders of the axes fit, the file's other entries tell which is meant.
        for flipped in (root._is_reversed, not root._is_reversed):
            if (fitted := _fitted(found[::-1] if flipped else found, needed)) is not None:
                break
        else:
            words = f"({', '.join(map(str, needed))})" if shape else "one value"
            raise InputError(
                f"`{entry}` has the shape {found}, where {words} is needed. Reshape it."
            )
        count = max(math.prod(found), math.prod(getattr(stored, "chunks", None) or ()))
        root._bytes_left -= count * max(itemsize, stored.dtype.itemsize)
        require(
            root._bytes_left >= 0,
            f"`{entry}` takes the content over the limit of 4 GiB. Keep fewer times, receivers or "
            "views.",
        )
        self._lengths.update(zip(shape, fitted, strict=True))
        return hdf5_values(stored, reverse=flipped).reshape(fitted)


def _fitted(found: tuple[int, ...], shape: Shape) -> tuple[int, ...] | None:
    """`found` as `shape`, if only axes of length 1 differ: MATLAB adds and drops those."""
    if len(shape) < 2:
        found = tuple(size for size in found if size != 1)
    found += (1,) * (len(shape) - len(found))
    fits = len(found) == len(shape) and all(
        size > 0 if isinstance(needed, str) else size == needed
        for size, needed in zip(found, shape, strict=True)
    )
    return found if fits else None
