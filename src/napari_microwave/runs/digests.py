"""Digests of a run's input, which stay the same from release to release.

A dataclass may gain a field whose default means what it meant before: that field counts only where
it departs from the default.
"""

import hashlib
from dataclasses import MISSING, Field, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

# The first release took these fields in this order, without their names, whatever their values.
_FIRST_FIELDS = {
    "Measurements": "scene views known_conductivity",
    "Medium": "scene permittivity conductivity",
    "PlaneWave": "name times_ns field",
    "Scene": "voxels domain_mm region_mm background scaling unit_mm",
    "View": "source positions_mm times_ns field components empty_field noise",
    "VoxelGrid": "shape affine",
}
_FOR_THE_USER = "notes"  # a field of sentences, which decide nothing and may be reworded


def digest(value: object) -> bytes:
    """32 bytes that depend on every number in nested dataclasses, whatever its type or layout."""
    found = hashlib.sha256()
    if is_dataclass(value):
        value = _contents(value)
    elif isinstance(value, dict):
        value = tuple(sorted(value.items()))
    if isinstance(value, tuple):
        found.update(b"".join(map(digest, value)))
    elif isinstance(value, str | None):
        found.update(repr(value).encode())
    else:
        array = np.asarray(value)
        found.update(repr(array.shape).encode())
        for part in array if array.ndim == 3 else [array]:
            found.update(part.astype("<c16" if np.iscomplexobj(part) else "<f8").tobytes())
    return found.digest()


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _contents(instance: Any) -> tuple[object, ...]:
    first = _FIRST_FIELDS.get(type(instance).__name__, "").split()
    later = {
        field.name: getattr(instance, field.name)
        for field in fields(instance)
        if field.name not in (*first, _FOR_THE_USER) and not _at_default(instance, field)
    }
    return *(getattr(instance, name) for name in first), *sorted(later.items())


def _at_default(instance: Any, field: "Field[Any]") -> bool:
    default = field.default if field.default_factory is MISSING else field.default_factory()
    return default is not MISSING and digest(getattr(instance, field.name)) == digest(default)
