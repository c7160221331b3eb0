"""The misfit of all views, computed side by side."""

from collections.abc import Callable

import numpy as np

from napari_microwave.execution.cores import side_by_side
from napari_microwave.execution.memory import Footprint, budget_bytes, lanes_within
from napari_microwave.experiment.measurements import Measurements
from napari_microwave.inversion.misfit import Fit, Lane, Stage, ViewMisfit
from napari_microwave.inversion.views import mean_fit
from napari_microwave.settings import Settings


class ThreadedViews:
    def __init__(
        self, measurements: Measurements, settings: Settings, cancelled: Callable[[], bool]
    ) -> None:
        self._views = [ViewMisfit(view, measurements.scene) for view in measurements.views]
        self._traces = [view.field[0].size for view in measurements.views]
        self._settings, self._cancelled = settings, cancelled
        self._budget = budget_bytes(settings)
        self._stage: Stage | None = None
        self._lanes: list[Lane] = []

    def fit(self, stage: Stage, model: np.ndarray) -> Fit:
        if stage is not self._stage:
            footprint = Footprint.of(stage, self._traces, self._settings)
            lanes, team = lanes_within(footprint, len(self._views), self._budget, self._settings)
            if lanes != len(self._lanes):
                self._lanes = [Lane(team, self._cancelled) for _ in range(lanes)]
            self._stage = stage

        def one(lane: Lane, number: int) -> Fit:
            return lane.fit(self._views[number], stage, model, with_traces=number == 0)

        return mean_fit(side_by_side(one, self._lanes, len(self._views)))

    def close(self) -> None:
        self._lanes.clear()
