"""Resuming a run.

A reconstruction is deterministic, and nearly all its time goes into misfits. With those on record,
a second run passes through the same iterates in seconds, optimiser state and all, and carries on
where the record ends.
"""

import hashlib
from collections.abc import Callable
from typing import Protocol

import numpy as np

from napari_microwave.simulation.engine import Stage
from napari_microwave.simulation.fits import Fit


class Journal(Protocol):
    """The fits of one set of measurements. A dict will do; `runs` has one on disk."""

    def get(self, key: bytes, /) -> Fit | None: ...
    def __setitem__(self, key: bytes, fit: Fit, /) -> None: ...


def recalled(
    journal: Journal | None, stage: Stage, model: np.ndarray, make: Callable[[], Fit], *kind: str
) -> Fit:
    """What `make` gave for this stage and model, if that is on record, or else what it gives."""
    if journal is None:
        return make()
    digest = hashlib.sha256(repr((*stage.identity, *kind)).encode())
    for array in (*map(np.packbits, stage.mesh.splits), model):
        digest.update(array.tobytes())
    fit = journal.get(digest.digest())
    if fit is None:
        fit = make()
        journal[digest.digest()] = Fit(fit.misfit, fit.noise_floor, fit.gradient)
    return fit
