"""The journal of a run, on disk: a header, then records that are only ever appended.

header: MAGIC, the version (uint32), and 32 bytes that identify the measurements.
record: the key (32 bytes), the misfit and noise floor (float64), the node count (uint64), the
    gradient (2, node) as float32, and the CRC-32 of all that. Everything is little-endian.
"""

import os
import struct
import zlib
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.writing import atomic, writing
from napari_microwave.simulation.fits import Fit

MAGIC, FORMAT_VERSION = b"napari-microwave journal", 1

_HEADER = struct.Struct(f"<{len(MAGIC)}sI32s")
_RECORD = struct.Struct("<32sddQ")
_CHECKSUM = struct.Struct("<I")


def has_records(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > _HEADER.size


class DiskJournal:
    """Holds only the place of each record in memory. A journal of other data is begun anew."""

    def __init__(self, path: Path, measurements_digest: bytes) -> None:
        self._path = path
        self._places: dict[bytes, int] = {}
        self._end = _HEADER.size
        if not self._is_of(measurements_digest):
            with atomic(path, overwrite=True) as partial:
                partial.write_bytes(_HEADER.pack(MAGIC, FORMAT_VERSION, measurements_digest))
        # The first record that fails its check is where a crash or a full disk tore the file.
        while record := self._read(self._end):
            self._places[record[0]] = self._end
            self._end += _RECORD.size + record[1].gradient.nbytes + _CHECKSUM.size

    def __len__(self) -> int:
        return len(self._places)

    def get(self, key: bytes, /) -> Fit | None:
        record = self._read(self._places[key]) if key in self._places else None
        return record[1] if record else None

    def __setitem__(self, key: bytes, fit: Fit, /) -> None:
        record = _RECORD.pack(key, fit.misfit, fit.noise_floor, fit.gradient.shape[1])
        record += fit.gradient.astype("<f4", copy=False).tobytes()
        record += _CHECKSUM.pack(zlib.crc32(record))
        with writing(self._path), self._path.open("rb+") as stream:
            stream.seek(self._end)
            stream.truncate()
            stream.write(record)
        self._places[key] = self._end
        self._end += len(record)

    def _is_of(self, measurements_digest: bytes) -> bool:
        if not self._path.is_file():
            return False
        with self._path.open("rb") as stream:
            found = stream.read(_HEADER.size)
        if len(found) < _HEADER.size:
            return False
        magic, version, owner = _HEADER.unpack(found)
        if magic == MAGIC and version > FORMAT_VERSION:
            raise InputError(
                f"{self._path}: a newer release wrote it. Upgrade napari-microwave, or delete it "
                "to start again."
            )
        return (magic, owner) == (MAGIC, measurements_digest)

    def _read(self, place: int) -> tuple[bytes, Fit] | None:
        with self._path.open("rb") as stream:
            available = stream.seek(0, os.SEEK_END) - place - _RECORD.size - _CHECKSUM.size
            if available < 0:
                return None
            stream.seek(place)
            head = stream.read(_RECORD.size)
            key, misfit, noise_floor, nodes = _RECORD.unpack(head)
            if 8 * nodes > available:
                return None
            body = stream.read(8 * nodes)
            if stream.read(_CHECKSUM.size) != _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(head))):
                return None
        return key, Fit(misfit, noise_floor, np.frombuffer(body, "<f4").reshape(2, nodes))
