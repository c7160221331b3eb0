"""Yee's staggered scheme for the field that a body scatters, in mm, ns, V/m and S/m.

It shares nothing with the package. The walls of its box are metal, so the caller makes the box wide
enough for their echo to come too late. H is multiplied by the impedance of vacuum.
"""

import numpy as np
from numba import njit
from scipy.constants import epsilon_0, speed_of_light
from scipy.ndimage import map_coordinates

LIGHT = speed_of_light * 1e-6


@njit(cache=True)
def _add_curl(target, gain, field, side):
    """Differences look ahead for `side` 1 and behind for 0."""
    x, y, z = field[0], field[1], field[2]
    n = len(x)
    for i in range(1, n - 1):
        for j in range(1, n - 1):
            i1, i0, j1, j0 = i + side, i + side - 1, j + side, j + side - 1
            for k in range(1, n - 1):
                k1, k0 = k + side, k + side - 1
                curl = (
                    z[i, j1, k] - z[i, j0, k] - y[i, j, k1] + y[i, j, k0],
                    x[i, j, k1] - x[i, j, k0] - z[i1, j, k] + z[i0, j, k],
                    y[i1, j, k] - y[i0, j, k] - x[i, j1, k] + x[i, j0, k],
                )
                for c in range(3):
                    target[c, i, j, k] += gain[c, i, j, k] * curl[c]


def scattered_field(medium, background, incident, receivers, *, half_width, step, duration):
    """Times (time,) and E (time, receiver, component), in a cube about the origin.

    `medium(points)` gives ε and σ, and `incident(points, t)` gives E (point, component) in the
    empty scene; points are (..., axis).
    """
    nodes = step * np.arange(-(half_width // step), half_width // step + 1)
    corners = np.stack(np.meshgrid(*[nodes.astype(np.float32)] * 3, indexing="ij"), axis=-1)
    offsets = step / 2 * np.eye(3, dtype=np.float32)
    edges = corners + offsets[:, None, None, None]
    permittivity, conductivity = medium(edges)
    dt = 0.55 * step * np.sqrt(permittivity.min()) / LIGHT
    loss = conductivity / epsilon_0 * 1e-9 * dt / 2
    electric_gain = (LIGHT * dt / step / (permittivity + loss)).astype(np.float32)
    magnetic_gain = np.full_like(electric_gain, -LIGHT * dt / step)

    body = np.nonzero((permittivity != background) | (loss > 0))
    eps, loss, points = permittivity[body], loss[body], edges[body]
    along_edge = np.arange(len(points)), body[0]
    places = [((receivers - offset - nodes[0]) / step).T for offset in offsets]
    e, h = np.zeros((2, *permittivity.shape), np.float32)
    times, traces, before = dt * np.arange(1, duration // dt + 2), [], 0.0
    for time in times:
        after = incident(points, time)[along_edge]
        current = (eps - background) * (after - before) + loss * (after + before)
        _add_curl(h, magnetic_gain, e, 1)
        e[body] = ((eps - loss) * e[body] - current) / (eps + loss)
        _add_curl(e, electric_gain, h, 0)
        traces.append([map_coordinates(e[c], places[c], order=1) for c in range(3)])
        before = after
    return times, np.transpose(traces, (0, 2, 1))
