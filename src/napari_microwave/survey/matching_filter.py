"""The filter that turns the model's wave in the empty scene into the measured one.

It absorbs the mesh's dispersion in the background, and errors in the stated waveform. A scattered
wave travels about as far as the transmitted one, so the same filter serves it.
"""

import numpy as np
from scipy import linalg

_FAINT_POWER = 1e-4  # of the peak; where the wave has less, the filter does nothing


def matching_filter(modelled: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """(time, time), from traces (time, ...) at the same even times."""
    count = len(modelled)
    model, data = (
        np.fft.rfft(t.reshape(count, -1), 2 * count, axis=0) for t in (modelled, measured)
    )
    power, cross = (np.sum(traces * model.conj(), axis=1) for traces in (model, data))
    floor = _FAINT_POWER * power.real.max()
    if floor == 0:  # the incident wave has no part in the components measured
        return np.eye(count, dtype=np.float32)
    kernel = np.fft.irfft((cross + floor) / (power + floor))
    return linalg.circulant(kernel)[:count, :count].astype(np.float32)
