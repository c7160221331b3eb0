"""The sources, solved side by side in this process."""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_microwave.forward.engine import AnyStage, Lane, Views
from napari_microwave.forward.execution.cores import side_by_side, thread_count
from napari_microwave.forward.execution.memory import Footprint, budget_bytes, lanes_within
from napari_microwave.inversion.observations import observations
from napari_microwave.settings import Settings
from napari_microwave.survey.measurements import Measurements


class ThreadedViews(Views):
    def __init__(
        self, measurements: Measurements, settings: Settings, cancelled: Callable[[], bool]
    ) -> None:
        super().__init__(observations(measurements, settings, thread_count(settings)))
        self._settings, self._cancelled = settings, cancelled
        self._budget = budget_bytes(settings)
        self._stage: AnyStage | None = None
        self._lanes: list[Lane] = []

    def solve(self, stage: AnyStage, model: np.ndarray) -> list[Any]:
        parts = self.observations.parts
        if stage is not self._stage:
            footprint = Footprint.of(stage, self.observations, self._settings)
            lanes, team = lanes_within(footprint, len(parts), self._budget, self._settings)
            if lanes != len(self._lanes):
                self._lanes = [Lane(team, self._cancelled) for _ in range(lanes)]
            self._stage = stage

        def one(lane: Lane, number: int) -> Any:
            return lane.fit(parts[number], stage, model, with_traces=number == 0)

        return side_by_side(one, self._lanes, len(parts))

    def close(self) -> None:
        self._lanes.clear()
