"""Random S-matrices, and the files that an analyser would save of them."""

from itertools import combinations

import numpy as np
import skrf

from napari_microwave import load_scan, ring

FREQUENCIES = np.array([1.0, 1.5, 2.0])


def matrices(ports, seed=0, frequencies=3):
    return np.random.default_rng(seed).normal(0, 0.05, (frequencies, ports, ports, 2)) @ [1, 1j]


def network(values, ohms=50, frequencies=FREQUENCIES):
    frequency = skrf.Frequency.from_f(frequencies, unit="GHz")
    found = skrf.Network(frequency=frequency, s=values.copy(), z0=50, name="scan")
    if np.any(np.not_equal(ohms, 50)):
        found.renormalize(ohms)
    return found


def written(values, form="ri", unit="GHz", ohms=50, frequencies=FREQUENCIES):
    found = network(values, ohms, frequencies)
    found.frequency.unit = unit
    return found.write_touchstone(return_string=True, form=form)


def with_antennas(antennas, ports):
    """Some scan between these antennas."""
    return load_scan(network(matrices(ports)), antennas=antennas)


def save_parts(folder, whole, name="tx{0}_rx{1}.s2p", groups=None, write=written):
    """A file for each group of antennas, by default each pair. `name` may hold a counter {n}."""
    for n, group in enumerate(groups or combinations(range(1, whole.shape[1] + 1), 2), 1):
        rows = np.subtract(group, 1)
        path = folder / name.format(*group, n=n)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(write(whole[:, rows][:, :, rows]), "utf-8")
    return folder


def read(path, ports, **options):
    """S (frequency, receiver, transmitter), and the scan."""
    scan = load_scan(path, **{"antennas": ring(ports, 50)} | options)
    found = np.zeros((len(scan.frequencies_ghz), ports, ports), complex)
    found[:, scan.channels[:, 1], scan.channels[:, 0]] = scan.values
    return found, scan
