"""Each scan is solved with the ball or the wires really moved, and imaged in the object's frame."""

from dataclasses import replace

import numpy as np
import pytest
from references import laboratories as lab
from references.metalwork import shifted
from references.point_scans import LIQUID
from references.rods import rod_scan

import napari_microwave as mw
from napari_microwave import Material
from napari_microwave.io.scans.touchstone import write_touchstone
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.settings.scanner import scanner_text

SCANNER, CENTRE_MM = lab.chamber(6), np.array([14.0, -6, 4])
POSITIONS = """
[[position]]
file = "a"
turntable_deg = 40

[[position]]
file = "b"
raised_mm = 8
turned_deg = 25
"""
QUICK = {"sampling_mm": 5, "refinements": 0, "dispersion": "none"}


def turned(points_mm, degrees):
    plane = (points_mm[..., 0] + 1j * points_mm[..., 1]) * np.exp(1j * np.radians(degrees))
    return np.stack([plane.real, plane.imag, points_mm[..., 2]], axis=-1)


def ball(centre_mm):
    return replace(lab.ball(centre_mm), material=Material("ball", 16, 0.3))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("positions")
    wires = (
        replace(w, points_mm=turned(w.points_mm, 25), feed_mm=turned(w.feed_mm, 25))
        for w in shifted(SCANNER.antennas, [0, 0, 8])
    )
    built = {
        "a": (SCANNER, turned(CENTRE_MM, 40)),
        "b": (replace(SCANNER, antennas=tuple(wires)), CENTRE_MM),
    }
    for name, (scanner, centre_mm) in built.items():
        scan = lab.analysed(
            scanner, lab.solved(scanner, ball(centre_mm)), lab.solved(scanner), drift=0
        )
        for kind, values in (("scan", scan.values), ("empty", scan.empty)):
            (folder / kind).mkdir(exist_ok=True)
            write_touchstone(folder / kind / f"{name}.s6p", scan, values, False)
    (folder / "scanner.toml").write_text(scanner_text(SCANNER) + POSITIONS)
    return folder


def opened(folder):
    files = {"empty": folder / "empty", "scanner": folder / "scanner.toml"}
    return mw.open_measurements(folder / "scan", **files, **QUICK)


def error_of_the_ball(measurements, settings):
    with mw.Simulation(measurements, settings) as simulation:
        m, distance = simulation.start, np.linalg.norm(simulation.points_mm - CENTRE_MM, axis=1)
        m[: len(distance)] += 0.6 * np.clip(0.5 + (14 - distance) / 5, 0, 1)
        left = simulation.predict(m) - simulation.observed
        return np.linalg.norm(left / simulation.std) / np.linalg.norm(
            simulation.observed / simulation.std
        )


def test_one_object_explains_all_positions_of_a_scanner(folder, tmp_path):
    measurements, settings = opened(folder)
    assert len(measurements.scan.channels) == 60
    assert error_of_the_ball(measurements, settings) < 0.15
    assert all("too few" in found for found in mw.findings(measurements, settings))
    mw.save_measurements(tmp_path / "scan.h5", measurements)
    assert mw.load_measurements(tmp_path / "scan.h5").scene.scanner == measurements.scene.scanner


def test_a_phantom_is_simulated_in_each_position(folder):
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = CENTRE_MM - 16
    inside = np.linalg.norm(2 * np.indices((17, 17, 17)) - 16, axis=0) <= 14
    values = np.where(inside, 16, 10).astype(np.float32)
    phantom = Phantom(
        "ball", VoxelGrid(inside.shape, affine), permittivity=values, conductivity=0 * values + 0.3
    )
    settings = opened(folder)[1].changed(band_ghz=(0.8, 1.6), noise=0.001)
    made = mw.simulate(mw.place(phantom, settings), settings)
    assert error_of_the_ball(made, settings) < 0.15


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('file = "A"', "a name of its own"),
        ('file = "c"\nraised_mm = 30', "position c: the antenna of port 1: its wire is inside"),
        ('file = "c"\nturn_deg = 30', "Did you mean `turned_deg`"),
    ],
)
def test_a_wrong_position_is_named(tmp_path, entry, message):
    (path := tmp_path / "scanner.toml").write_text(
        f"{scanner_text(SCANNER)}{POSITIONS}\n[[position]]\n{entry}"
    )
    with pytest.raises(mw.InputError, match=message):
        read_scanner(path)


def test_a_turntable_among_dipoles_needs_one_empty_scan(tmp_path):
    ring, rows, point_mm = (
        mw.ring(8, 65),
        ["file,port,x_mm,y_mm,z_mm,direction"],
        np.array([20.0, -10, 0]),
    )
    (tmp_path / "scan").mkdir()
    for degrees in (0, 15, 30):
        centre_mm = turned(point_mm, degrees)[:2]
        scan = rod_scan((10, 0.15), (16, 0.3), centre_mm, 8, antennas=8)[0].scan
        write_touchstone(tmp_path / "scan" / f"at{degrees}.s8p", scan, scan.values, False)
        seen = turned(ring.positions_mm, -degrees)
        rows += [f"at{degrees},{port},{x},{y},0,z" for port, (x, y, _) in enumerate(seen, 1)]
    write_touchstone(tmp_path / "empty.s8p", scan, scan.empty, False)
    (tmp_path / "antennas.csv").write_text("\n".join(rows))
    files = {"empty": tmp_path / "empty.s8p", "antennas": tmp_path / "antennas.csv"}
    given = mw.open_measurements(tmp_path / "scan", **files, preset="ring", **LIQUID, **QUICK)
    assert mw.findings(*given) == given[0].notes
    *_, last = mw.reconstruct(*given)
    contrast = np.abs(last.permittivity() - 10)
    middle = np.argwhere(contrast > contrast.max() / 2).mean(axis=0)
    assert np.linalg.norm(last.scene.voxels.affine[:3] @ [*middle, 1] - point_mm) < 2
    assert last.verdict.explained
