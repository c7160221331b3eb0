"""Files are brought to the impedances of the scanner's ports. scikit-rf is the reference."""

from itertools import combinations

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose
from references.networks import matrices, read

import napari_microwave as mw

FREQUENCY = skrf.Frequency(1, 2, 21, "GHz")
AT_FEEDS = (
    matrices(4, frequencies=1) * np.exp(-1j * FREQUENCY.f / 1e9)[:, None, None] + np.eye(4) / 2
)
CABLES = 0.9 * np.exp(-2j * np.pi * np.outer(FREQUENCY.f, [1.1e-9, 2e-9, 2.7e-9, 3.6e-9]))
BEHIND_CABLES = AT_FEEDS * CABLES[:, None] * CABLES[..., None]
OHMS = pytest.mark.parametrize("ohms", [[75] * 4, [50, 75, 100, 30]], ids=["alike", "mixed"])


def scanner(folder, ohms):
    text = "[materials]\nliquid = { permittivity = 4 }\n"
    text += '[[solid]]\nmaterial = "liquid"\nbox_mm = [[-50, -50, -40], [50, 50, 40]]\n'
    for port, (x, y) in enumerate([(30, 0), (0, 30), (-30, 0), (0, -30)], 1):
        text += f"[[antenna]]\nport = {port}\nwire_mm = [[{x}, {y}, -9], [{x}, {y}, 9]]\n"
        text += f"radius_mm = 0.5\nfeed_mm = [{x}, {y}, 0]\ngap_mm = 3\n"
        text += f"impedance_ohm = {ohms[port - 1]}\n"
    (folder / "scanner.toml").write_text(text)
    return folder / "scanner.toml"


def saved(path, values, ohms, stated):
    network = skrf.Network(frequency=FREQUENCY, s=values, z0=ohms, name="scan")
    network.renormalize(stated)
    path.parent.mkdir(exist_ok=True)
    path.write_text(network.write_touchstone(return_string=True, version="2.0"))
    return path


@OHMS
@pytest.mark.parametrize("values", [AT_FEEDS, BEHIND_CABLES], ids=["at feeds", "behind cables"])
@pytest.mark.parametrize("stated", [50, 75, 200])
def test_any_reference_of_a_file_gives_one_scan(tmp_path, ohms, values, stated):
    file, described = saved(tmp_path / "a.s4p", values, ohms, stated), scanner(tmp_path, ohms)
    found, scan = read(file, 4, antennas=None, scanner=described, empty=file)
    assert_allclose(found, values, atol=1e-9)
    assert_allclose(scan.empty, scan.values)
    for pair in map(list, combinations(range(4), 2)):
        name = tmp_path / "scan" / f"tx{pair[0] + 1}_rx{pair[1] + 1}.s2p"
        saved(name, values[:, pair][:, :, pair], np.array(ohms)[pair], stated)
    assert_allclose(read(name.parent, 4, antennas=None, scanner=described)[0], values, atol=1e-9)


@OHMS
def test_a_raw_scan_behind_baluns_is_left_as_it_is(tmp_path, ohms):
    file = saved(tmp_path / "a.s4p", BEHIND_CABLES, 50, 50)
    found, scan = read(file, 4, antennas=None, scanner=scanner(tmp_path, ohms))
    assert_allclose(found, BEHIND_CABLES)
    assert "not converted" in scan.notes[0]


@OHMS
def test_a_written_scan_states_its_ports_impedances(tmp_path, ohms):
    file, described = saved(tmp_path / "a.s4p", AT_FEEDS, ohms, 50), scanner(tmp_path, ohms)
    measurements, _ = mw.open_measurements(file, empty=file, scanner=described)
    mw.save_measurements(tmp_path / "b.s4p", measurements)
    for name in ("b.s4p", "b_empty.s4p"):
        written = skrf.Network(str(tmp_path / name))
        assert_allclose(written.z0[0], ohms)
        assert_allclose(written.s, AT_FEEDS, atol=1e-9)


@pytest.mark.parametrize("waves", ["power", "pseudo", "traveling"])
def test_each_definition_of_waves_at_complex_impedances(tmp_path, waves):
    network = skrf.Network(frequency=FREQUENCY, s=AT_FEEDS, z0=50, name="scan", s_def=waves)
    network.renormalize([40 + 20j, 60 - 25j, 35 + 5j, 80 + 30j])
    (tmp_path / "a.s4p").write_text(network.write_touchstone(return_string=True, write_z0=True))
    assert_allclose(read(tmp_path / "a.s4p", 4)[0], AT_FEEDS, atol=1e-6)
