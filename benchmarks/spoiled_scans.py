"""Small random scans, and the faults that spoil them. Everything follows from one seed."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_microwave import Settings, load_phantom, place, simulate
from napari_microwave.model.medium import Medium

VOXEL_MM = 3.0


def phantom(rng, settings, shape):
    """One to three ellipsoids of tissue, whose σ rises with ε as real tissue's does."""
    liquid = settings.background_permittivity
    points = np.moveaxis(np.indices(shape), 0, -1) / np.maximum(np.subtract(shape, 1), 1) - 0.5
    points[..., np.equal(shape, 1)] = 0
    permittivity = np.full(shape, liquid)
    for size in [0.33, 0.2, 0.15][: rng.integers(1, 4)]:
        radii = size * rng.uniform(0.75, 1.1, 3)
        centre = (0.42 - radii) * rng.uniform(-1, 1, 3) * np.not_equal(shape, 1)
        inside = np.square((points - centre) / radii).sum(axis=-1) < 1
        permittivity[inside] = liquid * rng.uniform(1.5, 3) + rng.uniform(0, 20) * (size < 0.3)
    permittivity = ndimage.gaussian_filter(permittivity, 0.5)
    conductivity = settings.background_conductivity + 0.02 * (permittivity - liquid).clip(0)
    return load_phantom(
        permittivity, voxel_mm=VOXEL_MM, labels="permittivity", conductivity=conductivity
    )


def plane_waves(rng):
    """Half come from a grid that the inversion does not share."""
    views = np.array(Settings().views)
    settings = Settings.from_preset(
        "tissue", sampling_mm=6, omega=rng.uniform(9, 15), noise=rng.choice([0.005, 0.02, 0.05]),
        views=rng.permutation(views)[: rng.integers(3, 7)].tolist(), receiver_spacing_mm=12,
        finer_simulation=bool(rng.integers(2)), walls=str(rng.choice(["reflecting", "absorbing"])),
        refinements=0, iterations=15, seed=int(rng.integers(2**31)), threads=1,
    )  # fmt: skip
    truth = place(phantom(rng, settings, (21, 19, 17)), settings)
    return simulate(truth, settings), settings, truth


def each_view(change):
    """A fault of every view. The empty scan, which would calibrate some of them away, is lost."""

    def spoil(rng, data, settings, truth):
        state = rng.integers(2**31)
        views = [change(np.random.default_rng(state), view, data) for view in data.views]
        return replace(data, views=tuple(replace(v, empty_field=None) for v in views)), settings

    return spoil


def delayed(rng, view, data):
    return replace(view, times_ns=view.times_ns + rng.uniform(0.08, 0.4))


def scaled(rng, view, data):
    gain = rng.choice([-1, 0.3, 0.6, 1.6, 3, 1000])
    return replace(view, field=view.field * np.float32(gain), noise=view.noise * abs(gain))


def turned_round(rng, view, data):
    name = {"+": "-", "-": "+"}[view.source.name[0]] + view.source.name[1:]
    return replace(view, source=replace(view.source, name=name))


def other_polarisation(rng, view, data):
    (axis,) = set("xyz") - set(view.source.name)
    return replace(view, source=replace(view.source, name=view.source.name[:3] + axis))


def other_pulse(rng, view, data):
    times_ns = view.source.times_ns * rng.choice([0.5, 1.6])
    return replace(view, source=replace(view.source, times_ns=times_ns))


def shuffled(rng, view, data):
    """Within each face, so that the incident wave still fits."""
    faces = np.arange(len(view.positions_mm)).reshape(2, -1)
    return replace(view, field=view.field[:, rng.permuted(faces, axis=1).ravel()])


def overstated_noise(rng, view, data):
    return replace(view, noise=rng.uniform(0.3, 1))


def few_receivers(rng, view, data):
    kept = rng.choice(len(view.positions_mm), 2, replace=False)
    return replace(view, positions_mm=view.positions_mm[kept], field=view.field[:, kept])


def no_incident_wave(rng, data, settings, truth):
    liquid = np.full_like(truth.permittivity, data.scene.background)
    empty = simulate(Medium(truth.scene, liquid, 0 * liquid), settings.changed(noise=0))
    views = [
        replace(view, field=view.field - other.field, empty_field=None)
        for view, other in zip(data.views, empty.views, strict=True)
    ]
    return replace(data, views=tuple(views)), settings


def other_liquid(rng, data, settings, truth):
    scene = replace(data.scene, background=data.scene.background * rng.choice([0.6, 1.5, 2]))
    return replace(data, scene=scene), settings


def other_walls(rng, data, settings, truth):
    (walls,) = {"reflecting", "absorbing"} - {data.scene.walls}
    return replace(data, scene=replace(data.scene, walls=walls)), settings.changed(walls=walls)


def tight_bounds(rng, data, settings, truth):
    return data, settings.changed(bounds="relative", permittivity_max=rng.uniform(1.1, 1.4))


def array(rng, preset, shape, **changes):
    settings = Settings.from_preset(
        preset, noise=rng.choice([0.003, 0.01, 0.02]), seed=int(rng.integers(2**31)),
        refinements=0, threads=1, **changes,
    )  # fmt: skip
    truth = place(phantom(rng, settings, shape), settings)
    return simulate(truth, settings), settings, truth


def antennas(rng, fewest=14, most=20):
    count = int(rng.integers(fewest, most + 1))
    return array(
        rng, "scanner", (19, 18, 15), sources="cylinder", antenna_count=count, sampling_mm=6,
        band_ghz=(0.7, 1.8),
    )  # fmt: skip


def ring(rng):
    count, polarisation = int(rng.integers(14, 25)), str(rng.choice(["TM", "TE"]))
    return array(rng, "ring", (31, 29, 1), antenna_count=count, polarisation=polarisation)


def of_scan(change):
    def spoil(rng, data, settings, truth):
        return replace(data, scan=change(rng, data.scan)), settings

    return spoil


def late_cable(rng, scan):
    """It was changed between the two scans, like the next three."""
    turn = np.exp(-2j * np.pi * scan.frequencies_ghz * rng.uniform(0.05, 0.3))
    return replace(scan, values=scan.values * turn[:, None])


def other_gain(rng, scan):
    return replace(scan, values=scan.values * rng.choice([0.5, 0.7, 1.5, 10]))


def drifted(rng, scan):
    gains = 1 + 0.25 * rng.standard_normal((len(scan.antennas), 2)) @ [1, 1j]
    return replace(scan, values=scan.values * gains[scan.channels].prod(axis=1))


def dead_port(rng, scan):
    dead = (scan.channels == rng.integers(len(scan.antennas))).any(axis=1)
    return replace(scan, values=scan.values * np.where(dead, 1e-3, 1))


def swapped_ports(rng, scan):
    order = np.arange(len(scan.antennas))
    swapped = rng.choice(order, 2 * rng.integers(1, 4), replace=False)
    order[swapped] = swapped[::-1]
    return replace(scan, channels=order[scan.channels])


def other_convention(rng, scan):
    return replace(scan, values=scan.values.conj(), empty=scan.empty.conj())


def exchanged(rng, scan):
    return replace(scan, values=scan.empty, empty=scan.values)


def identical(rng, scan):
    return replace(scan, values=scan.empty)


def few_ports(rng, scan):
    return scan.without_ports(rng.permutation(scan.antennas.ports)[rng.integers(4, 7) :])


def other_directions(rng, scan):
    """Each dipole is said to point across its true direction."""
    outwards = scan.antennas.positions_mm - scan.antennas.positions_mm.mean(axis=0)
    across = np.cross(scan.antennas.directions, outwards + 1e-3 * (not scan.flat))
    directions = across / np.linalg.norm(across, axis=1, keepdims=True)
    return replace(scan, antennas=replace(scan.antennas, directions=directions))


def other_frequencies(rng, scan):
    """As a wrong size of the array would, this changes every length in wavelengths."""
    return replace(scan, frequencies_ghz=scan.frequencies_ghz * rng.choice([0.7, 1.3]))


def other_array_liquid(rng, data, settings, truth):
    data, settings = other_liquid(rng, data, settings, truth)
    return data, settings.changed(background_permittivity=data.scene.background)


SCAN_FAULTS = {
    "delay": of_scan(late_cable),
    "scale": of_scan(other_gain),
    "drift": of_scan(drifted),
    "dead port": of_scan(dead_port),
    "swapped ports": of_scan(swapped_ports),
    "time convention": of_scan(other_convention),
    "scans exchanged": of_scan(exchanged),
    "scans identical": of_scan(identical),
    "few ports": of_scan(few_ports),
    "polarisation": of_scan(other_directions),
    "frequencies": of_scan(other_frequencies),
    "liquid": other_array_liquid,
}

# Kind of scan: how it is made, and its faults.
KINDS = {
    "plane waves": (
        plane_waves,
        {
            "delay": each_view(delayed),
            "scale": each_view(scaled),
            "direction": each_view(turned_round),
            "polarisation": each_view(other_polarisation),
            "pulse": each_view(other_pulse),
            "receivers shuffled": each_view(shuffled),
            "noise overstated": each_view(overstated_noise),
            "few receivers": each_view(few_receivers),
            "no incident wave": no_incident_wave,
            "liquid": other_liquid,
            "walls": other_walls,
            "bounds": tight_bounds,
        },
    ),
    "antennas": (antennas, SCAN_FAULTS),
    "2D": (ring, SCAN_FAULTS),
    "few antennas": (partial(antennas, fewest=10, most=13), SCAN_FAULTS),
}


def scan(kind, seed, fault=None):
    """Measurements, the settings to invert them with, and the truth."""
    make, faults = KINDS[kind]
    rng = np.random.default_rng([seed, list(KINDS).index(kind), fault is None])
    data, settings, truth = make(rng)
    if fault is not None:
        data, settings = faults[fault](rng, data, settings, truth)
    return data, settings, truth
