"""The noise of a scan, from the spread of its repeated sweeps."""

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.scans.sweeps import Sweep, listed_pairs

DOUBTFUL, UNLIKE = 0.05, 0.3  # the spread of repeats, as a share of their signal
_DEGREES = 8  # of freedom in each variance: with fewer, some would be near zero by chance
_OUTLIER = 5  # a channel's spread, beside the median channel's


def standard_deviation(sweep: Sweep, empty: Sweep | None, notes: list[str]) -> np.ndarray | None:
    """(frequency, channel) of `sweep`'s values, or None if too little was repeated to tell."""
    variance = _variance(sweep, "the scan", notes)
    if empty is not None and (other := _variance(empty, "the empty scan", notes)) is not None:
        columns = {(a, b): k for k, (a, b) in enumerate(empty.ports.tolist())}
        found = np.array([columns.get((a, b), -1) for a, b in sweep.ports.tolist()])
        other = other[empty.nearest(sweep.frequencies_ghz)]
        if variance is None:  # the same analyser is as noisy in both
            variance = np.where(found >= 0, other[:, found], np.median(other, axis=1)[:, None])
    return None if variance is None else np.sqrt(variance / sweep.tallies()[0].clip(1))


def _variance(sweep: Sweep, name: str, notes: list[str]) -> np.ndarray | None:
    """(frequency, channel), of a single sweep."""
    from scipy.ndimage import convolve1d  # slow to import

    if sweep.counts is None or sweep.scatter is None:
        return None
    measured, between = sweep.values.any(axis=0), sweep.ports[:, 0] != sweep.ports[:, 1]
    used = measured & between if (measured & between).any() else measured
    degrees = (sweep.counts - 1).clip(0)
    spread = np.sqrt(sweep.scatter.sum(axis=0) / degrees.sum(axis=0).clip(1))
    signal = np.sqrt(np.mean(np.abs(sweep.values) ** 2, axis=0))
    varied = spread > 1e-12 * signal
    if not (known := used & varied).any():
        notes.append(f"The repeated sweeps of {name} are identical, so they tell no noise.")
        return None
    share = np.linalg.norm(spread[known]) / np.linalg.norm(signal[known])
    differ = f"repeated sweeps of {name} differ by {100 * share:.0f} % of their mean"
    if share > UNLIKE:
        worst = listed_pairs(sweep.ports[known & (spread > UNLIKE * signal)])
        raise InputError(
            f"{differ}, at the ports {worst}, so they are not the same measurement. Keep each "
            "measurement apart."
        )
    odd = known & (spread > DOUBTFUL * signal) & (spread > _OUTLIER * np.median(spread[known]))
    if odd.any():
        notes.append(
            f"The repeated sweeps of {name} disagree at the ports {listed_pairs(sweep.ports[odd])}."
            " They are averaged all the same: check those files."
        )
    elif share > DOUBTFUL:
        notes.append(f"The {differ}. They are averaged all the same: check that nothing moved.")
    if known.sum() < used.sum() / 2:
        notes.append(f"Few channels of {name} were repeated. They are averaged, but tell no noise.")
        return None
    # Noise changes slowly along a sweep, so neighbouring frequencies make up for few repeats.
    window = np.ones(int(np.ceil(_DEGREES / np.median(degrees[:, known]).clip(1))) | 1)
    scatter, degrees = (convolve1d(a * 1.0, window, axis=0) for a in (sweep.scatter, degrees))
    variance = np.where(varied, scatter / degrees.clip(1), 0)
    usual = np.median(variance[:, known], axis=1, keepdims=True)
    return np.where(
        variance > 0, variance, np.where(usual > 0, usual, np.median(spread[known]) ** 2)
    )
