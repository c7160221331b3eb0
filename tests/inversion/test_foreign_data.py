"""An image from data that share no scheme, grid or sampling with the inversion."""

import h5py
import numpy as np
import pytest
from references import yee

from napari_microwave import Result, load_measurements, reconstruct
from napari_microwave.io.scans.native import describing, read_stored

BACKGROUND, PERMITTIVITY, CONDUCTIVITY = 10.0, 25.0, 0.6
CENTRE_MM, RADIUS_MM = np.array([11.0, -7.0, 4.0]), 18.0
# Half widths.
DOMAIN_MM, REGION_MM, SAMPLING_MM = 120.0, 36.0, 6.0
PULSE_NS, PEAK, NOISE = 0.8, 3.0, 0.03
TIMES_NS = np.arange(0.05, 3.1, 0.031)
# Direction, polarisation, and the components that are measured.
VIEWS = [("+z", "y", "xy"), ("-x", "z", "z"), ("+y", "x", "zx"), ("-z", "x", "x")]


def inclusion(points_mm):
    depth = RADIUS_MM - np.linalg.norm(points_mm - CENTRE_MM, axis=-1)
    share = np.clip(0.5 + depth / 4, 0, 1)
    return BACKGROUND + (PERMITTIVITY - BACKGROUND) * share, CONDUCTIVITY * share


def waveform(times_ns):
    return PEAK * np.sin(np.pi * np.clip(times_ns / PULSE_NS, 0, 1)) ** 3


def write_view(group, direction, polarisation, components, rng):
    heading = np.eye(3)["xyz".index(direction[1])] * float(direction[0] + "1")

    def incident(points_mm, time_ns):
        delay = (points_mm @ heading + DOMAIN_MM) * np.sqrt(BACKGROUND) / yee.LIGHT
        return np.outer(waveform(time_ns - delay), np.eye(3)["xyz".index(polarisation)])

    # Scattered over two sheets, one before the inclusion and one behind it.
    positions = rng.uniform(-45, 45, (300, 3))
    positions[:, heading != 0] = rng.choice([-1, 1], (300, 1)) * rng.uniform(49, 55, (300, 1))
    times, scattered = yee.scattered_field(
        inclusion, BACKGROUND, incident, positions, half_width=150, step=3, duration=TIMES_NS[-1]
    )
    scattered = np.apply_along_axis(lambda trace: np.interp(TIMES_NS, times, trace), 0, scattered)
    empty = np.array([incident(positions, time) for time in TIMES_NS])
    measured = ["xyz".index(letter) for letter in components]
    for name, field in (("field", empty + scattered), ("empty_field", empty)):
        group[name] = rng.normal(field[..., measured], NOISE)
    group.update(positions_mm=positions, times_ns=TIMES_NS)
    group.attrs["components"] = components

    source, source_times = group.create_group("source"), np.linspace(0, PULSE_NS, 81)
    source.attrs.update(direction=direction, polarisation=polarisation)
    source.update(times_ns=source_times, field=waveform(source_times))


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Positions (voxel, axis) in the file's frame, with ε and σ there."""
    path, rng = tmp_path_factory.mktemp("foreign") / "scan.h5", np.random.default_rng(0)
    corners = np.outer([-1, 1], np.ones(3))
    with h5py.File(path, "w") as file:
        file.attrs.update(
            format_version=2,
            background_permittivity=BACKGROUND,
            domain_mm=DOMAIN_MM * corners,
            region_mm=REGION_MM * corners,
        )
        for number, view in enumerate(VIEWS):
            write_view(file.create_group(f"views/{number}"), *view, rng)

    measurements = load_measurements(path, sampling_mm=SAMPLING_MM)
    settings = describing(measurements, read_stored(path).defaults).changed(
        conductivity="unknown", sampling_mm=SAMPLING_MM, algorithm=3, permittivity_min=1.0
    )
    final = Result.collect(reconstruct(measurements, settings), settings).final
    voxels = measurements.scene.voxels
    positions = np.argwhere(np.ones(voxels.shape)) @ voxels.affine[:3, :3].T + voxels.affine[:3, 3]
    return positions, final.permittivity().ravel(), final.conductivity().ravel()


def test_inclusion_is_found_within_4_mm(image):
    positions, permittivity, _ = image
    contrast = permittivity - BACKGROUND
    bright = contrast >= contrast.max() / 2
    centroid = np.average(positions[bright], axis=0, weights=contrast[bright])
    assert np.linalg.norm(centroid - CENTRE_MM) < 4


def test_contrast_is_right_within_a_factor_of_two(image):
    positions, permittivity, conductivity = image
    inside = np.linalg.norm(positions - CENTRE_MM, axis=1) < RADIUS_MM - 2
    assert 0.5 < (permittivity[inside].mean() - BACKGROUND) / (PERMITTIVITY - BACKGROUND) < 2
    assert 0.5 < conductivity[inside].mean() / CONDUCTIVITY < 2


def test_surroundings_stay_empty(image):
    positions, permittivity, conductivity = image
    outside = np.linalg.norm(positions - CENTRE_MM, axis=1) > RADIUS_MM + 8
    assert np.abs(permittivity[outside] - BACKGROUND).mean() < 0.1 * (PERMITTIVITY - BACKGROUND)
    assert conductivity[outside].mean() < 0.1 * CONDUCTIVITY


@pytest.mark.parametrize("walls", ["absorbing", "reflecting"])
def test_time_traces_with_one_slice_of_voxels_are_imaged_in_2d(tmp_path, walls):
    """The pulse comes a little late, as it would through a denser object."""
    positions = np.array([(40, y, 0) for y in range(-30, 31, 10)])
    late = waveform(TIMES_NS - 80 * np.sqrt(BACKGROUND) / yee.LIGHT - 0.03)
    with h5py.File(path := tmp_path / "slice.h5", "w") as file:
        file.attrs.update(format_version=2, background_permittivity=BACKGROUND, walls=walls)
        file["domain_mm"] = [(-40, -40, -40), (40, 40, 40)]
        voxels = {"shape": (21, 21, 1), "spacing_mm": (2, 2, 2), "origin_mm": (-20, -20, 0)}
        file.create_group("voxels").attrs.update(voxels)
        view, field = file.create_group("views/0"), np.tile(late[:, None, None], (1, 7, 1))
        view.update(times_ns=TIMES_NS, positions_mm=positions, field=field, components="z")
        source = view.create_group("source")
        source.attrs.update(direction="+x", polarisation="z")
        source.update(times_ns=TIMES_NS - TIMES_NS[0], field=waveform(TIMES_NS - TIMES_NS[0]))
    settings = read_stored(path).defaults.changed(
        sampling_mm=4, iterations=4, refinements=0, threads=1
    )
    first, *_, last = reconstruct(load_measurements(path), settings)
    assert last.mesh.grid.dimensions == 2 and last.misfit < first.misfit / 4
    assert last.permittivity().mean() > 1.05 * BACKGROUND
