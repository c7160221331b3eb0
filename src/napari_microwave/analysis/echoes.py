"""A channel's spectrum as a trace in time."""

import numpy as np

_LONGEST_NS, _SAMPLES = 20.0, 600
_MOST_FREQUENCIES = 2000


def time_trace(frequencies_ghz: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times in ns, and the answer to a pulse of height 1 that fills the band under a Hann window.

    It ends where the steps between the frequencies would make it repeat.
    """
    kept = slice(None, None, 1 + len(values) // _MOST_FREQUENCIES)
    frequencies, window = frequencies_ghz[kept], np.hanning(len(values[kept]) + 2)[1:-1]
    period = 1 / np.median(np.diff(frequencies)) if len(frequencies) > 1 else 2 / frequencies[0]
    times = np.linspace(0, min(period, _LONGEST_NS), _SAMPLES, endpoint=False)
    waves = np.exp(2j * np.pi * np.outer(times, frequencies))
    return times, (waves @ (window * values[kept])).real / window.sum()
