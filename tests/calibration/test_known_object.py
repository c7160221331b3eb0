import json
from dataclasses import replace

import numpy as np
import pytest
from references import laboratories as lab
from references.point_scans import LIQUID, point_scan
from scipy.special import hankel2, jv

import napari_microwave as mw
from napari_microwave import METAL, Cylinder, Material, Solid, Wire
from napari_microwave.cache import digest
from napari_microwave.calibration.empty_fit import EmptyFit, lossy
from napari_microwave.calibration.scattered_field import calibrate
from napari_microwave.calibration.self_calibration import self_calibrated
from napari_microwave.cli import main
from napari_microwave.io.scans.touchstone import write_touchstone
from napari_microwave.settings.scanner import scanner_text, solids_text
from napari_microwave.simulation.scans import ErrorModel
from napari_microwave.survey.scan import Scan

SCANNER = lab.chamber()


@pytest.fixture(scope="module")
def described():
    return lab.solved(SCANNER, lab.ball()), lab.solved(SCANNER)


def error_of(scan, described):
    """Of the calibrated scattered field, against that between the described antennas."""
    scan, (filled, empty) = (
        self_calibrated(*lab.opened(scan, SCANNER, sampling_mm=4)).scan,
        described,
    )
    found = ErrorModel(calibrate(scan, empty[:, *scan.channels.T]))
    true = (filled - empty)[:, *found.scan.channels.T]
    left, whole = (found.whitened(found.weights * v) for v in (found.scan.values - true, true))
    return np.linalg.norm(left) / np.linalg.norm(whole)


@pytest.mark.parametrize("rod", [lab.ROD, lab.METAL_ROD], ids=["plastic", "metal"])
def test_it_makes_up_for_antennas_that_are_not_as_described(rod, described):
    built = lab.with_other_antennas(SCANNER)
    matrices = [lab.solved(built, *solids) for solids in ([lab.ball()], [], [rod])]
    scan = replace(lab.analysed(SCANNER, *matrices), known_object=(rod,))
    plain = replace(scan, known=None, known_object=())
    assert error_of(scan, described) < 0.65 * error_of(plain, described)


def test_it_stands_in_for_the_empty_scan(described):
    scan = lab.analysed(SCANNER, described[0], lab.solved(SCANNER, lab.ROD))
    assert error_of(replace(scan, known_object=(lab.ROD,)), described) < 0.15
    assert error_of(scan, described) > 1


def rod_of(material, radius_mm, lower_mm=-24, upper_mm=24):
    ends = np.array([[0.0, 0, lower_mm], [0, 0, upper_mm]])
    return Solid(material, Cylinder(ends, radius_mm), name="my rod")


def test_a_faint_object_does_not_spoil_a_good_calibration(described):
    rod = rod_of(Material("plastic", 3), 8)
    scan = lab.analysed(SCANNER, *described, lab.solved(SCANNER, rod))
    plain = error_of(replace(scan, known=None), described)
    assert error_of(replace(scan, known_object=(rod,)), described) < plain + 0.03


def test_a_metal_rod_thinner_than_a_cell_calibrates(described):
    """Its scan is that of an eleventh antenna, with its port shorted."""
    rod = rod_of(METAL, 1.5)
    wires = *SCANNER.antennas, Wire(11, rod.shape.ends_mm, 1.5, np.zeros(3), 3)
    s = lab.solved(replace(SCANNER, antennas=wires))
    shorted = s[:, :10, :10] - s[:, :10, 10:] * s[:, 10:, :10] / (1 + s[:, 10:, 10:])
    # The antennas hear what lies in the middle half as well again as their description says.
    louder = [described[1] + 1.5 * (each - described[1]) for each in (described[0], shorted)]
    scan = lab.analysed(SCANNER, louder[0], described[1], louder[1])
    assert error_of(replace(scan, known=None), described) > 0.4
    assert error_of(replace(scan, known_object=(rod,)), described) < 0.15


def test_a_wrong_object_or_scanner_is_refused(described):
    scan = lab.analysed(SCANNER, *described, lab.solved(SCANNER, lab.ball((20, 5, 0))))
    with pytest.raises(mw.InputError, match="solid of plastic.* departs from its model"):
        mw.findings(*lab.opened(replace(scan, known_object=(lab.ROD,)), SCANNER))
    built = lab.with_other_antennas(SCANNER)
    scan = lab.analysed(SCANNER, lab.solved(built, lab.ball()), lab.solved(built, lab.ROD))
    with pytest.raises(mw.InputError, match="departs from its model.* measure the empty scanner"):
        mw.findings(*lab.opened(replace(scan, known_object=(lab.ROD,)), SCANNER))


@pytest.mark.parametrize("with_empty", [True, False])
@pytest.mark.parametrize(
    "rod",
    [
        rod_of(Material("plastic", 2.1), 8, 10, 90),
        rod_of(Material("plastic", 2.1), 0.008),
        rod_of(Material("gel", 10.05, 0.15), 8),
    ],
    ids=["off the plane", "in metres", "like the liquid"],
)
def test_an_object_that_scatters_nothing_is_refused_by_its_name(rod, with_empty):
    scan = point_scan(mw.ring(8, 40), np.array([0.8, 1.2]), np.array([5.0, 0, 0]), flat=True)
    scan = replace(scan, known_object=(rod,), known=1.1 * scan.values if with_empty else None)
    with pytest.raises(mw.InputError, match=r"\(my rod\).* too little to calibrate"):
        next(mw.reconstruct(*mw.open_measurements(scan, **LIQUID, sampling_mm=6)))


def test_a_metal_rod_among_lines_gives_the_empty_scan_back():
    """The rod's field is the exact series."""
    ring, ghz, radius_mm = mw.ring(12, 60), np.array([0.8, 1.2, 1.6]), 15
    channels, liquid = np.argwhere(~np.eye(12, dtype=bool)), lossy(10, 0.15, ghz)
    k, n = (2 * np.pi * ghz / 299.792458 * np.sqrt(liquid))[:, None], np.arange(-12, 13)
    angles = 2 * np.pi / 12 * np.subtract(*channels.T)
    terms = -jv(n, k * radius_mm) / hankel2(n, k * radius_mm) * hankel2(n, k * 60) ** 2
    direct = hankel2(0, k * 120 * np.abs(np.sin(angles / 2)))
    with_rod = direct + terms @ np.exp(1j * np.outer(n, angles))
    rod = Solid(METAL, Cylinder(np.array([[0.0, 0, -99], [0, 0, 99]]), radius_mm))
    scan = Scan(ring, ghz, channels, 1.1 * direct, with_rod, flat=True, known_object=(rod,))
    built = self_calibrated(*mw.open_measurements(scan, background_permittivity=10, sampling_mm=3))
    assert np.linalg.norm(built.scan.empty - direct) < 0.08 * np.linalg.norm(with_rod - direct)
    assert EmptyFit(built.scan, liquid).misfit < 0.03


def test_it_comes_from_files_and_is_stored(tmp_path, described, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = lab.analysed(SCANNER, *described, lab.solved(SCANNER, lab.ROD))
    for name, values in (("scan", scan.values), ("tank", scan.empty), ("rod", scan.known)):
        write_touchstone(tmp_path / f"{name}.s10p", scan, values, False)
    (tmp_path / "scanner.toml").write_text(scanner_text(SCANNER))
    (tmp_path / "rod.toml").write_text(solids_text((lab.ROD,)))
    info = "info scan.s10p --scanner scanner.toml --known rod.s10p --known-object rod.toml --json"
    for more, said in (("", "stands in for the empty scan"), (" --empty tank.s10p", "corrects")):
        assert not main(f"{info}{more} --set sampling_mm=6".split())
        (found,) = json.loads(capsys.readouterr().out)["findings"]
        assert said in found

    files = {"scanner": "scanner.toml", "empty": "tank.s10p", "known": "rod.s10p"}
    measurements, _ = mw.open_measurements("scan.s10p", **files, known_object="rod.toml")
    mw.save_measurements("scan.h5", measurements)
    stored = mw.load_measurements("scan.h5").scan
    assert stored.known is not None and digest(stored) == digest(measurements.scan)
    with pytest.raises(mw.InputError, match="needs both"):
        mw.open_measurements("scan.s10p", **files)
    with pytest.raises(mw.InputError, match="is the empty scan"):
        mw.open_measurements("scan.s10p", **files | {"known": "tank.s10p"}, known_object="rod.toml")
