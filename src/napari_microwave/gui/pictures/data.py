"""Measured data beside the model's: a table of small images, and the curves at one pixel of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_microwave.analysis.readings import time_trace
from napari_microwave.gui.geometry import Viewpoint, middle
from napari_microwave.gui.pictures.marks import (
    BLACK,
    FOUND,
    GUIDE,
    MEASURED,
    WHITE,
    Lines,
    Mark,
    Text,
    edges,
    round_up,
)
from napari_microwave.gui.pictures.panels import LINE_PIXELS, Bar, Cell, Panel, Probe, image
from napari_microwave.settings import Settings
from napari_microwave.simulation.residuals import Spectra, Traces
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.scan import Scan, View

DATA = "Receiver data"  # the role of the mosaic's layer
FREQUENCY, TIME = "frequency, GHz", "time, ns"
_SCATTERED_PIXELS = 40  # across the image of receivers that lie on no lattice
_COLOURS = {"scan": MEASURED, "empty": GUIDE, "difference": FOUND}
_FIT_RANGE_DB, _SCAN_RANGE_DB = 40, 60


class Curves(NamedTuple):
    """The content of a chart: the titles of its axes, and x, y and a colour for each line."""

    bottom: str
    left: str
    lines: dict[str, tuple[np.ndarray, np.ndarray, str]]
    title: str = ""


@dataclass(eq=False)
class Mosaic:
    """A table of small images, each of which has a pixel for every receiver or channel."""

    values: np.ndarray  # (row, column, receiver or channel)
    items: np.ndarray  # (down, across): the receiver or channel of each pixel; −1 for none
    title: str
    columns: Sequence[str]
    quantity: str
    limits: tuple[float, float]
    colours: str = "viridis"
    rows: Sequence[str] = ("",)

    def __post_init__(self) -> None:
        """Joins the images into one, with NaN between them. `pitch` leads from one to the next."""
        images = np.where(self.items >= 0, self.values[..., self.items], np.nan).astype(np.float32)
        down, across = gap = np.maximum(2, np.array(self.items.shape) // 20)
        padded = np.pad(images, [(0, 0), (0, 0), (0, down), (0, across)], constant_values=np.nan)
        self.pitch = gap + self.items.shape
        self.image = np.block([list(row) for row in padded])[:-down, :-across]

    def item_at(self, place: np.ndarray) -> tuple[int, int] | None:
        """The receiver or channel, and the row, at (down | across) pixels from the corner."""
        table, pixel = np.divmod(np.floor(place).astype(int), self.pitch)
        inside = (table >= 0) & (table < self.values.shape[:2]) & (pixel < self.items.shape)
        if inside.all() and self.items[*pixel] >= 0:
            return int(self.items[*pixel]), int(table[0])
        return None

    def places(self, item: int | None, row: int) -> np.ndarray:
        """(column, down | across): the middle of an item's pixel in each image of a row."""
        pixels = np.argwhere(self.items == item)[:1] + 0.5
        return np.vstack([pixels + self.pitch * (row, n) for n in range(len(self.columns))])

    def panel(
        self, view: Viewpoint, cell: Cell, size_mm: np.ndarray, item: int | None, row: int = 0
    ) -> Panel:
        """With a square round the pixel of `item`."""
        centre, pixel = middle(view.flat(view.box_mm)), size_mm / self.image.shape
        corner, (down, across) = centre - size_mm / 2, self.pitch * pixel
        half, marks = pixel * self.items.shape / 2, list[Mark]()
        for n, name in enumerate(self.rows):
            marks.append(Text(name, corner + (n * down + half[0], 0), (0, -1)))
        for n, name in enumerate(self.columns):
            marks.append(Text(name, corner + (0, n * across + half[1]), (-1, 0)))
        reach = np.maximum(pixel / 2, 0.015 * size_mm[0])
        for at in corner + pixel * self.places(item, row):
            square = edges(at + [-reach, reach])
            marks += [Lines(square, WHITE, 3), Lines(square, BLACK)]
        values = self.image[None].transpose(np.argsort(view.axes))
        step = view.vector(pixel, view.spacing_mm[view.normal])
        drawing = image(values, view.lifted(corner + pixel / 2), step, self.limits, self.colours)
        parts = view.lifted(centre), size_mm, drawing, self.title, Bar(self.quantity), marks
        panel = Panel(DATA, cell, *parts, above=LINE_PIXELS)
        panel.pick = lambda point: self.item_at((point - corner) / pixel)
        return panel


class ReceiverFace:
    """The field of the first plane wave, on the receivers of the far side or else on all of them.

    A result file keeps no `raw` data, but only the smoothed and the predicted traces.
    """

    def __init__(self, view: View, traces: Traces, raw: bool) -> None:
        self.view, far = view, view.far
        points = np.delete(view.positions_mm[far], view.source.axis, axis=1)
        lines = [np.unique(along.round(3)) for along in points.T]
        if len(lines[0]) * len(lines[1]) > len(far):
            lines = [np.linspace(line[0], line[-1], _SCATTERED_PIXELS) for line in lines]
        self.items = far[KDTree(points).query(np.dstack(np.meshgrid(*lines, indexing="ij")))[1]]
        self._kinds = {"noisy": (view.times_ns, view.field, GUIDE)} if raw else {}
        self._kinds["smoothed"] = traces.times_ns, traces.smoothed, MEASURED
        self._kinds["predicted"] = traces.times_ns, traces.predicted, FOUND
        some = view.field[:, self.items.ravel()[:: max(1, self.items.size // 200)]]
        self._peaks = np.abs(some).max(axis=(0, 1)).clip(1e-30)
        # The first probe lies in the middle of the face, as the pulse peaks there.
        polarisation = view.source.polarisation
        row = view.components.index(polarisation) if polarisation in view.components else 0
        arrival = view.times_ns[np.abs(some[..., row].mean(axis=1)).argmax()]
        middle = self.items[*np.floor_divide(self.items.shape, 2)]
        self.first_probe = Probe(float(arrival / view.times_ns[-1]), int(middle), row)

    def label(self, moment: float) -> str:
        """The time of a probe."""
        return f"{moment * self.view.times_ns[-1]:.2f} ns"

    def mosaic(self, moment: float) -> Mosaic:
        """A row for each component, on one scale, or smoothed noise would look as strong as raw."""
        view, kinds, top = self.view, self._kinds, round_up(float(self._peaks.max()))
        time_ns, gains = moment * view.times_ns[-1], np.floor(top / self._peaks).clip(1, 99)
        fields = [field[np.abs(times - time_ns).argmin()] for times, field, _ in kinds.values()]
        rows = [
            f"E{AXES[axis]}" + f" ×{gain:.0f}" * bool(gain > 1)
            for axis, gain in zip(view.components, gains, strict=True)
        ]
        values = np.moveaxis(fields * gains, 2, 0)
        title = f"View {view.source.name} at {self.label(moment)}"
        return Mosaic(values, self.items, title, [*kinds], "E, V/m", (-top, top), "coolwarm", rows)

    def channel(self, probe: Probe) -> Sequence[int]:
        """The receiver and the component, as a figure takes them."""
        return probe[1:]

    def charts(self, probe: Probe) -> list[Curves]:
        """The traces of one receiver."""
        lines = {
            name: (times, field[:, probe.item, probe.row], colour)
            for name, (times, field, colour) in self._kinds.items()
        }
        return [Curves(TIME, f"E{AXES[self.view.components[probe.row]]}, V/m", lines)]


class ScatteringMatrix:
    """A scan's S-matrix less the empty scan's, as measured and as predicted."""

    def __init__(self, spectra: Spectra) -> None:
        self.spectra, self.items = spectra, _matrix_items(spectra.ports)
        first = self.items[0][self.items[0] >= 0]
        self.first_probe = Probe(0.5, int(first[len(first) // 2]))

    def label(self, moment: float) -> str:
        """The frequency of a probe."""
        return f"{self.spectra.frequencies_ghz[self._index(moment)]:.3g} GHz"

    def mosaic(self, moment: float) -> Mosaic:
        """In dB below the largest measured channel."""
        index = self._index(moment)
        measured, predicted = self.spectra.measured[index], self.spectra.predicted[index]
        values = np.array([[measured, predicted, measured - predicted]])
        levels = decibels(values / max(np.abs(measured).max(), 1e-30))
        title = f"S-matrix less the empty scan's, at {self.label(moment)}"
        columns, quantity = ("measured", "predicted", "difference"), "|ΔS| over its largest, dB"
        return Mosaic(levels, self.items, title, columns, quantity, (-_FIT_RANGE_DB, 0))

    def channel(self, probe: Probe) -> Sequence[int]:
        """The ports that send and receive."""
        return self.spectra.ports[probe.item].tolist()

    def charts(self, probe: Probe) -> list[Curves]:
        """The magnitude and the phase of one channel."""
        title = "port {} → {}".format(*self.channel(probe))
        peak = max(np.abs(self.spectra.measured).max(), 1e-30)
        return bode(self.spectra, probe.item, title, "rel. |ΔS|, dB", "predicted", peak)

    def _index(self, moment: float) -> int:
        return round(moment * (len(self.spectra.frequencies_ghz) - 1))


class RawScan:
    """A scan as it was measured, beside its empty scan, for a look before it is inverted.

    Its mosaic holds the RMS of |S| over the band. Ports that are off are blank there.
    """

    def __init__(self, scan: Scan, settings: Settings) -> None:
        self.ports, self.frequencies_ghz = scan.ports, scan.frequencies_ghz
        low, high = settings.band_ghz or (0, np.inf)
        self.in_band = (scan.frequencies_ghz >= low) & (scan.frequencies_ghz <= high)
        self.in_band |= not self.in_band.any()
        self.band_ghz = scan.frequencies_ghz[self.in_band][[0, -1]].tolist()
        self.kinds = {"scan": scan.values}  # each is (frequency, channel)
        if scan.empty is not None:
            self.kinds |= {"empty": scan.empty, "difference": scan.values - scan.empty}
        powers = [np.mean(np.abs(each[self.in_band]) ** 2, axis=0) for each in self.kinds.values()]
        levels = decibels(np.sqrt([powers]))
        top = 10 * float(np.ceil(levels.max() / 10))
        levels[..., np.isin(self.ports, settings.ports_off).any(axis=1)] = np.nan
        title = "S-matrix over {:.3g} to {:.3g} GHz".format(*self.band_ghz)
        items, limits = _matrix_items(self.ports), (top - _SCAN_RANGE_DB, top)
        self.mosaic = Mosaic(levels, items, title, [*self.kinds], "|S|, dB", limits)

    def charts(self, item: int, title: str) -> list[Curves]:
        """One channel's spectrum, and its answer to a pulse that fills the band."""
        frequencies, used, spectra, traces = self.frequencies_ghz, self.in_band, {}, {}
        for kind, values in self.kinds.items():
            colour = _COLOURS[kind]
            spectra[kind] = frequencies, decibels(values[:, item], np.nan), colour
            traces[kind] = *time_trace(frequencies[used], 1e3 * values[used, item]), colour
        return [Curves(FREQUENCY, "|S|, dB", spectra, title), Curves(TIME, "S, × 0.001", traces)]


def bode(
    spectra: Spectra, item: int, title: str, left: str, model: str, unit: float = 1
) -> list[Curves]:
    """Charts of one channel's magnitude and phase, as measured and as the `model` has them.

    The two phases are kept on one branch, so that a good fit looks like one.
    """
    both = np.array([spectra.measured[:, item], spectra.predicted[:, item]])
    x = spectra.frequencies_ghz
    phases = np.degrees(np.unwrap(np.angle(both[0])) + np.angle(both * both[0].conj()))
    return [
        Curves(FREQUENCY, side, {"measured": (x, a, MEASURED), model: (x, b, FOUND)}, title)
        for side, (a, b) in ((left, decibels(both / unit, np.nan)), ("phase, °", phases))
    ]


def channel_of(ports: np.ndarray, pair: tuple[int, int]) -> int | None:
    """The row of `ports` that holds a pair. By reciprocity, one the other way serves too."""
    rows = ports.tolist()
    return next((rows.index([*way]) for way in (pair, pair[::-1]) if [*way] in rows), None)


def decibels(values: np.ndarray, floor: float = 1e-12) -> np.ndarray:
    """20 log₁₀ |values|, with `floor` in the place of zero."""
    return 20 * np.log10(np.where(values == 0, floor, np.abs(values)))


def _matrix_items(ports: np.ndarray) -> np.ndarray:
    """(transmitter, receiver): the row of `ports` that each pair has, or −1."""
    sending, receiving = map(np.unique, ports.T)
    if reciprocal := np.isin(sending, receiving).any():
        sending = receiving = np.unique(ports)
    down, across = map(np.searchsorted, (sending, receiving), ports.T)
    items = np.full((len(sending), len(receiving)), -1)
    if reciprocal:
        items[across, down] = range(len(ports))
    items[down, across] = range(len(ports))
    return items
