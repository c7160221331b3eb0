"""Averages materials over the cell round each edge."""

import numpy as np

from napari_microwave.solvers.backend import cached

SAMPLES = 4  # along each axis of a cell


@cached
def edge_means(
    rows: np.ndarray, samples: np.ndarray, moduli: np.ndarray, values: np.ndarray, axis: int
) -> np.ndarray:
    """(value, z, y, x): the mean of `values` (material, value) on the edges of one axis.

    Each cell (z, y, x) names one of the `rows` of `samples` (row, z, y, x), which are materials.
    Row m is all of material m. `moduli` (material,) is |ε| of each, or 0 for metal, which is left
    out. Slices across the edge lie in series. Their harmonic mean is linearised about the moduli,
    so that the result is a passive Debye medium again. An edge with nothing but metal gets 0.
    """
    means = np.zeros((values.shape[1], *rows.shape), np.float32)
    sums, mean = np.zeros(values.shape[1]), np.zeros(values.shape[1])
    for k, j, i in np.ndindex(rows.shape):
        row, below = rows[k, j, i], (max(k - 1, 0), max(j - 1, 0), max(i - 1, 0))
        around = rows[below[0] : k + 1, below[1] : j + 1, below[2] : i + 1]
        if row < len(moduli) and around.min() == around.max():
            for value in range(len(sums) if moduli[row] else 0):
                means[value, k, j, i] = values[row, value]
            continue
        mean[:] = 0.0
        slices, elastance = 0, 0.0
        for along in range(SAMPLES):
            sums[:] = 0.0
            area, total = 0, 0.0
            for u in range(-SAMPLES // 2, SAMPLES // 2):
                for v in range(-SAMPLES // 2, SAMPLES // 2):
                    x, y, z = ((along, u, v), (u, along, v), (u, v, along))[axis]
                    x, y, z = (
                        max(SAMPLES * i + x, 0),
                        max(SAMPLES * j + y, 0),
                        max(SAMPLES * k + z, 0),
                    )
                    row = rows[z // SAMPLES, y // SAMPLES, x // SAMPLES]
                    label = samples[row, z % SAMPLES, y % SAMPLES, x % SAMPLES]
                    if moduli[label] > 0:
                        area, total = area + 1, total + moduli[label]
                        for value in range(len(sums)):
                            sums[value] += values[label, value]
            if area:
                slices, elastance = slices + 1, elastance + area / total
                for value in range(len(sums)):
                    mean[value] += sums[value] * area / total**2
        for value in range(len(sums) if slices else 0):
            means[value, k, j, i] = mean[value] * slices / elastance**2
    return means
