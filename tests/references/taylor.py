"""The Taylor test: with a true gradient, the remainder falls as the step squared."""

import numpy as np


def remainder_order(along, start, slope, sizes):
    """The power of h by which `along(h)` departs from `start + h * slope`, over steps `sizes`."""
    remainders = [abs(along(h) - start - h * slope) for h in sizes]
    return np.polyfit(np.log(sizes), np.log(remainders), 1)[0]
