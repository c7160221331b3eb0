"""3D Slicer's segmentations: NRRD files whose header names the segments, perhaps in layers."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.volume import Request, StoredVolume
from napari_microwave.model.phantoms.labels import MAX_LABELS
from napari_microwave.model.phantoms.tissues import Tissue, tissues_named
from napari_microwave.model.phantoms.voxels import VoxelGrid


@dataclass(frozen=True)
class Segment:
    name: str
    layer: int
    value: int


def segments_of(header: Mapping[str, Any]) -> list[Segment]:
    """From fields in lower case. Before Slicer 4.11 each segment had a layer of its own."""
    matches = (re.fullmatch(r"segment(\d{1,6})_name", key) for key in header)
    numbers = sorted(int(match[1]) for match in matches if match)
    if len(numbers) > MAX_LABELS:
        raise InputError(f"there are over {MAX_LABELS:,} segments. Merge those of one tissue.")
    return [
        Segment(
            str(header[f"segment{number}_name"]),
            int(header.get(f"segment{number}_layer", number)),
            int(header.get(f"segment{number}_labelvalue", 1)),
        )
        for number in numbers
    ]


def merged(
    layers: np.ndarray, segments: list[Segment], grid: VoxelGrid | None, request: Request
) -> StoredVolume:
    """One volume of labels from (layer, *shape), with the tissues that the names give.

    Labels are the file's, or count the segments from 1 if its layers use one value twice.
    """
    labels = [segment.value for segment in segments]
    if len(set(labels)) < len(labels):
        labels = list(range(1, len(segments) + 1))
    values = layers[0] if len(layers) == 1 else _flattened(layers, segments, labels, request)
    names = dict(zip(labels, (segment.name for segment in segments), strict=True))
    tissues = {label: tissues_named(name) for label, name in names.items()}
    if all(tissues.values()):
        table = {float(label): found[0] for label, found in tissues.items()}
        return StoredVolume(values, grid, {0.0: Tissue.BACKGROUND} | table)
    listed = ", ".join(f"{label} is {name[:40]!r}" for label, name in list(names.items())[:20])
    unknown = next(names[label] for label, found in tissues.items() if not found)
    question = (
        f"the segment {unknown[:40]!r} names no tissue. Rename it skin, fat, gland, muscle or "
        f"tumour, or set `labels` to the path of a tissue table, in which {listed}."
    )
    return StoredVolume(values, grid, question=question)


def _flattened(
    layers: np.ndarray, segments: list[Segment], labels: list[int], request: Request
) -> np.ndarray:
    """Where segments overlap the smaller one holds, as a tumour does inside a whole breast."""
    if max(segment.layer for segment in segments) >= len(layers):
        raise InputError("the header names a layer that is not there. Save the file again.")
    if layers.dtype.kind not in "iu" or layers.min() < 0 or max(layers.max(), *labels) >= 2**16:
        raise InputError("the layers are not labels. Save the segmentation as a binary labelmap.")
    # By layer and value: 0 for no segment, and from 1 for the segments from large to small.
    counts = [np.bincount(layer.ravel(order="K"), minlength=0) for layer in layers]
    sizes = [int(counts[s.layer][s.value : s.value + 1].sum()) for s in segments]
    order = np.argsort(np.negative(sizes), kind="stable")
    ranks = [np.zeros(len(count), np.uint16) for count in counts]
    for rank, index in enumerate(order, 1):
        ranks[segments[index].layer][segments[index].value :][:1] = rank
    top = np.zeros_like(layers[0], np.uint16)
    for layer, lookup in zip(layers, ranks, strict=True):
        np.maximum(top, lookup[layer], out=top)
    if hidden := sum(sizes) - np.count_nonzero(top):
        request.notes.append(f"Segments overlap in {hidden:,} voxels, where the smaller one holds.")
    return np.array([0, *np.take(labels, order)], np.uint16)[top]
