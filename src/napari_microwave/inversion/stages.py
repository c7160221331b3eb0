"""When to narrow the smoothing, where to refine, and when to stop.

All of it follows from the noise, the mesh and the current image, never from a truth.
"""

from collections.abc import Sequence
from math import ceil, log, pi, sqrt

import numpy as np

from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.misfit import Fit
from napari_microwave.inversion.smoothing import Smoothing
from napari_microwave.mesh.grid import Grid
from napari_microwave.mesh.mesh import Mesh
from napari_microwave.settings import Settings

_NARROWING = 1.8  # the most that the smoothing narrows between stages of the first mesh
_REFINED_NARROWING = 3  # and from one mesh to the next
_RESOLVED = 0.4  # the narrowest smoothing, over the time that the slowest wave takes for a cell
_WELL_RESOLVED = 0.6  # the same where a finer mesh follows, which then does the rest better
_SAMPLED = 0.75  # the narrowest smoothing, over the time step
_REFINED_COST = 3  # of an iteration on a refined mesh, which must earn as much more
_RECENT = 3  # iterations over which progress is judged


def first_widths(grid: Grid, settings: Settings, time_step: float) -> list[float]:
    """The smoothing of each stage on the unrefined mesh, where ε may be anything allowed."""
    if not settings.continuation:
        return [_SAMPLED * time_step]
    cell_time = np.cbrt(grid.cell_volume) * sqrt(settings.permittivity_max)
    resolved = _WELL_RESOLVED if settings.deepest_level else _RESOLVED
    narrowest = max(resolved * cell_time, _SAMPLED * time_step)
    widest = max(
        settings.widest_smoothing * max(np.multiply(grid.step, grid.inner_shape)), narrowest
    )
    count = ceil(log(widest / narrowest, _NARROWING)) + 1
    return np.geomspace(widest, narrowest, count).tolist()


def refined_width(mesh: Mesh, permittivity: np.ndarray, former: float, time_step: float) -> float:
    """The smoothing that a refined mesh resolves for the current image."""
    # A percentile, because single nodes on a rim keep a large step beside a high ε.
    cell_time = np.percentile(mesh.local_step * np.sqrt(permittivity), 99.9)
    narrowest = max(former / _REFINED_NARROWING, _SAMPLED * time_step)
    return float(np.clip(_RESOLVED * cell_time, narrowest, former))


def noise_spread(traces: int, smoothing: Smoothing) -> float:
    """The standard deviation of the misfit of pure noise, over its mean."""
    return sqrt(2 * sqrt(2 * pi) * smoothing.width / (traces * smoothing.duration))


def at_noise_floor(iterate: Iterate, spread: float, settings: Settings) -> bool:
    return settings.stop_at_noise and iterate.misfit <= iterate.noise_floor * (1 + 2 * spread)


def excess(fit: Fit | Iterate, spread: float) -> float:
    """The misfit that is surely not noise, and a little more, so that progress has a measure."""
    surely = max(fit.misfit - fit.noise_floor * (1 + 2 * spread), 0)
    return surely + 0.2 * spread * fit.noise_floor


def iteration_limit(level: int, settings: Settings) -> int:
    return min(settings.iterations, settings.refined_iterations) if level else settings.iterations


def stage_end(history: Sequence[Iterate], spread: float, final: bool, settings: Settings) -> str:
    """Why the stage with these iterates ends now, or "". A `final` stage has none after it."""
    last = history[-1]
    left = excess(last, spread)
    if at_noise_floor(last, spread, settings):
        return "the misfit reached the noise floor"
    if last.gradient_norm <= settings.gradient_tolerance:
        return "the gradient norm fell to θ"
    if last.iteration >= iteration_limit(last.level, settings):
        return "the iteration limit was reached"
    if not final and left < settings.stage_reduction * excess(history[0], spread):
        return "the band is fitted well enough to widen it"
    # The first steps of a stage are short: the optimiser has yet to learn the curvature.
    if last.iteration >= 2 * _RECENT:
        recent = history[-1 - _RECENT :]
        worthwhile = settings.stagnation * left * (_REFINED_COST if last.level else 1)
        if recent[0].misfit - last.misfit < _RECENT * worthwhile:
            return "the misfit stagnated"
        norms = [last.mesh.norm(iterate.nodal_permittivity) for iterate in recent]
        if np.abs(np.diff(norms)).max() < settings.norm_tolerance * norms[-1]:
            return "‖ε‖ stabilised"
    return ""


def refinement_end(last: Iterate, former: Iterate | None, spread: float, settings: Settings) -> str:
    """Why the mesh of `last` is the final one, or "". `former` ended the mesh before."""
    if at_noise_floor(last, spread, settings):
        return "the data are explained down to the noise"
    if last.level >= settings.deepest_level:
        return f"{last.stage_ended} on the last mesh allowed"
    if last.gradient_norm < settings.tol2:
        return "the gradient norm fell below tol₂"
    if former is not None:
        before = former.mesh.transfer(former.nodal_permittivity, last.mesh)
        if last.mesh.norm(last.nodal_permittivity - before) < settings.tol1:
            return "ε changed by less than tol₁ between meshes"
    return ""


def refined(mesh: Mesh, permittivity: np.ndarray, gradient: np.ndarray, settings: Settings) -> Mesh:
    """Refines where the indicator of Algorithm 4, |hε|, or of Algorithm 5, |g|, is largest."""
    if settings.algorithm == 4:
        indicator = np.abs(mesh.local_step * (permittivity - settings.refine_by_contrast))
    else:
        indicator = np.abs(gradient)
    threshold = max(
        settings.beta * indicator.max(), np.quantile(indicator, 1 - settings.refined_share)
    )
    return mesh.refined(indicator >= threshold)
