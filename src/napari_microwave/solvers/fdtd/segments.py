"""Straight lengths of thin wire: those of antennas, and those that stand for slender metal."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from napari_microwave.model.shapes import Shape, parts_between

RIM = -(2**30)  # the body of every wire that stands for the rim of a sheet


@dataclass(frozen=True, eq=False)
class Segments:
    """Straight lengths of wire. They are joined where they share an end."""

    ends_mm: np.ndarray  # (segment, start | end, axis)
    widths_mm: np.ndarray  # (segment, least | greatest)
    bodies: np.ndarray  # (segment,): an antenna's index, or a negative number for each rod
    gaps: np.ndarray  # (segment,), in 1/mm: one over the length of a port's gap, if it lies in one

    @classmethod
    def of(cls, ends_mm: np.ndarray, widths_mm: np.ndarray, body: int = -1) -> "Segments":
        count = len(ends_mm)
        widths = np.broadcast_to(widths_mm, (count, 2))
        return cls(ends_mm, widths, np.full(count, body), np.zeros(count))

    @classmethod
    def joined(cls, parts: Sequence["Segments"]) -> "Segments":
        parts = [cls.of(np.zeros((0, 2, 3)), np.zeros(2)), *parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.ends_mm)

    def __getitem__(self, some: np.ndarray) -> "Segments":
        return Segments(*(getattr(self, field.name)[some] for field in fields(self)))

    @property
    def radii_mm(self) -> np.ndarray:
        return self.widths_mm.sum(axis=1) / 4

    @property
    def lines_mm(self) -> np.ndarray:
        """(start | end, segment, axis)"""
        return self.ends_mm.swapaxes(0, 1)

    @property
    def spans_mm(self) -> np.ndarray:
        return self.ends_mm[:, 1] - self.ends_mm[:, 0]

    @property
    def lengths_mm(self) -> np.ndarray:
        return np.linalg.norm(self.spans_mm, axis=1)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """(segment, 3): the point at a share (segment,) of each one's length."""
        return (1 - shares[:, None]) * self.ends_mm[:, 0] + shares[:, None] * self.ends_mm[:, 1]

    def parts(self, segments: np.ndarray, shares: np.ndarray) -> "Segments":
        """Of segments (n,), each from one share of its length to another (n, 2)."""
        whole = self[segments]
        return replace(whole, ends_mm=np.stack([whole.at(share) for share in shares.T], axis=1))

    def split(self, segments: np.ndarray, shares: np.ndarray) -> "Segments":
        """With a joint in each of the segments (n,), at a share (n,) of its length."""
        return self.parts(*parts_between(len(self), (segments, shares)))

    def divided(self, longest_mm: float) -> "Segments":
        counts = np.ceil(self.lengths_mm / longest_mm - 1e-6).astype(int).clip(1)
        segments, steps = counted(counts)
        return self.split(segments, steps / counts[segments])

    def within(self, shape: Shape) -> "Segments":
        parts = self.split(*shape.crossings(*self.lines_mm))
        return parts[shape.contains(parts.ends_mm.mean(axis=1)) & (parts.lengths_mm > 1e-3)]


def counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as it is counted, and beside it 0, 1, … up to its count."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
