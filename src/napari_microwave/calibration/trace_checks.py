"""Faults of time traces, from the incident wave where no object can have changed it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from napari_microwave.model.maps import Debye
from napari_microwave.model.scene import Scene
from napari_microwave.survey.measurements import View
from napari_microwave.survey.plane_waves import AXES, PlaneWave, travelled
from napari_microwave.survey.sentences import FEWEST_RECEIVERS, too_few

_MOST_RECEIVERS, _MOST_SAMPLES = 120, 2048
_LATE = 0.3  # of the pulse's width
_SMEARING = 0.9, 0.45  # of the mesh step, and of half of it; the time step undoes a little
_ALIKE = 0.9  # a correlation


@dataclass(frozen=True)
class _Match:
    """The mean of some traces, beside the wave that should have arrived."""

    delay_ns: float
    scale: float  # after that delay
    correlation: float
    width_ns: float  # of the expected pulse
    stretch: float  # the measured width over that
    depth: float  # scaled: how far the wave had come

    @property
    def on_time(self) -> bool:
        return abs(self.delay_ns) < _LATE * self.width_ns

    @property
    def good(self) -> bool:
        alike = self.correlation > _ALIKE and 0.6 < self.stretch < 1.6
        return alike and self.on_time and 0.6 < self.scale < 1.6


def trace_findings(
    views: Sequence[View], scene: Scene, liquid: Debye, sampling_mm: float
) -> Iterator[str]:
    yield from too_few(sum(len(view.positions_mm) for view in views), FEWEST_RECEIVERS)
    faults: dict[str, list[str]] = {}  # the views of each kind of fault, after its sentence
    for view in views:
        if fault := _Checked(view, scene, liquid, sampling_mm).fault():
            faults.setdefault(fault[0], [fault[1]]).append(view.source.name)
    for sentence, *names in faults.values():
        where = "" if len(names) == len(views) else f"View {', '.join(names)}: "
        yield where + sentence


class _Checked:
    def __init__(self, view: View, scene: Scene, liquid: Debye, sampling_mm: float) -> None:
        self.view, self.scene, self.liquid = view, scene, liquid
        source, end = view.source, view.times_ns[-1]
        step = min(np.median(np.diff(times)) for times in (view.times_ns, source.times_ns))
        self.times_ns = np.linspace(0, end, int(min(end / step + 1, _MOST_SAMPLES)))
        self.mesh_step = sampling_mm / scene.unit_mm[source.axis]
        self.points = scene.to_scaled(view.positions_mm)

    def fault(self) -> tuple[str, str] | None:
        """The kind of fault, and a sentence."""
        view = self.view
        if not view.field.any():
            return "zero", "The field is zero throughout. Check what was saved."
        empty = view.field if view.empty_field is None else view.empty_field
        groups = self._clear_groups(view.source, view.empty_field is not None)
        matches = [self._match(empty, view.source, rows) for rows in groups]
        if (first := matches[0]) is None:
            return None  # the incident wave has no part in what was measured
        if not first.good:
            return self._misdirected(empty) or self._of_the_pulse(first, len(matches) == 1)
        if (last := matches[-1]) is not None and last.correlation > 0.95 and not last.on_time:
            return "liquid", (
                f"The wave reaches the far receivers {_late(last)}, though the near ones on time. "
                f"That suits background_permittivity = {self._permittivity(last):.3g}: check it."
            )  # fmt: skip
        return None if view.empty_field is None else self._against_empty(view.empty_field)

    def _clear_groups(self, source: PlaneWave, empty: bool) -> list[np.ndarray]:
        """The nearer and the farther receivers that the imaged region does not shade."""
        heading = source.unit_vectors[0]
        region = self.scene.to_scaled(self.scene.region_mm)
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = (self.points[:, None] - region) / heading  # back along the ray
        enters, leaves = crossings.min(axis=1).max(axis=1), crossings.max(axis=1).min(axis=1)
        clear = empty | ~(leaves > np.maximum(enters, 0))
        rows = np.flatnonzero(clear if clear.any() else ~clear)
        depths = self._depths(source)[rows]
        far = depths > depths.min() + 0.25 * np.abs(heading) @ self.scene.size
        groups = [group for group in (rows[~far], rows[far]) if len(group)]
        return [group[:: 1 + len(group) // _MOST_RECEIVERS] for group in groups]

    def _depths(self, source: PlaneWave) -> np.ndarray:
        corner = source.first_corner(self.scene.size)
        return ((self.points - corner) @ source.unit_vectors[0]).clip(0)

    def _match(self, field: np.ndarray, source: PlaneWave, rows: np.ndarray) -> _Match | None:
        """With the exact wave, unless the traces are a simulation's, whose mesh smeared it."""
        exact = self._compared(field, source, rows, 0)
        if exact is None or exact.good:
            return exact
        smeared = (self._compared(field, source, rows, n * self.mesh_step) for n in _SMEARING)
        return next((match for match in smeared if match is not None and match.good), exact)

    def _wavenumber(self, omega: np.ndarray, mesh_step: float) -> np.ndarray:
        exact = omega * np.sqrt(self.liquid.at(omega))
        return 2 / mesh_step * np.arcsin(exact * mesh_step / 2) if mesh_step else exact

    def _compared(
        self, field: np.ndarray, source: PlaneWave, rows: np.ndarray, mesh_step: float
    ) -> _Match | None:
        electric = source.unit_vectors[1][list(self.view.components)]
        if electric @ electric < 0.1:
            return None
        times, step, depths = self.times_ns, self.times_ns[1], self._depths(source)[rows]
        waveform = np.interp(times, source.times_ns, source.field, left=0, right=0)
        expected = travelled(
            waveform, step / self.scene.time_unit_ns, depths,
            lambda omega: self._wavenumber(omega, mesh_step),
        )  # fmt: skip
        traces = field[:, rows].astype(float) @ electric / (electric @ electric)
        # Each trace is moved to the nearest one's depth, so that their mean has little noise.
        ahead = (depths - depths.min()) * self.scene.time_unit_ns
        measured, expected = (
            np.mean(
                [
                    np.interp(times + t, at, trace, 0, 0)
                    for t, trace in zip(ahead, part.T, strict=True)
                ],
                axis=0,
            )
            for at, part in ((self.view.times_ns, traces), (times, expected))
        )
        if (energy := expected @ expected) < 1e-12 * (waveform @ waveform) or not energy:
            return None
        count = 2 * len(times)
        overlaps = fft.irfft(fft.rfft(measured, count) * fft.rfft(expected, count).conj(), count)
        lag = int(np.abs(overlaps).argmax())
        width = _width(expected)
        lag, overlap = lag - count * (lag > count // 2), overlaps[lag]
        # Echoes that come after the pulse are the object's.
        strong = np.flatnonzero(np.abs(expected) > 0.05 * np.abs(expected).max()) + lag
        pulse = measured[max(int(strong[0] - width), 0) : max(int(strong[-1] + width / 2), 1)]
        correlation = abs(overlap) / np.sqrt(energy * (pulse @ pulse)) if pulse.any() else 0.0
        return _Match(
            lag * step, overlap / energy, correlation, width * step, _width(pulse) / width,
            float(depths.mean()),
        )  # fmt: skip

    def _misdirected(self, field: np.ndarray) -> tuple[str, str] | None:
        stated = self.view.source
        names = [f"{s}{a}/{p}" for s, a, p in product("+-", AXES, AXES) if a != p]
        # The likeliest slips come first.
        names.sort(key=lambda name: (name[:2] != stated.name[:2], name[1] != stated.name[1]))
        for name in names:
            source = PlaneWave(name, stated.times_ns, stated.field)
            match = self._match(field, source, self._clear_groups(source, False)[0])
            if name != stated.name and match is not None and match.good:
                what = "polarisation" if name[:2] == stated.name[:2] else "direction"
                return name, (
                    f"The traces hold a wave {name}, not {stated.name} as stated. Correct the "
                    f"source's {what}, or the positions and `components`."
                )  # fmt: skip
        return None

    def _of_the_pulse(self, match: _Match, one_depth: bool) -> tuple[str, str] | None:
        travelled_far = match.depth > 0.25 * self.scene.size[self.view.source.axis]
        alike, scale = match.correlation > _ALIKE, abs(match.scale)
        if scale < 0.4 and not (alike and match.on_time):
            return "missing", (
                "The incident wave is missing from the traces. `field` must be the total field, "
                "not the scattered one; check the polarisation and `components` too."
            )  # fmt: skip
        if not 0.6 < scale < 1.6 and (alike or scale > 3):
            lossy = ", and whether the liquid has the `background_conductivity` that is stated"
            return "scale", (
                f"The field is {float(f'{scale:.2g}'):g} times the source's wave. Give both in "
                f"V/m; check the source's `amplitude`{lossy * bool(travelled_far)}."
            )  # fmt: skip
        if match.correlation < 0.75 or not 0.6 < match.stretch < 1.6:
            return "pulse", (
                f"The pulse in the traces is not the source's: it is {match.stretch:.2g} times as "
                f"long, and correlates with it by {match.correlation:.2f}. Correct the source's "
                "waveform or `frequency_ghz`."
            )  # fmt: skip
        if not match.on_time:
            liquid = f", or else background_permittivity is {self._permittivity(match):.3g}"
            return "delay", (
                f"The incident wave arrives {_late(match)}. Take that delay, as of a cable or a "
                f"trigger, out of `times_ns`{liquid if travelled_far and one_depth else ''}."
            )  # fmt: skip
        if match.scale < 0:
            return (
                "sign",
                "The field has the opposite sign to the source's wave. Negate one of them.",
            )
        return None

    def _against_empty(self, empty: np.ndarray) -> tuple[str, str] | None:
        view = self.view
        if np.array_equal(view.field, empty):
            return "identical", "`field` and `empty_field` are identical, so nothing is there."
        near = self._clear_groups(view.source, False)[0]
        if (match := self._match(view.field, view.source, near)) is not None and not match.good:
            return self._of_the_pulse(match, False)
        # What differs from trace to trace at one depth is noise in both, and scattering in one.
        depths = self._depths(view.source).round(3)
        levels = [rows for d in np.unique(depths)[[0, -1]] if (rows := depths == d).sum() > 8]
        ours, theirs = (
            sum(part[:, rows].var(axis=1).sum() for rows in levels) for part in (view.field, empty)
        )
        if theirs > 2 * ours + 1e-6 * np.sum(empty[:, 0] ** 2):
            return "exchanged", (
                "`field` looks emptier than `empty_field`, so the two seem to be exchanged."
            )  # fmt: skip
        return None

    def _permittivity(self, match: _Match) -> float:
        slower = 1 + match.delay_ns / (max(match.depth, 1e-9) * self.scene.time_unit_ns)
        return self.scene.background * max(slower, 0) ** 2


def _width(pulse: np.ndarray) -> float:
    """In samples; for a raised cosine, about that at half its height."""
    return 4 / 3 * float(pulse @ pulse / np.max(pulse**2)) if pulse.any() else 0.0


def _late(match: _Match) -> str:
    return f"{abs(match.delay_ns):.2g} ns {'late' if match.delay_ns > 0 else 'early'}"
