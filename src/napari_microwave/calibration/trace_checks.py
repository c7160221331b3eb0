"""The checks of time traces of plane waves, which name likely faults before any image is made.

Where no object can have changed it, the measured wave is compared with the one that the source
should have sent through the liquid. The thresholds are empirical; `benchmarks/verdict.py` spoils
traces by these faults, and counts what is flagged.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from napari_microwave.model.scene import Scene
from napari_microwave.settings.model import VIEWS
from napari_microwave.survey.coverage import FEWEST_RECEIVERS, too_few
from napari_microwave.survey.plane_waves import Permittivity, PlaneWave, travelled
from napari_microwave.survey.scan import View

_MOST_RECEIVERS, _MOST_SAMPLES = 120, 2048  # they bound the time; a mean of so many has no noise
_LATE = 0.3  # of the pulse's width: a smaller delay is no fault
_ALIKE = 0.9  # the correlation from which two pulses have one shape
# The steps of the meshes that may have smeared a simulated wave, over `sampling_mm`: none, that
# one, and half of it. The time step undoes a little of it.
_SMEARING = 0, 0.9, 0.45


def trace_findings(
    views: Sequence[View], scene: Scene, liquid: Permittivity, sampling_mm: float
) -> Iterator[str]:
    """Sentences that each name a likely fault and its remedy, and the views unless all have it."""
    yield from too_few(sum(len(view.positions_mm) for view in views), FEWEST_RECEIVERS)
    faults: dict[str, list[str]] = {}  # a sentence, and then the views for which it holds
    for view in views:
        if fault := _ViewCheck(view, scene, liquid, sampling_mm).fault():
            # Sentences that differ only in their figures are said once.
            faults.setdefault(re.sub(r"[\d.]+", "", fault), [fault]).append(view.source.name)
    for fault, *names in faults.values():
        yield fault if len(names) == len(views) else f"View {', '.join(names)}: {fault}"


class _Match(NamedTuple):
    """The mean of some traces, beside the wave that should have arrived there.

    An object changes that mean too. So a size or a width is blamed only outside 0.6 to 1.6 of the
    expected one, and a shape only below a correlation of 0.75. Under 0.4, the wave is taken to be
    missing. Over 3, no object explains the size, whatever the shape.
    """

    delay_ns: float
    on_time: bool
    scale: float  # after that delay
    correlation: float
    stretch: float  # the measured pulse's width over the expected one's
    is_deep: bool  # the wave had come so far that the liquid may be at fault
    permittivity: float  # of the liquid that would cause the delay

    @property
    def good(self) -> bool:
        alike = self.correlation > _ALIKE and 0.6 < self.stretch < 1.6
        return alike and self.on_time and 0.6 < self.scale < 1.6

    @property
    def lateness(self) -> str:
        return f"{abs(self.delay_ns):.2g} ns {'late' if self.delay_ns > 0 else 'early'}"

    def fault(self, one_depth: bool) -> str | None:
        """Why it is not good, if known. At `one_depth`, a liquid passes for a delay."""
        alike, scale = self.correlation > _ALIKE, abs(self.scale)
        if scale < 0.4 and not (alike and self.on_time):
            return (
                "The incident wave is missing from the traces. `field` must be the total field, "
                "not the scattered one; check the polarisation and `components` too."
            )
        if not 0.6 < scale < 1.6 and (alike or scale > 3):
            loss = ", and whether the liquid has the `background_conductivity` that is stated"
            return (
                f"The field is {float(f'{scale:.2g}'):g} times the source's wave. Give both in "
                f"V/m; check the source's `amplitude`{loss if self.is_deep else ''}."
            )
        if self.correlation < 0.75 or not 0.6 < self.stretch < 1.6:
            return (
                f"The pulse in the traces is not the source's: it is {self.stretch:.2g} times as "
                f"long, and correlates with it by {self.correlation:.2f}. Correct the source's "
                "waveform or `frequency_ghz`."
            )
        if not self.on_time:
            liquid = f", or else background_permittivity is {self.permittivity:.3g}"
            return (
                f"The incident wave arrives {self.lateness}. Take that delay, as of a cable or a "
                f"trigger, out of `times_ns`{liquid if self.is_deep and one_depth else ''}."
            )
        if self.scale < 0:
            return "The field has the opposite sign to the source's wave. Negate one of them."
        return None


@dataclass
class _ViewCheck:
    """The checks of one view. Traces are (time, receiver, component)."""

    view: View
    scene: Scene
    liquid: Permittivity
    sampling_mm: float

    def fault(self) -> str | None:
        """The likeliest fault of the view, if it has any."""
        view, empty = self.view, self.view.empty_field
        if not view.field.any():
            return "The field is zero throughout. Check what was saved."
        incident = view.field if empty is None else empty
        matches = self._matches(incident, view.source, in_shade=empty is not None)
        if (first := matches[0]) is None:
            return None  # the incident wave has no part in what was measured
        if not first.good:
            return self._misdirected(incident) or first.fault(one_depth=len(matches) == 1)
        # Only a pulse that has kept its shape this well shows the speed in the liquid.
        if (last := matches[-1]) and last.correlation > 0.95 and not last.on_time:
            return (
                f"The wave reaches the far receivers {last.lateness}, though the near ones on "
                f"time. That suits background_permittivity = {last.permittivity:.3g}: "
                "check it."
            )
        if empty is None:
            return None
        if np.array_equal(view.field, empty):
            return "`field` and `empty_field` are identical, so nothing is there."
        if (near := self._matches(view.field, view.source)[0]) and not near.good:
            return near.fault(one_depth=False)
        # What differs from trace to trace at one depth is noise in both, and scattering in one.
        # A variance of over 8 traces is sure enough for a factor of 2 to tell.
        depths = self._depths(view.source).round(3)
        levels = [rows for end in (depths.min(), depths.max()) if (rows := depths == end).sum() > 8]
        ours, theirs = (sum(f[:, r].var(axis=1).sum() for r in levels) for f in (view.field, empty))
        if theirs > 2 * ours + 1e-6 * np.sum(empty[:, 0] ** 2):
            return "`field` looks emptier than `empty_field`, so the two seem to be exchanged."
        return None

    def _misdirected(self, field: np.ndarray) -> str | None:
        """The fault, if the traces hold the wave of another direction or polarisation."""
        stated = self.view.source
        # The likeliest slips come first: the same direction, and then the same axis.
        for name in sorted(VIEWS, key=lambda v: (v[:2] != stated.name[:2], v[1] != stated.name[1])):
            match = self._matches(field, PlaneWave(name, stated.times_ns, stated.field))[0]
            if name != stated.name and match and match.good:
                what = "polarisation" if name[:2] == stated.name[:2] else "direction"
                return (
                    f"The traces hold a wave {name}, not {stated.name} as stated. Correct the "
                    f"source's {what}, or the positions and `components`."
                )
        return None

    def _depths(self, source: PlaneWave) -> np.ndarray:
        """(receiver,), scaled: how far a wave has come from where it enters the domain."""
        points = self.scene.to_scaled(self.view.positions_mm) - source.first_corner(self.scene.size)
        return (points @ source.unit_vectors[0]).clip(0)

    def _matches(
        self, field: np.ndarray, source: PlaneWave, in_shade: bool = False
    ) -> list[_Match | None]:
        """The matches at the nearer receivers, and at the farther ones if there are any.

        Those that the imaged region shades count only if `in_shade`, or if there are no others.
        Each match is with the exact wave, unless only one that a mesh has smeared is good.
        """
        scene, heading, matches = self.scene, source.unit_vectors[0], []
        offsets = (self.view.positions_mm[:, None] - scene.region_mm) / scene.unit_mm
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = offsets / heading  # back along the ray
        enters, leaves = crossings.min(axis=1).max(axis=1), crossings.max(axis=1).min(axis=1)
        clear = in_shade | ~(leaves > np.maximum(enters, 0))
        rows = np.flatnonzero(clear if clear.any() else ~clear)
        depths = self._depths(source)[rows]
        # The nearer ones lie within a quarter of the way through Ω from the nearest.
        far = depths > depths.min() + 0.25 * abs(heading) @ scene.size
        for group in filter(len, (rows[~far], rows[far])):
            group = group[:: 1 + len(group) // _MOST_RECEIVERS]
            tried = (self._compared(field, source, group, share) for share in _SMEARING)
            exact = next(tried)
            good = (match for match in chain([exact], tried) if match and match.good)
            matches.append(exact and next(good, exact))
        return matches

    def _compared(
        self, field: np.ndarray, source: PlaneWave, rows: np.ndarray, smearing: float
    ) -> _Match | None:
        """The cross-correlation of the measured and the expected pulse at some receivers.

        A mesh of the step h has the wavenumber (2/h) arcsin(kh/2) in place of k. There is no match
        if the measured components or times hold nothing of the incident wave.
        """
        view, scene, unit_ns = self.view, self.scene, self.scene.time_unit_ns
        electric = source.unit_vectors[1][list(view.components)]
        if electric @ electric < 0.1:  # so small a share of the power may drown in the noise
            return None
        half = smearing * self.sampling_mm / scene.unit_mm[view.source.axis] / 2

        def wavenumber(omega: np.ndarray) -> np.ndarray:
            exact = omega * np.sqrt(self.liquid(omega))
            return np.arcsin(exact * half) / half if half else exact

        finest = min(np.median(np.diff(each.times_ns)) for each in (view, source))
        count = int(min(view.times_ns[-1] / finest + 1, _MOST_SAMPLES))
        times, step = np.linspace(0, view.times_ns[-1], count, retstep=True)
        waveform = np.interp(times, source.times_ns, source.field, 0, 0)
        depths = self._depths(source)[rows]

        def stacked(at: np.ndarray, traces: np.ndarray) -> np.ndarray:
            """The mean of traces (time, receiver), each moved to the nearest one's depth."""
            ahead = zip((depths - depths.min()) * unit_ns, traces.T, strict=True)
            return np.mean([np.interp(times + ns, at, trace, 0, 0) for ns, trace in ahead], axis=0)

        measured = stacked(view.times_ns, field[:, rows] @ electric / (electric @ electric))
        expected = stacked(times, travelled(waveform, step / unit_ns, depths, wavenumber))
        if (energy := expected @ expected) <= 1e-12 * (waveform @ waveform):
            return None
        overlaps = np.correlate(measured, expected, "full")
        lag, width = int(abs(overlaps).argmax()) - count + 1, _width(expected)
        overlap = overlaps[lag + count - 1]
        # The pulse lasts while it has 5 % of its peak. Echoes that come later are the object's.
        strong = np.flatnonzero(abs(expected) > 0.05 * abs(expected).max()) + lag
        pulse = measured[max(int(strong[0] - width), 0) : max(int(strong[-1] + width / 2), 1)]
        correlation = abs(overlap) / np.sqrt(energy * (pulse @ pulse)) if pulse.any() else 0.0
        on_time, stretch = abs(lag) < _LATE * width, _width(pulse) / width
        delay_ns, depth = lag * step, max(depths.mean(), 1e-9)
        is_deep = depth > 0.25 * scene.size[view.source.axis]
        liquid = scene.background * max(1 + delay_ns / (depth * unit_ns), 0) ** 2
        return _Match(delay_ns, on_time, overlap / energy, correlation, stretch, is_deep, liquid)


def _width(pulse: np.ndarray) -> float:
    """A pulse's length in samples. For a raised cosine it is about that at half its height."""
    return 4 / 3 * (pulse @ pulse) / np.max(pulse**2) if pulse.any() else 0.0
