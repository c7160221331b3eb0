"""The measured data beside the model's, as a table of small images, and as curves at one pixel."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_microwave.gui.canvas.drawings import FOUND, GUIDE, MEASURED
from napari_microwave.gui.work.frames import Frame, round_up
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.simulation.fits import Traces
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.scan import Spectra, View

_SCATTERED_PIXELS = 40
_GAP_PIXELS = 2
_DYNAMIC_RANGE_DB = 40

Curve = tuple[np.ndarray, np.ndarray, str]  # x, y and the colour


@dataclass(frozen=True, eq=False)
class Probe:
    """What the user points at."""

    moment: float  # 0 to 1, along the times or the frequencies
    item: int  # a receiver or a channel
    row: int = 0  # of the table: the component


@dataclass(frozen=True, eq=False)
class Mosaic:
    images: np.ndarray  # (row, column, down, across); NaN where there is nothing
    title: str
    rows: Sequence[str]
    columns: Sequence[str]
    quantity: str
    limits: tuple[float, float]
    colours: str

    @property
    def pitch(self) -> np.ndarray:
        return self.images.shape[2:] + self._gap

    @property
    def _gap(self) -> np.ndarray:
        """(down | across) pixels between two images. One of hundreds would not show."""
        return np.maximum(_GAP_PIXELS, np.array(self.images.shape[2:]) // 20)

    def joined(self) -> np.ndarray:
        down, across = self._gap
        gaps = [(0, 0), (0, 0), (0, down), (0, across)]
        padded = np.pad(self.images.astype(np.float32), gaps, constant_values=np.nan)
        joined = padded.transpose(0, 2, 1, 3).reshape(self.pitch * self.images.shape[:2])
        return joined[:-down, :-across]

    def item_at(self, items: np.ndarray, pixel: np.ndarray) -> tuple[int, int] | None:
        """The receiver or channel, and the row, at a pixel (down | across) of `joined`."""
        table, within = np.divmod(pixel, self.pitch)
        inside = (table >= 0) & (table < self.images.shape[:2]) & (within < items.shape)
        return (
            (int(items[*within]), int(table[0])) if inside.all() and items[*within] >= 0 else None
        )


@dataclass(frozen=True, eq=False)
class Curves:
    bottom: str
    left: str
    lines: dict[str, Curve]
    title: str = ""


@dataclass(frozen=True, eq=False)
class DataPanel(ABC):
    items: np.ndarray  # (down, across): the receiver or channel of each pixel; −1 for none

    @abstractmethod
    def first_probe(self) -> Probe: ...

    @abstractmethod
    def mosaic(self, frame: Frame, moment: float) -> Mosaic: ...

    @abstractmethod
    def charts(self, data: Any, probe: Probe) -> list[Curves]: ...


def data_panel(run: KeptRun, data: Traces | Spectra | None) -> DataPanel | None:
    if isinstance(data, Spectra):
        return ScatteringMatrix.of(data)
    if data is None or (view := run.first_view(data)) is None:
        return None
    return replace(ReceiverFace.of(view), raw=run.measurements is not None)


@dataclass(frozen=True, eq=False)
class ReceiverFace(DataPanel):
    """The receivers on the far side from the first view's source, or else all of them."""

    view: View
    raw: bool = True  # a result file keeps the smoothed data only

    @classmethod
    def of(cls, view: View) -> "ReceiverFace":
        far = view.far
        points = np.delete(view.positions_mm[far], view.source.axis, axis=1)
        lines = [np.unique(along.round(3)) for along in points.T]
        if len(lines[0]) * len(lines[1]) > len(far):
            lines = [np.linspace(line[0], line[-1], _SCATTERED_PIXELS) for line in lines]
        pixels = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        return cls(far[KDTree(points).query(pixels)[1]], view)

    @property
    def _sparse(self) -> np.ndarray:
        return self.items.ravel()[:: max(1, self.items.size // 200)]

    def first_probe(self) -> Probe:
        """In the middle of the face, as the pulse peaks there."""
        view, polarisation = self.view, self.view.source.polarisation
        row = view.components.index(polarisation) if polarisation in view.components else 0
        arrival = view.times_ns[np.abs(view.field[:, self._sparse, row].mean(axis=1)).argmax()]
        middle = self.items[*np.floor_divide(self.items.shape, 2)]
        return Probe(float(arrival / view.times_ns[-1]), int(middle), row)

    def _kinds(self, traces: Traces) -> dict[str, tuple[np.ndarray, np.ndarray, str]]:
        kinds = {
            "noisy": (self.view.times_ns, self.view.field, GUIDE),
            "smoothed": (traces.times_ns, traces.smoothed, MEASURED),
            "predicted": (traces.times_ns, traces.predicted, FOUND),
        }
        return {name: kind for name, kind in kinds.items() if self.raw or name != "noisy"}

    def mosaic(self, frame: Frame, moment: float) -> Mosaic:
        """A row has one scale. Each on its own, smoothed noise would look as strong as raw."""
        assert isinstance(frame.data, Traces)
        view, kinds = self.view, self._kinds(frame.data)
        time_ns = moment * view.times_ns[-1]
        fields = [field[np.abs(times - time_ns).argmin()] for times, field, _ in kinds.values()]
        peaks = np.abs(view.field[:, self._sparse]).max(axis=(0, 1)).clip(1e-30)
        top = round_up(float(peaks.max()))
        gains = np.floor(top / peaks).clip(1, 99)
        images = (np.array(fields)[:, self.items] * gains).transpose(3, 0, 1, 2)
        rows = [
            f"E{AXES[axis]}" + f" ×{gain:.0f}" * bool(gain > 1)
            for axis, gain in zip(view.components, gains, strict=True)
        ]
        title = f"View {view.source.name} at {time_ns:.2f} ns"
        return Mosaic(images, title, rows, list(kinds), "E, V/m", (-top, top), "coolwarm")

    def charts(self, data: Traces, probe: Probe) -> list[Curves]:
        lines = {
            name: (times, field[:, probe.item, probe.row], colour)
            for name, (times, field, colour) in self._kinds(data).items()
        }
        return [Curves("time, ns", f"E{AXES[self.view.components[probe.row]]}, V/m", lines)]


@dataclass(frozen=True, eq=False)
class ScatteringMatrix(DataPanel):
    """Transmitters down and receivers across, by their port numbers."""

    ports: np.ndarray  # (channel, transmitter | receiver)

    @classmethod
    def of(cls, spectra: Spectra) -> "ScatteringMatrix":
        return cls(matrix_items(spectra.ports), spectra.ports)

    def first_probe(self) -> Probe:
        first = self.items[0][self.items[0] >= 0]
        return Probe(0.5, int(first[len(first) // 2]))

    def mosaic(self, frame: Frame, moment: float) -> Mosaic:
        spectra = frame.data
        assert isinstance(spectra, Spectra)
        index = round(moment * (len(spectra.frequencies_ghz) - 1))
        measured, predicted = spectra.measured[index], spectra.predicted[index]
        peak = max(np.abs(measured).max(), 1e-30)
        levels = decibels(np.array([measured, predicted, measured - predicted]) / peak)
        images = np.where(self.items >= 0, levels[:, self.items], np.nan)[None]
        title = f"S-matrix less the empty scan's, at {spectra.frequencies_ghz[index]:.3g} GHz"
        columns, limits = ("measured", "predicted", "difference"), (-_DYNAMIC_RANGE_DB, 0)
        return Mosaic(images, title, [""], columns, "|ΔS| over its largest, dB", limits, "viridis")

    def charts(self, data: Spectra, probe: Probe) -> list[Curves]:
        frequencies, (sending, receiving) = data.frequencies_ghz, self.ports[probe.item]
        measured, predicted = data.measured[:, probe.item], data.predicted[:, probe.item]
        peak = max(np.abs(data.measured).max(), 1e-30)
        # The two phases are kept on one branch, so that a good fit looks like one.
        phase = np.unwrap(np.angle(measured))
        phases = np.degrees([phase, phase + np.angle(predicted * measured.conj())])
        return [
            Curves(
                "frequency, GHz",
                left,
                {"measured": (frequencies, a, MEASURED), "predicted": (frequencies, b, FOUND)},
                f"port {sending} → {receiving}",
            )
            for left, (a, b) in (
                ("rel. |ΔS|, dB", decibels(np.array([measured, predicted]) / peak, floor=np.nan)),
                ("phase, °", phases),
            )
        ]


def matrix_items(ports: np.ndarray) -> np.ndarray:
    """(transmitter, receiver): the row of `ports` that each pair has, or −1."""
    sending, receiving = (np.unique(column) for column in ports.T)
    reciprocal = np.isin(sending, receiving).any()
    if reciprocal:
        sending = receiving = np.union1d(sending, receiving)
    down, across = map(np.searchsorted, (sending, receiving), ports.T)
    items = np.full((len(sending), len(receiving)), -1)
    if reciprocal:
        items[across, down] = np.arange(len(ports))
    items[down, across] = np.arange(len(ports))
    return items


def decibels(values: np.ndarray, floor: float = 1e-12) -> np.ndarray:
    return 20 * np.log10(np.where(values == 0, floor, np.abs(values)))
