"""What the adaptive loop is handed: the misfit of all views, wherever that is computed."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from napari_microwave.inversion.misfit import Fit, Stage


class Views(Protocol):
    def fit(self, stage: Stage, model: np.ndarray) -> Fit:
        """The mean over the views at `model` (ε | σ, node), with the first view's traces."""

    def close(self) -> None: ...


def mean_fit(fits: Sequence[Fit]) -> Fit:
    """Sums in the order of the views, so that no result depends on who computed what."""
    return Fit(
        misfit=sum(fit.misfit for fit in fits) / len(fits),
        noise_floor=sum(fit.noise_floor for fit in fits) / len(fits),
        gradient=np.mean([fit.gradient for fit in fits], axis=0),
        traces=fits[0].traces,
    )
