"""The time traces of one plane wave, as a group of a measurement file."""

from dataclasses import replace
from math import pi

import h5py
import numpy as np

from napari_microwave.io.hdf5 import Entries
from napari_microwave.io.scans.sweeps import HIGHEST_GHZ
from napari_microwave.model.scene import Scene
from napari_microwave.survey.measurements import View
from napari_microwave.survey.plane_waves import AXES, PlaneWave, pulse

FEWEST_TIMES, MOST_TIMES = 8, 100_000
MOST_CROSSINGS = 100  # a longer recording is surely in the wrong unit
_SHORTEST_NS = 1e-4
_SMALLEST_SPAN_MM = 1.0


def write_view(group: h5py.Group, view: View) -> None:
    group.update(positions_mm=view.positions_mm, times_ns=view.times_ns, field=view.field)
    group.attrs["components"] = "".join(AXES[axis] for axis in view.components)
    if view.empty_field is not None:
        group["empty_field"] = view.empty_field
    if view.noise is not None:
        group.attrs["noise"] = view.noise
    source = group.create_group("source")
    direction, polarisation = view.source.name.split("/")
    source.attrs.update(kind=view.source.kind, direction=direction, polarisation=polarisation)
    if view.source.heading is not None or view.source.electric is not None:
        source.attrs.update(zip(("heading", "electric"), view.source.unit_vectors, strict=True))
    source.update(times_ns=view.source.times_ns, field=view.source.field)


def read_positions(group: Entries) -> np.ndarray:
    positions = group.array("positions_mm", ("receiver", 3))
    if 0 < np.ptp(positions, axis=0).max() < _SMALLEST_SPAN_MM:
        raise group.error(
            "positions_mm", f"spans {np.ptp(positions, axis=0).max():.3g} mm, so it seems to be in "
            "metres. Multiply it by 1000."
        )  # fmt: skip
    return positions


def read_view(group: Entries, positions_mm: np.ndarray, scene: Scene) -> View:
    group.refuse_misspelt("source", "times_ns", "field", "components", "empty_field", "noise")
    source = _read_source(group.group("source"), scene)
    tolerance = 1e-4
    lower, upper = scene.domain_mm
    if (positions_mm < lower - tolerance).any() or (positions_mm > upper + tolerance).any():
        raise group.error(
            "positions_mm", "has receivers outside `domain_mm`. Widen it, or correct the "
            "positions; both are in mm, not in metres."
        )  # fmt: skip
    recorded = _times(group, FEWEST_TIMES)
    # Our clock starts with the source at the latest, and all is at rest before that.
    start_ns = min(0.0, source.times_ns[0])
    source = replace(source, times_ns=source.times_ns - start_ns)
    _check_length(group, recorded[-1] - start_ns, source, scene)
    first = np.searchsorted(recorded, start_ns - 1e-9)
    times_ns = (recorded[first:] - start_ns).clip(0)
    if len(times_ns) < FEWEST_TIMES:
        raise group.error("times_ns", "has few samples after the source starts. Record more.")
    letters = group.text("components", AXES).lower()
    if not letters or len(set(letters) & set(AXES)) != len(letters):
        raise group.error("components", f"is {letters[:40]!r}. Name each axis once, such as 'xz'.")
    components = tuple(map(AXES.index, letters))

    def traces(name: str) -> np.ndarray:
        field = group.array(name, (len(recorded), len(positions_mm), len(letters)), np.float32)
        # The solver works with the receivers innermost.
        return np.ascontiguousarray(field[first:].transpose(0, 2, 1)).transpose(0, 2, 1)

    noise = group.number("noise") if "noise" in group else None
    if noise is not None and noise < 0:
        raise group.error("noise", "is negative. Give a standard deviation in V/m.")
    empty = traces("empty_field") if "empty_field" in group else None
    return View(source, positions_mm, times_ns, traces("field"), components, empty, noise)


def _read_source(group: Entries, scene: Scene) -> PlaneWave:
    group.refuse_misspelt("direction", "polarisation", "frequency_ghz", "amplitude", "times_ns")
    group.refuse_misspelt("heading", "electric")
    if (kind := group.text("kind", PlaneWave.kind)) != PlaneWave.kind:
        raise group.error("kind", f"is {kind[:40]!r}. This release models only {PlaneWave.kind}.")
    aimed = _read_aim(group)
    name = aimed.name
    if "field" in group or "times_ns" in group:
        times_ns = _times(group, 3)
        source = PlaneWave(name, times_ns, group.array("field", times_ns.shape))
    else:
        if (frequency := group.number("frequency_ghz")) <= 0:
            raise group.error("frequency_ghz", "is not positive. Give one over the pulse's length.")
        if frequency > HIGHEST_GHZ:
            unit = "Hz" if frequency > 1e6 else "MHz"
            raise group.error(
                "frequency_ghz", f"is {frequency:g}, so it seems to be in {unit}. Give it in GHz."
            )
        source = pulse(name, 2 * pi * frequency * scene.time_unit_ns, scene)
        source = replace(source, field=source.field * group.number("amplitude", 1.0))
    source = replace(aimed, times_ns=source.times_ns, field=source.field)
    if not source.field.any():
        raise group.error("field", "is zero throughout. Give the incident wave in V/m.")
    if source.times_ns[np.abs(source.field).argmax()] > 1000 * _crossing_ns(source, scene):
        entry = "times_ns" if "times_ns" in group else "frequency_ghz"
        raise group.error(entry, "makes a pulse far too slow for the domain. Check its unit.")
    return source


def _read_aim(group: Entries) -> PlaneWave:
    """The wave, as yet without a waveform."""
    nothing = np.zeros(0)
    if "heading" in group or "electric" in group:
        heading, electric = (group.array(name, (3,)) for name in ("heading", "electric"))
        wave = PlaneWave.oblique(heading, electric, nothing, nothing)
        if np.allclose(wave.unit_vectors, [heading, electric], rtol=0, atol=1e-12):
            # A stored wave comes back to the bit.
            return replace(wave, heading=(*heading.tolist(),), electric=(*electric.tolist(),))
        return wave
    direction, polarisation = group.text("direction").lower(), group.text("polarisation").lower()
    if direction not in [sign + axis for sign in "+-" for axis in AXES]:
        raise group.error(
            "direction", f"is {direction[:40]!r}. Use +x, -x, +y, -y, +z or -z, or else give the "
            "vectors `heading` and `electric`."
        )  # fmt: skip
    if polarisation not in set(AXES) - {direction[1]}:
        raise group.error("polarisation", f"must be an axis across {direction}. Correct it.")
    return PlaneWave(f"{direction}/{polarisation}", nothing, nothing)


def _crossing_ns(source: PlaneWave, scene: Scene) -> float:
    return scene.size[source.axis] * scene.time_unit_ns


def _times(group: Entries, fewest: int) -> np.ndarray:
    times = group.array("times_ns", ("time",))
    if not fewest <= len(times) <= MOST_TIMES:
        raise group.error(
            "times_ns", f"has {len(times):,} samples. Resample to {fewest} to {MOST_TIMES:,}."
        )
    if (np.diff(times) <= 0).any():
        raise group.error("times_ns", "does not rise throughout. Sort it, and drop repeats.")
    if times[-1] - times[0] < _SHORTEST_NS:
        raise group.error(
            "times_ns", f"spans {times[-1] - times[0]:.3g} ns, so it seems to be in seconds. "
            "Multiply it by 1e9."
        )  # fmt: skip
    return times


def _check_length(group: Entries, end_ns: float, source: PlaneWave, scene: Scene) -> None:
    arrival_ns = _crossing_ns(source, scene) + source.times_ns[np.abs(source.field).argmax()]
    if end_ns < arrival_ns:
        raise group.error(
            "times_ns", f"ends at {end_ns:.3g} ns, but the pulse needs {arrival_ns:.3g} ns to "
            "cross the domain. Record for longer, and check that times are in ns and lengths in mm."
        )  # fmt: skip
    if end_ns > MOST_CROSSINGS * arrival_ns:
        raise group.error(
            "times_ns", f"ends at {end_ns:.3g} ns, but the pulse has crossed the domain after "
            f"{arrival_ns:.3g} ns. Check that times are in ns, or cut the recording."
        )  # fmt: skip
