"""What the first view's receivers saw: as images of the transmitted face, and as curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from napari_microwave.experiment.measurements import View
from napari_microwave.experiment.plane_waves import AXES, face_positions, pulse
from napari_microwave.gui.canvas import drawings
from napari_microwave.gui.canvas.drawings import FOUND, GUIDE, MEASURED, Caption, Patch
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.misfit import Traces

KINDS = ("noisy", "smoothed", "predicted")
_SCATTERED_PIXELS = 40
_GAP_PIXELS = 2

Curve = tuple[np.ndarray, np.ndarray, str]  # x, y and the colour


@dataclass(frozen=True, eq=False)
class ReceiverFace:
    """The receivers on the far side from the source, or else all of them, as an image."""

    view: View
    receivers: np.ndarray  # (row, column): the receiver nearest to each pixel
    kinds: tuple[str, ...] = KINDS

    @classmethod
    def of_run(cls, run: KeptRun) -> "ReceiverFace | None":
        """A result file keeps no raw data, but its settings tell where simulated receivers lay."""
        if run.measurements is not None:
            return cls.of(run.measurements.views[0])
        if run.traces is None or run.truth is None:
            return None
        settings, scene = run.settings, run.truth.scene
        source = pulse(settings.views[0], settings.omega, scene)
        positions = face_positions(source, scene, settings).reshape(-1, 3)
        view = View(source, positions, run.traces.times_ns, run.traces.smoothed)
        return replace(cls.of(view), kinds=KINDS[1:])

    @classmethod
    def of(cls, view: View) -> "ReceiverFace":
        far = view.far
        points = np.delete(view.positions_mm[far], view.source.axis, axis=1)
        lines = [np.unique(along.round(3)) for along in points.T]
        if len(lines[0]) * len(lines[1]) > len(far):
            lines = [np.linspace(line[0], line[-1], _SCATTERED_PIXELS) for line in lines]
        pixels = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        return cls(view, far[KDTree(points).query(pixels)[1]])

    @property
    def middle(self) -> int:
        rows, columns = self.receivers.shape
        return int(self.receivers[rows // 2, columns // 2])

    @property
    def component_names(self) -> list[str]:
        return [f"E{AXES[axis]}" for axis in self.view.components]

    @property
    def main_component(self) -> int:
        """The index of the incident wave's component, if that was measured."""
        components, polarisation = self.view.components, self.view.source.polarisation
        return components.index(polarisation) if polarisation in components else 0

    @property
    def pitch(self) -> np.ndarray:
        """(row | column): pixels from one panel to the next."""
        return np.add(self.receivers.shape, _GAP_PIXELS)

    def arrival_ns(self) -> float:
        """When the pulse peaks on this face."""
        sparse = self.receivers.ravel()[:: max(1, self.receivers.size // 200)]
        mean = self.view.field[:, sparse, self.main_component].mean(axis=1)
        return float(self.view.times_ns[np.abs(mean).argmax()])

    def mosaic(self, traces: Traces, time_ns: float) -> np.ndarray:
        """A row of panels for each component, with a column for each of `kinds`.

        Each row is scaled to ±1, the noisy panel on its own. Gaps are NaN.
        """
        noisy = self.view.field[np.abs(self.view.times_ns - time_ns).argmin()]
        sample = np.abs(traces.times_ns - time_ns).argmin()
        panels = np.array([noisy, traces.smoothed[sample], traces.predicted[sample]])
        panels = panels[:, self.receivers].astype(np.float32)  # (kind, row, column, component)
        panels[0] /= _peak(self.view.field, self.receivers)
        panels[1:] /= _peak(traces.smoothed, self.receivers)
        panels = panels[-len(self.kinds) :]
        gaps = [(0, 0), (0, _GAP_PIXELS), (0, _GAP_PIXELS), (0, 0)]
        panels = np.pad(panels, gaps, constant_values=np.nan).transpose(3, 1, 0, 2)
        return panels.reshape(-1, len(self.kinds) * self.pitch[1])

    def curves(self, traces: Traces, receiver: int, component: int) -> dict[str, Curve]:
        """Times in ns and fields in V/m at one receiver, for each of `kinds`."""
        lines = (
            (self.view.times_ns, self.view.field[:, receiver, component], GUIDE),
            (traces.times_ns, traces.smoothed[:, receiver, component], MEASURED),
            (traces.times_ns, traces.predicted[:, receiver, component], FOUND),
        )
        return {kind: lines[KINDS.index(kind)] for kind in self.kinds}


def _peak(field: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """(component,): the largest magnitude at a spread of the receivers."""
    sparse = receivers.ravel()[:: max(1, receivers.size // 200)]
    return np.abs(field[:, sparse]).max(axis=(0, 1)).clip(1e-30)


def misfit_curves(iterates: Sequence[Iterate]) -> dict[str, Curve]:
    """Against the iterate's number, and in units of the noise floor if the data have noise.

    Each stage fits its own band of the data, so NaN parts the stages.
    """
    stages = np.array([iterate.stage for iterate in iterates])
    breaks = np.flatnonzero(np.diff(stages)) + 1
    numbers = np.insert(np.arange(len(iterates), dtype=float), breaks, np.nan)

    misfits = np.array([iterate.misfit / (iterate.noise_floor or 1) for iterate in iterates])
    misfits[misfits <= 0] = np.nan  # no logarithmic axis has a place for it
    curves = {"misfit": (numbers, np.insert(misfits, breaks, np.nan), FOUND)}
    if iterates[0].noise_floor:
        curves["noise floor"] = (numbers[[0, -1]], np.ones(2), GUIDE)
    return curves


def chart(
    plane: Plane, box: np.ndarray, title: str, curves: Sequence[Curve], unit_mm: float
) -> tuple[list[Patch], Caption]:
    """Curves that fill `box` (lower | upper, down | across), under a title."""
    patches = [drawings.strokes(plane, drawings.outline(box), 0.4 * unit_mm, GUIDE)]
    lines = [np.stack([-y, x], axis=1) for x, y, _ in curves]
    points = np.concatenate(lines)
    points = points[np.isfinite(points).all(axis=1)]
    if len(points):
        low, span = points.min(axis=0), np.ptp(points, axis=0).clip(1e-30)
        corner, size = box[0] + 2 * unit_mm, np.ptp(box, axis=0) - 4 * unit_mm
        for line, (*_, colour) in zip(lines, curves, strict=True):
            segments = drawings.chain(corner + (line - low) / span * size)
            segments = segments[np.isfinite(segments).all(axis=(1, 2))]
            width = (0.35 if colour == GUIDE else 0.6) * unit_mm
            patches.append(drawings.strokes(plane, segments, width, colour))
    return patches, (title, (box[0, 0] - 3.5 * unit_mm, box[:, 1].mean()))
