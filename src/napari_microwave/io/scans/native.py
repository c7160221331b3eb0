"""Measurements in HDF5, in physical units. docs/files.md gives the layout."""

from dataclasses import replace
from math import pi
from pathlib import Path

import h5py
import numpy as np

from napari_microwave.experiment.measurements import Measurements, View
from napari_microwave.experiment.plane_waves import AXES, PlaneWave, pulse
from napari_microwave.experiment.scene import Scene
from napari_microwave.io.hdf5 import Entries, creating, reading
from napari_microwave.io.scenes import SCENE_ENTRIES, read_scene, write_scene
from napari_microwave.settings import Settings

KIND, FORMAT_VERSION = "measurements", 1
FEWEST_TIMES, MOST_TIMES = 8, 100_000
MOST_CROSSINGS = 100  # a longer recording is surely in the wrong unit


def save_measurements(
    path: str | Path,
    measurements: Measurements,
    *,
    settings: Settings | None = None,
    credit: str = "",
    overwrite: bool = False,
) -> None:
    """`settings` are those that the file is reconstructed with, unless others are given."""
    with creating(path, KIND, FORMAT_VERSION, overwrite) as file:
        write_scene(file, measurements.scene)
        file.attrs["credit"] = credit
        if settings is not None:
            file["settings"] = settings.to_toml()
        if (known := measurements.known_conductivity) is not None:
            file.create_dataset("known_conductivity", data=known, compression=1)
        for number, view in enumerate(measurements.views):
            _write_view(file.create_group(f"views/{number}"), view)


def load_measurements(path: str | Path, *, sampling_mm: float = 4.0) -> Measurements:
    """`sampling_mm` sets the margins and voxels of a file that gives no region or voxels."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        root.refuse_misspelt(*SCENE_ENTRIES, "views", "known_conductivity")
        views = root.group("views")
        groups = [views.group(name) for name in views.names()]
        if not groups:
            raise root.error("views", "is empty. Add a group for each view.")
        positions = [group.array("positions_mm", ("receiver", 3)) for group in groups]
        scene, origin = read_scene(root, np.concatenate(positions), sampling_mm)
        return Measurements(
            scene,
            tuple(_read_view(g, p - origin, scene) for g, p in zip(groups, positions, strict=True)),
            _known_conductivity(root, scene),
        )


def load_stored_settings(path: str | Path) -> Settings | None:
    """The settings of the simulation that made the file. One from elsewhere has none."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        if "settings" not in root:
            return None
        # A file from someone else must not choose a machine to connect to.
        stored = Settings.from_toml(root.text("settings"))
        return stored.changed(threads=None, memory_gb=None, scheduler=None)


def load_credit(path: str | Path) -> str:
    with reading(path, KIND, FORMAT_VERSION) as root:
        return root.text("credit", "")


def describing(measurements: Measurements, settings: Settings) -> Settings:
    """`settings`, with those that describe the scene and the pulses taken from the data."""
    scene, source = measurements.scene, measurements.views[0].source
    # A raised cosine stays above half its peak for half a period, so its area is that long too.
    width_ns = np.trapezoid(np.abs(source.field), source.times_ns) / np.abs(source.field).max()
    return settings.changed(
        scaling=scene.scaling,
        background_permittivity=scene.background,
        views=[view.source.name for view in measurements.views],
        omega=round(float(pi * scene.time_unit_ns / width_ns), 6),
    )


def foreign_settings(path: str | Path) -> Settings:
    """The preset `tissue`, with its bounds on ε kept whatever the file's immersion medium."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        background = float(np.clip(root.number("background_permittivity"), 1, 100))
    tissue = Settings.from_preset("tissue")
    ratio = tissue.background_permittivity / background
    return tissue.changed(
        permittivity_min=min(tissue.permittivity_min * ratio, 1.0),
        permittivity_max=float(np.clip(tissue.permittivity_max * ratio, 1.5, 100)),
    )


def _write_view(group: h5py.Group, view: View) -> None:
    group.update(positions_mm=view.positions_mm, times_ns=view.times_ns, field=view.field)
    group.attrs["components"] = "".join(AXES[axis] for axis in view.components)
    if view.empty_field is not None:
        group["empty_field"] = view.empty_field
    if view.noise is not None:
        group.attrs["noise"] = view.noise
    source = group.create_group("source")
    direction, polarisation = view.source.name.split("/")
    source.attrs.update(kind=view.source.kind, direction=direction, polarisation=polarisation)
    source.update(times_ns=view.source.times_ns, field=view.source.field)


def _read_view(group: Entries, positions_mm: np.ndarray, scene: Scene) -> View:
    group.refuse_misspelt("source", "times_ns", "field", "components", "empty_field", "noise")
    source = _read_source(group.group("source"), scene)
    tolerance = 1e-4
    lower, upper = scene.domain_mm
    if (positions_mm < lower - tolerance).any() or (positions_mm > upper + tolerance).any():
        raise group.error(
            "positions_mm", "has receivers outside `domain_mm`. Widen it, or correct the positions."
        )
    times_ns = _times(group, FEWEST_TIMES)
    _check_length(group, times_ns[-1], source, scene)
    letters = group.text("components", AXES).lower()
    if not letters or len(set(letters) & set(AXES)) != len(letters):
        raise group.error("components", f"is {letters[:40]!r}. Name each axis once, such as 'xz'.")
    components = tuple(map(AXES.index, letters))

    def traces(name: str) -> np.ndarray:
        field = group.array(name, (len(times_ns), len(positions_mm), len(letters)), np.float32)
        # The solver works with the receivers innermost.
        return np.ascontiguousarray(field.transpose(0, 2, 1)).transpose(0, 2, 1)

    noise = group.number("noise") if "noise" in group else None
    if noise is not None and noise < 0:
        raise group.error("noise", "is negative. Give a standard deviation in V/m.")
    empty = traces("empty_field") if "empty_field" in group else None
    return View(source, positions_mm, times_ns, traces("field"), components, empty, noise)


def _read_source(group: Entries, scene: Scene) -> PlaneWave:
    group.refuse_misspelt("direction", "polarisation", "frequency_ghz", "amplitude", "times_ns")
    if (kind := group.text("kind", PlaneWave.kind)) != PlaneWave.kind:
        raise group.error("kind", f"is {kind[:40]!r}. This release models only {PlaneWave.kind}.")
    direction, polarisation = group.text("direction").lower(), group.text("polarisation").lower()
    if direction not in [sign + axis for sign in "+-" for axis in AXES]:
        raise group.error("direction", f"is {direction[:40]!r}. Use +x, -x, +y, -y, +z or -z.")
    if polarisation not in set(AXES) - {direction[1]}:
        raise group.error("polarisation", f"must be an axis across {direction}. Correct it.")
    name = f"{direction}/{polarisation}"
    if "field" in group or "times_ns" in group:
        times_ns = _times(group, 3)
        source = PlaneWave(name, times_ns, group.array("field", times_ns.shape))
    else:
        if (frequency := group.number("frequency_ghz")) <= 0:
            raise group.error("frequency_ghz", "is not positive. Give one over the pulse's length.")
        source = pulse(name, 2 * pi * frequency * scene.time_unit_ns, scene)
        source = replace(source, field=source.field * group.number("amplitude", 1.0))
    if not source.field.any():
        raise group.error("field", "is zero throughout. Give the incident wave in V/m.")
    return source


def _times(group: Entries, fewest: int) -> np.ndarray:
    times = group.array("times_ns", ("time",))
    if not fewest <= len(times) <= MOST_TIMES:
        raise group.error(
            "times_ns", f"has {len(times):,} samples. Resample to {fewest} to {MOST_TIMES:,}."
        )
    if (np.diff(times) <= 0).any():
        raise group.error("times_ns", "does not rise throughout. Sort it, and drop repeats.")
    if times[0] < 0:
        raise group.error(
            "times_ns", f"starts at {times[0]:g} ns, but all is at rest until 0. Shift the times "
            "of the source and the receivers alike."
        )  # fmt: skip
    return times


def _check_length(group: Entries, end_ns: float, source: PlaneWave, scene: Scene) -> None:
    crossing_ns = scene.size[source.axis] * scene.time_unit_ns
    arrival_ns = crossing_ns + source.times_ns[np.abs(source.field).argmax()]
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


def _known_conductivity(root: Entries, scene: Scene) -> np.ndarray | None:
    if "known_conductivity" not in root:
        return None
    if "voxels" not in root:
        raise root.error("known_conductivity", "has no grid. Describe it in the group `voxels`.")
    conductivity = root.array("known_conductivity", scene.voxels.shape, np.float32)
    if conductivity.min() < 0:
        raise root.error("known_conductivity", "is negative in places. Give it in S/m, from 0.")
    return conductivity
