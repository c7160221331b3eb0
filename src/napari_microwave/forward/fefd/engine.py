"""Time traces of plane waves as the adaptive loop sees them: their stages and their misfit."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, log, pi, sqrt

import numpy as np

from napari_microwave.diagnostics.trace_checks import FEWEST_RECEIVERS
from napari_microwave.forward.engine import Linearised, Needs, Solve
from napari_microwave.forward.fefd.coarsening import Rough, box_means
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.receivers import Receivers, beside_the_image
from napari_microwave.forward.fefd.sites import Sites
from napari_microwave.forward.fefd.views import Stage, ViewMisfit
from napari_microwave.forward.fits import Fit
from napari_microwave.forward.residuals import Tallies, Tally
from napari_microwave.model.materials import Materials
from napari_microwave.model.mesh.grid import OVERLAP
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.settings import SettingError, Settings
from napari_microwave.survey.measurements import View

_NARROWING = 1.8  # the most that the smoothing narrows between stages of the first mesh
_RESOLVED = 0.4  # the narrowest smoothing, over the time that the slowest wave takes for a cell
_WELL_RESOLVED = 0.6  # the same where a finer mesh follows, which then does the rest better
_SAMPLED = 0.75  # the narrowest smoothing, over the time step
_ROUGH_STEPS, _FEWEST_ROUGH_CELLS = (1.5, 2.0), 14
_ROUGHLY_RESOLVED = {"absorbing": 0.7, "reflecting": 0.55}  # like _RESOLVED, on those grids
_TRACE_COPIES = 4  # of one view, in a solve and its smoothing


class TraceData:
    """The mean over the views of `ViewMisfit`."""

    noise_is_known = True

    def __init__(self, views: Sequence[View], scene: Scene, settings: Settings) -> None:
        if settings.optimiser == "gauss-newton":
            raise _no_gauss_newton()
        self._views, self._scene, self._settings = views, scene, settings
        self.materials = Materials.of(scene, settings)
        self.parts = [ViewMisfit(view, scene) for view in views]
        times = [view.times_ns / scene.time_unit_ns for view in views]
        self.duration = float(min(t[-1] for t in times))
        self._sampling = max(float(np.diff(t).max()) for t in times)
        self._traces = [view.field[0].size for view in views]

    def free(self, mesh: Mesh) -> np.ndarray:
        """All but the nodes that a receiver reads, where the gradient is not exact."""
        free = np.ones(mesh.size + 1, bool)
        if mesh.grid.layers:
            positions = np.unique(np.vstack([view.positions_mm for view in self._views]), axis=0)
            nodes = Receivers.at(positions, self._scene, mesh.grid).nodes
            free[Sites(Discretisation(mesh, 1, 1), nodes).mesh_numbers] = False
        return free[:-1]

    def first_stages(self, discretisation: Discretisation) -> list[Stage]:
        """On the unrefined mesh, ε may be anything allowed."""
        grid, settings = discretisation.mesh.grid, self._settings
        sampled = self._narrowest(discretisation)
        if not settings.continuation:
            return [self._stage(discretisation, sampled)]
        cell_time = np.cbrt(grid.cell_volume) * sqrt(self.materials.bounds[1])
        resolved = _WELL_RESOLVED if settings.deepest_level else _RESOLVED
        narrowest = max(resolved * cell_time, sampled)
        size = max(np.multiply(grid.step, grid.inner_shape))
        widest = max(settings.widest_smoothing * size, narrowest)
        count = ceil(log(widest / narrowest, _NARROWING)) + 1
        stages = [self._stage(discretisation, w) for w in np.geomspace(widest, narrowest, count)]
        for ratio in _ROUGH_STEPS if grid.layers or settings.coarse_stages else ():
            least = _ROUGHLY_RESOLVED[self._scene.walls] * ratio * cell_time
            wide = [stage for stage in stages[:-1] if stage.width >= least]
            if wide and (coarse := self._coarser(ratio)):
                means = box_means(grid, coarse.mesh.grid, np.zeros(3))
                for number, stage in enumerate(wide):
                    stand_in = replace(self._stage(coarse, stage.width), stands_in=True)
                    stages[number] = replace(stage, rough=Rough(stand_in, means))
        return stages

    def refined_stage(
        self, discretisation: Discretisation, model: np.ndarray, former: Stage
    ) -> Stage:
        """With the smoothing that the mesh resolves for the current image."""
        # A percentile, because single nodes on a rim keep a large step beside a high ε.
        cell_time = np.percentile(discretisation.mesh.local_step * np.sqrt(model[0]), 99.9)
        narrowed = former.width / self._settings.refined_narrowing
        narrowest = max(narrowed, self._narrowest(discretisation))
        return self._stage(discretisation, np.clip(_RESOLVED * cell_time, narrowest, former.width))

    def spread(self, stage: Stage) -> float:
        return sqrt(2 * sqrt(2 * pi) * stage.width / (sum(self._traces) * stage.smoothing.duration))

    def needs(self, stage: Stage) -> Needs:
        data = sum(v.field.size * (1 if v.empty_field is None else 2) for v in self._views)
        smoothed = sum(self._traces) * len(stage.smoothing.times)
        in_a_solve = _TRACE_COPIES * max(self._traces) * stage.discretisation.steps
        return Needs(shared=4 * (data + smoothed), lane=4 * in_a_solve, stride=stage.stride)

    def fit(self, stage: Stage, model: np.ndarray, solve: Solve) -> Fit:
        """Sums in the order of the views, so that no result depends on who computed what."""
        if stage.rough is not None:
            inner = self.fit(stage.rough.stage, stage.rough.restricted(model), solve)
            return replace(inner, gradient=stage.rough.lifted(inner.gradient).astype(np.float32))
        fits = solve(stage, model)
        return Fit(
            misfit=sum(fit.misfit for fit in fits) / len(fits),
            noise_floor=sum(fit.noise_floor for fit in fits) / len(fits),
            gradient=np.mean([fit.gradient for fit in fits], axis=0),
            traces=fits[0].traces,
        )

    def tallies(self, stage: Stage, model: np.ndarray, solve: Solve) -> Tallies:
        found = solve(replace(stage, tallied=True), model)
        names = [f"view {number} ({view.source.name})" for number, view in enumerate(self._views)]
        return Tallies(sum(found, Tally()), dict(zip(names, found, strict=True)), FEWEST_RECEIVERS)

    def linearised(self, stage: Stage, model: np.ndarray, solve: Solve) -> Linearised:
        raise _no_gauss_newton()

    def _coarser(self, ratio: float) -> Discretisation | None:
        """None where such a grid is too small, or has receivers beside its Ω_IN."""
        scene, step = self._scene, ratio * self._settings.sampling_mm
        extent = np.diff(scene.domain_mm, axis=0)[0]
        if extent.min() < _FEWEST_ROUGH_CELLS * step:
            return None
        room = scene.domain_mm + np.outer([OVERLAP, -OVERLAP], extent / np.rint(extent / step))
        clipped = replace(scene, region_mm=np.clip(scene.region_mm, *room))
        if np.diff(clipped.region_mm, axis=0).min() < 1.1 * step:  # it might round to no cell
            return None
        grid = clipped.grid(step, OVERLAP, self._settings.absorbing_cells)
        if not grid.layers and any(
            beside_the_image(view.positions_mm, scene, grid).any() for view in self._views
        ):
            return None
        return Discretisation.stable(Mesh(grid), self.duration, self.materials.lowest_permittivity)

    def _narrowest(self, discretisation: Discretisation) -> float:
        return _SAMPLED * max(discretisation.time_step, self._sampling)

    def _stage(self, discretisation: Discretisation, width: float) -> Stage:
        sources = [view.source for view in self._views]
        return Stage.of(discretisation, width, sources, self._scene, self._settings)


def _no_gauss_newton() -> SettingError:
    return SettingError(
        "optimiser", "Gauss-Newton needs a scan between antennas. Use `lbfgsb` for plane waves."
    )
