"""The point-spread function at a place that the user has clicked."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.gui.work.activities import Activity, await_compiler
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.sites import Site
from napari_microwave.gui.work.subjects import Measured
from napari_microwave.gui.work.tasks import Task
from napari_microwave.runs.analyses import point_spread
from napari_microwave.runs.computing import simulate
from napari_microwave.survey.plane_waves import AXES


@dataclass(frozen=True, eq=False)
class Spread:
    """In the viewer's frame."""

    run: KeptRun
    point_mm: np.ndarray
    values: np.ndarray  # on the site's voxels
    widths_mm: dict[str, float]  # at half the peak, by axis
    borrowed: str  # the scan that was used, if the run holds none

    @property
    def widths(self) -> list[str]:
        return [f"{axis} {width:.3g} mm" for axis, width in sorted(self.widths_mm.items())]


def spread_at(
    run: KeptRun, site: Site, point_mm: np.ndarray, scan: Measured | None, task: Task
) -> Spread:
    """A result file holds no raw data. Its truth and its seed give them again, or else `scan`."""
    await_compiler(task)
    task.report(Activity("Imaging a point"))
    if run.measurements is None and run.truth is not None:
        run.measurements = simulate(run.truth, run.settings, cancelled=task.cancelled)
    measurements, borrowed = run.measurements, ""
    if measurements is None:
        if scan is None:
            raise InputError(
                f"{run.name} does not hold its scan. Open that too, and choose {run.name} again "
                "under Runs."
            )
        measurements, borrowed = scan.file.measurements(run.settings), scan.source
    axes = list(site.placement.axes)
    along = (point_mm - site.origin_mm)[axes] * np.greater(site.scene.voxels.shape, 1)
    place = site.scene.to_world(along).tolist()
    found = point_spread(measurements, run.result, place, cancelled=task.cancelled)
    widths = {AXES[axis]: width for axis, width in zip(axes, found.widths_mm, strict=False)}
    return Spread(run, point_mm, site.volume(found.values), widths, borrowed)
