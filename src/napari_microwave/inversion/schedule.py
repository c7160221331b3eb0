"""When to narrow the smoothing, where to refine, and when to stop. All of it follows from the data."""

from collections.abc import Sequence
from math import ceil, log

import numpy as np

from ..mesh.mesh import Mesh
from ..settings import Settings
from .iterates import Iterate
import os

X = lambda k, d: float(os.environ.get(k, d))

_NARROWING = X("NR", 1.5)  # the most that the smoothing narrows from one stage to the next
_WIDEST = X("W0", 0.16)  # of the longest side of Ω_IN: about the delay that tissue can cause
_RESOLVED = X(
    "RS", 0.55
)  # the narrowest smoothing, in the time that the slowest wave takes for a cell
_RECENT = 3  # iterations over which progress is judged


def smoothing_widths(grid, level: int, settings: Settings, sampling: float) -> list[float]:
    """The stages of one mesh. `sampling` is the longest time step of data or model."""
    finest = 0.75 * sampling
    if not settings.continuation:
        return [finest]
    cell_time = np.cbrt(grid.cell_volume) * np.sqrt(settings.permittivity_max)
    resolved = [max(finest, _RESOLVED * cell_time * X("LF", 0.6) ** k) for k in range(level + 1)]
    widest = _WIDEST * max(np.multiply(grid.step, grid.inner_shape))
    if level:
        return [float(resolved[-1])]
    widest = max(widest, resolved[0])
    return np.geomspace(
        widest, resolved[0], ceil(log(widest / resolved[0], _NARROWING)) + 1
    ).tolist()


def stage_end(history: Sequence[Iterate], settings: Settings) -> str:
    """Why the stage with these iterates ends now, or "" if it goes on."""
    last = history[-1]
    excess = last.misfit - last.noise_floor
    if excess <= 0:
        return "the misfit reached the noise floor"
    if last.gradient_norm <= settings.gradient_tolerance:
        return "the gradient norm fell to θ"
    if last.iteration >= settings.iterations:
        return "the iteration limit was reached"
    if last.iteration >= _RECENT:
        recent = history[-1 - _RECENT :]
        if recent[0].misfit - last.misfit < _RECENT * settings.stagnation * excess:
            return "the misfit stagnated"
        norms = [last.mesh.norm(iterate.nodal_permittivity) for iterate in recent]
        if np.abs(np.diff(norms)).max() < settings.norm_tolerance * norms[-1]:
            return "‖ε‖ stabilised"
    return ""


def refinement_end(last: Iterate, former: Iterate | None, settings: Settings) -> str:
    """Why the mesh of `last` is the final one, or "". `former` ended the mesh before."""
    if last.misfit <= last.noise_floor:
        return "the data are explained down to the noise"
    if last.level >= settings.deepest_level:
        return "the last mesh allowed was reached"
    if last.gradient_norm < settings.tol2:
        return "the gradient norm fell below tol₂"
    if former is not None:
        change = last.nodal_permittivity - former.mesh.transfer(
            former.nodal_permittivity, last.mesh
        )
        if last.mesh.norm(change) < settings.tol1:
            return "ε changed by less than tol₁ between meshes"
    return ""


def refined(last: Iterate, gradient: np.ndarray, settings: Settings) -> Mesh:
    """Refines where the indicator of Algorithm 4, |hε|, or of Algorithm 5, |g|, is largest."""
    mesh = last.mesh
    indicator = np.abs(
        mesh.local_step * last.nodal_permittivity if settings.algorithm == 4 else gradient
    )
    return mesh.refined(indicator >= settings.beta * indicator.max())
