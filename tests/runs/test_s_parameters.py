"""The clean S-matrix of an empty scanner, from Python and from the command line."""

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose
from references.tiny_scanner import write_scanner

import napari_microwave as mw
from napari_microwave.cli import main
from napari_microwave.io.toml_files import read_scanner


def test_a_dipole_alone_in_air_resonates_as_in_the_textbook():
    """A thin one does so at about 0.47 wavelengths, with about 72 Ω."""
    wire = mw.Wire(1, [[0, 0, -7], [0, 0, 7]], radius_mm=0.05, feed_mm=[0, 0, 0], gap_mm=0.5)
    ghz = np.linspace(9, 11, 21)
    ohms = mw.s_parameters(mw.Scanner(mw.Material("air"), [], [wire]), ghz).z[:, 0, 0]
    assert np.interp(0, ohms.imag, ghz) * 14 / 299.8 == pytest.approx(0.47, abs=0.012)
    assert np.interp(0, ohms.imag, ohms.real) == pytest.approx(72, abs=5)


def test_the_file_holds_the_empty_scanner_referred_to_each_ports_impedance(tmp_path):
    path = write_scanner(tmp_path / "two.toml", ports=2)
    usual = mw.s_parameters(read_scanner(path).without_patient(), [0.8, 1.0, 1.2])
    path.write_text(path.read_text() + "impedance_ohm = 75\n")
    line = f"s-parameters {path} --band-ghz 0.8 1.2 --count 3 --out {tmp_path / 'model.s2p'}"
    assert main(line.split()) == 0
    written = skrf.Network(tmp_path / "model.s2p")
    assert_allclose(written.f, [0.8e9, 1e9, 1.2e9])
    assert_allclose(written.z0, [[50, 75]] * 3)
    assert written.is_reciprocal(1e-4) and written.is_passive()
    assert abs(written.s - usual.s).max() > 0.05
    written.renormalize(50)
    assert_allclose(written.s, usual.s, rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out model.s2p", "needs model.s24p"),
        ("--out taken.s24p", "exists already"),
        ("--out model.s24p --band-ghz 2 1", "rising"),
        ("--out model.s24p --band-ghz 1e9 2e9", "1,000 GHz"),
        ("--out model.s24p --count 0", "1 to 10,001"),
        ("--out model.s24p --band-ghz 1 100", "Lower the top frequency"),
    ],
)
def test_bad_input_is_refused_before_a_solve(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.s24p").touch()
    assert main(["s-parameters", "sample:bath", *options.split()]) == 2
    assert message in capsys.readouterr().err
