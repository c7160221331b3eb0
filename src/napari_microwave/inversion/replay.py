"""Resuming a run.

A reconstruction is deterministic, and nearly all its time goes into misfits. With those on record,
a second run passes through the same iterates in seconds, optimiser state and all, and carries on
where the record ends.
"""

import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from napari_microwave.forward.engine import AnyStage, Linearised, Views
from napari_microwave.forward.fits import Fit


class Journal(Protocol):
    """The fits of one set of measurements. A dict will do; `io` has one on disk."""

    def get(self, key: bytes, /) -> Fit | None: ...
    def __setitem__(self, key: bytes, fit: Fit, /) -> None: ...


class JournalledViews(Views):
    def __init__(self, views: Views, journal: Journal) -> None:
        super().__init__(views.observations)
        self._views, self._journal = views, journal

    def solve(self, stage: AnyStage, model: np.ndarray) -> list[Any]:
        return self._views.solve(stage, model)

    def fit(self, stage: AnyStage, model: np.ndarray) -> Fit:
        key = _key(stage, model)
        fit = self._journal.get(key)
        if fit is None:
            fit = self._views.fit(stage, model)
            self._journal[key] = Fit(fit.misfit, fit.noise_floor, fit.gradient)
        return fit

    def step(
        self, stage: AnyStage, model: np.ndarray, towards: Callable[[Linearised], np.ndarray]
    ) -> np.ndarray:
        """The fields behind a step are too large to keep, so its outcome is kept, as a gradient."""
        key = _key(stage, model, "step")
        kept = self._journal.get(key)
        if kept is None:
            kept = self._journal[key] = Fit(0.0, 0.0, self._views.step(stage, model, towards))
        return kept.gradient

    def close(self) -> None:
        self._views.close()


def _key(stage: AnyStage, model: np.ndarray, *kind: str) -> bytes:
    """32 bytes that depend on everything but the measurements."""
    mesh = stage.discretisation.mesh
    described = (mesh.grid, stage.discretisation.steps, *stage.identity, *kind)
    digest = hashlib.sha256(repr(described).encode())
    for array in (*map(np.packbits, mesh.splits), model):
        digest.update(array.tobytes())
    return digest.digest()
