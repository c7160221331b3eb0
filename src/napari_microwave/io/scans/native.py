"""Measurements in HDF5, in physical units. docs/files.md gives the layout."""

from collections.abc import Callable
from dataclasses import replace
from math import pi
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_microwave.io.hdf5 import Entries, creating, reading, storable
from napari_microwave.io.scanners import fed_by
from napari_microwave.io.scans.stored_scans import read_scan, write_scan
from napari_microwave.io.scans.stored_views import read_positions, read_view, write_view
from napari_microwave.io.scenes import (
    SCENE_ENTRIES,
    read_scene,
    read_walls,
    stored_scanner,
    write_scene,
)
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings
from napari_microwave.settings.scenes import in_scanner, planned, scan_settings
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Scan

KIND, FORMAT_VERSION = "measurements", 3
_FOREIGN_ITERATIONS = 60
_OPEN_STEP_MM = 5.0


def write_measurements(
    path: Path, measurements: Measurements, settings: Settings | None, credit: str, overwrite: bool
) -> None:
    with creating(path, KIND, FORMAT_VERSION, overwrite) as file:
        write_scene(file, measurements.scene)
        file.attrs["credit"] = storable(credit)
        if settings is not None:
            file["settings"] = storable(settings.to_toml())
        if (known := measurements.known_conductivity) is not None:
            file.create_dataset("known_conductivity", data=known, compression=1)
        if measurements.scan is not None:
            write_scan(file.create_group("scan"), measurements.scan)
        for number, view in enumerate(measurements.views):
            write_view(file.create_group(f"views/{number}"), view)


def read_measurements(path: str | Path, settings: Settings | None = None) -> Measurements:
    """`settings` give what the file leaves open: margins, voxels and the liquid's loss."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        root.refuse_misspelt(*SCENE_ENTRIES, "views", "scan", "known_conductivity")
        if "scan" in root:
            return _with_scan(root, settings)
        settings = settings or Settings()
        views = root.group("views")
        groups = [views.group(name) for name in views.names()]
        if not groups:
            raise root.error("views", "is empty. Add a group for each view.")
        positions = [read_positions(group) for group in groups]
        receivers = np.concatenate(positions)
        scene, origin = read_scene(root, receivers, settings.sampling_mm, settings.walls)
        if "background_conductivity" not in root and "format" not in root:
            scene = replace(
                scene,
                background_conductivity=settings.background_conductivity,
                background_relaxation=scene.background_relaxation or settings.background_relaxation,
            )
        return Measurements(
            scene,
            tuple(read_view(g, p - origin, scene) for g, p in zip(groups, positions, strict=True)),
            _known_conductivity(root, scene),
        )


class StoredMeasurements(NamedTuple):
    """All that a measurement file holds."""

    scan: Scan | None  # None for time traces
    scanner: Scanner | None
    settings: Settings | None  # of the simulation that made it; a file from elsewhere has none
    defaults: Settings  # those settings, or else ones that suit the file
    credit: str
    measurements: Callable[[Settings], Measurements]  # the settings give what the file leaves open


def read_stored(path: str | Path) -> StoredMeasurements:
    """Reads a measurement file."""
    settings = load_stored_settings(path)
    return StoredMeasurements(
        read_stored_scan(path),
        read_stored_scanner(path),
        settings,
        settings or foreign_settings(path),
        load_credit(path),
        lambda given: read_measurements(path, given),
    )


def read_stored_scan(path: str | Path) -> Scan | None:
    """None for a file of time traces."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        return _scan(root) if "scan" in root else None


def read_stored_scanner(path: str | Path) -> Scanner | None:
    with reading(path, KIND, FORMAT_VERSION) as root:
        return stored_scanner(root)


def load_stored_settings(path: str | Path) -> Settings | None:
    """The settings of the simulation that made the file. One from elsewhere has none."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        if "settings" not in root:
            return None
        # A file from someone else must not choose a machine to connect to. It holds its scanner.
        stored = Settings.from_toml(root.text("settings"))
        return stored.changed(threads=None, memory_gb=None, scheduler=None, scanner=None)


def load_credit(path: str | Path) -> str:
    with reading(path, KIND, FORMAT_VERSION) as root:
        return root.text("credit", "")


def describing(measurements: Measurements, settings: Settings) -> Settings:
    """`settings`, with those that describe the scene and the pulses taken from the data."""
    scene = measurements.scene
    settings = settings.changed(
        scaling=scene.scaling,
        background_permittivity=scene.background,
        background_conductivity=scene.background_conductivity,
        background_relaxation=scene.background_relaxation,
    )
    if not measurements.views:
        return settings
    source = measurements.views[0].source
    # A raised cosine stays above half its peak for half a period, so its area is that long too.
    width_ns = np.trapezoid(np.abs(source.field), source.times_ns) / np.abs(source.field).max()
    return settings.changed(
        views=[view.source.name for view in measurements.views],
        omega=round(float(pi * scene.time_unit_ns / width_ns), 6),
    )


def foreign_settings(path: str | Path) -> Settings:
    """For time traces the preset `tissue`, with its bounds on ε kept whatever the liquid."""
    with reading(path, KIND, FORMAT_VERSION) as root:
        if "scan" in root:
            return _in_its_liquid(root, scan_settings(read_scan(root.group("scan"))))
        background = float(np.clip(root.number("background_permittivity"), 1, 100))
        shortest = np.diff(root.array("domain_mm", (2, 3)), axis=0).min()
        neumann = read_walls(root) == "reflecting"
    # A laboratory's materials may lie off tissue's line of σ, and leaving it takes iterations.
    tissue = Settings.from_preset("tissue", iterations=_FOREIGN_ITERATIONS)
    if not neumann:
        # Real tissue has poles, and a solve in open space is dear, so the first mesh is coarser.
        step = _OPEN_STEP_MM if shortest >= 20 * _OPEN_STEP_MM else tissue.sampling_mm
        tissue = tissue.changed(dispersion="tissue", sampling_mm=step, refined_iterations=4)
    ratio = tissue.background_permittivity / background
    return tissue.changed(
        permittivity_min=min(tissue.permittivity_min * ratio, 1.0),
        permittivity_max=float(np.clip(tissue.permittivity_max * ratio, 1.5, 100)),
    )


def _scan(root: Entries) -> Scan:
    """A file from elsewhere may list its antennas in another order than its scanner does."""
    scan = read_scan(root.group("scan"))
    return scan if "format" in root else fed_by(scan, stored_scanner(root))


def _with_scan(root: Entries, settings: Settings | None) -> Measurements:
    if "views" in root:
        raise root.error("views", "stands beside `scan`. Keep one of them in a file.")
    scan = _scan(root)
    if "domain_mm" not in root:
        settings, scanner = settings or scan_settings(scan), stored_scanner(root)
        return planned(scan, _in_its_liquid(root, settings), scanner=scanner)
    scene, _ = read_scene(root)
    return Measurements(scene, (), _known_conductivity(root, scene), scan)


def _in_its_liquid(root: Entries, settings: Settings) -> Settings:
    if (scanner := stored_scanner(root)) is not None:
        return in_scanner(settings, scanner)
    pole = "background_relaxation"
    return settings.changed(
        background_permittivity=root.number("background_permittivity"),
        background_conductivity=root.number("background_conductivity", 0.0),
        background_relaxation=root.array(pole, (2,)).tolist() if pole in root else None,
    )


def _known_conductivity(root: Entries, scene: Scene) -> np.ndarray | None:
    if "known_conductivity" not in root:
        return None
    if "voxels" not in root:
        raise root.error("known_conductivity", "has no grid. Describe it in the group `voxels`.")
    conductivity = root.array("known_conductivity", scene.voxels.shape, np.float32)
    if conductivity.min() < 0:
        raise root.error("known_conductivity", "is negative in places. Give it in S/m, from 0.")
    return conductivity
