"""Averages materials over the cell round each edge."""

import numpy as np

from napari_microwave.forward.compiling import cached

SAMPLES = 4  # along each axis of a cell


@cached
def material_shares(labels: np.ndarray, moduli: np.ndarray, axis: int) -> np.ndarray:
    """(material, z, y, x): the weights of the materials' permittivities on the edges of one axis.

    `labels` (z, y, x) are the materials of the samples, and `moduli` (material,) is |ε| of each, or
    0 for metal, which is left out. Slices across the edge lie in series. Their harmonic mean is
    linearised about the moduli, so that the result is a passive Debye medium again.
    """
    nz, ny, nx = labels.shape
    shares = np.zeros((len(moduli), nz // SAMPLES, ny // SAMPLES, nx // SAMPLES), np.float32)
    counts, weights = np.zeros(len(moduli)), np.zeros(len(moduli))
    for k, j, i in np.ndindex(shares.shape[1:]):
        weights[:] = 0.0
        slices, elastance = 0, 0.0
        for along in range(SAMPLES):
            counts[:] = 0.0
            area, total = 0, 0.0
            for u in range(-SAMPLES // 2, SAMPLES // 2):
                for v in range(-SAMPLES // 2, SAMPLES // 2):
                    x, y, z = ((along, u, v), (u, along, v), (u, v, along))[axis]
                    label = labels[
                        max(SAMPLES * k + z, 0), max(SAMPLES * j + y, 0), max(SAMPLES * i + x, 0)
                    ]
                    counts[label] += 1
                    total += moduli[label]
                    area += moduli[label] > 0
            if area:
                slices += 1
                elastance += area / total
                for material in range(len(moduli)):
                    weights[material] += counts[material] * area / total**2
        for material in range(len(moduli)):
            if slices and moduli[material] > 0:
                shares[material, k, j, i] = weights[material] * slices / elastance**2
    return shares
