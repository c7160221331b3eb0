"""What comparing a model with the data gives."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.survey.scan import Spectra


@dataclass(frozen=True, eq=False)
class Traces:
    """One view's smoothed data beside the model's, both (time, receiver, component) in V/m."""

    times_ns: np.ndarray
    smoothed: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    misfit: float
    noise_floor: float  # the misfit that the noise alone is expected to give
    gradient: np.ndarray  # (ε | σ, node), float32
    traces: Traces | None = None
    spectra: Spectra | None = None
