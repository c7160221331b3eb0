import json
import re

import numpy as np
import pytest
from references.networks import matrices, network
from references.probes import GHZ, SIEMENS, debye, probe_table

from napari_microwave import METAL, InputError, Material, open_measurements, ring
from napari_microwave.cli import main

GLYCERINE = debye(8, [(36, 150)], 0.05)


@pytest.fixture
def fitted(tmp_path, capsys):
    """What `info` says of a probe's table, or its error."""

    def fit(text, band=None, encoding="utf-8"):
        (tmp_path / "probe.csv").write_text(text, encoding)
        options = ["--set", "band_ghz={},{}".format(*band)] if band else []
        status = main(["info", str(tmp_path / "probe.csv"), "--json", *options])
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return fit


def debye_of(fit):
    """ε∞, Δε, τ and σs."""
    return tuple(map(float, re.findall(r"= ([\d.]+)", fit["notes"][0])))


def opened(liquid, frequencies=(0.5, 1.5, 2.5), **changes):
    scan, empty = (network(matrices(12, k), frequencies=frequencies) for k in (0, 1))
    return open_measurements(scan, empty=empty, antennas=ring(12, 50), liquid=liquid, **changes)


@pytest.mark.parametrize(
    "layout",
    [
        (),
        ("f (MHz),eps.R,eps.I", 1e3),
        ("Frequency [GHz],ε′,ε″", 1),
        ("freq_hz,Re(eps),Im(eps)", 1e9, lambda e: e.imag),
        ("f_GHz,permittivity,conductivity (mS/m)", 1, lambda e: -1e3 * e.imag * GHZ * SIEMENS),
        ("f_GHz,Dk,loss tangent", 1, lambda e: -e.imag / e.real),
    ],
)
@pytest.mark.parametrize(
    "saved",
    [
        lambda t: t,
        lambda t: "Glycerine, 22 °C\n\n" + t.replace(",", ";").replace(".", ",") + "\n;;\n",
        lambda t: t.replace(",", "\t").replace("\n", "\r\n\r\n"),
    ],
)
def test_the_pole_is_found_however_the_table_is_saved(fitted, layout, saved):
    fit = fitted(saved(probe_table(GLYCERINE, *layout)), encoding="utf-16")
    assert debye_of(fit) == pytest.approx((8, 36, 150, 0.05), rel=1e-3)
    assert fit["error"] < 1e-4 and fit["findings"] == []


def test_a_second_pole_is_told_from_scatter(fitted):
    two = probe_table(debye(4, [(20, 400), (20, 20)], 0))
    assert fitted(two)["findings"][0].startswith("One pole is not enough")
    narrow = fitted(two, (2, 3))
    assert narrow["findings"] == [] and narrow["band_ghz"] == pytest.approx((2, 3))
    noise = np.random.default_rng(0).normal(0, 0.03, len(GHZ))
    assert "scatter" in fitted(probe_table(GLYCERINE * (1 + noise)))["findings"][0]


def test_hertz_with_grouped_thousands(tmp_path):
    rows = (
        f"{1e9 * f:,.0f};{e.real:.3f};{-e.imag:.3f}" for f, e in zip(GHZ, GLYCERINE, strict=True)
    )
    (tmp_path / "probe.csv").write_text("\n".join(["Hz;Real;Imaginary", *rows]))
    step, _ = opened(tmp_path / "probe.csv")[1].background_relaxation
    assert step == pytest.approx(36, rel=1e-3)


def test_a_liquid_without_dispersion_gets_no_pole(fitted):
    fit = fitted(probe_table(debye(10, [], 0.15)))
    assert (fit["background_permittivity"], fit["background_relaxation"]) == (10, None)
    assert fit["background_conductivity"] == pytest.approx(0.15, abs=2e-5)


def test_each_fault_is_named(fitted, tmp_path):
    table = probe_table(GLYCERINE)
    assert "Beyond the table" in fitted(table, (4, 8))["findings"][0]
    for text, top, message in (
        (table, 8, "runs from 0.2 to 5 GHz"),
        (table.split("\n", 1)[1], 4, "Give it the headings"),
        (table + "\n6e9,9,-", 4, "line 51"),
        (probe_table(GLYCERINE * 8.85e-12), 4, "relative to vacuum"),
    ):
        (tmp_path / "probe.csv").write_text(text)
        with pytest.raises(InputError, match=f"probe.csv: .*{message}"):
            opened(tmp_path / "probe.csv", (top - 2, top - 1, top))


@pytest.mark.parametrize("ghz", [0.8, 1.5])
def test_a_scan_is_opened_in_the_liquid_of_its_own_band(tmp_path, ghz):
    (tmp_path / "probe.csv").write_text(probe_table(np.where(GHZ < 2.55, GLYCERINE, 3)))
    measurements, settings = opened(tmp_path / "probe.csv", frequency_ghz=ghz)
    exact = debye(8, [(36, 150)], 0.05, ghz)
    assert measurements.scene.background == pytest.approx(exact.real, rel=1e-3)
    assert settings.background_conductivity == pytest.approx(-exact.imag * SIEMENS * ghz, rel=1e-3)
    assert settings.background_relaxation == pytest.approx((36, 150), rel=1e-3)


def test_a_material_is_the_liquid():
    liquid = Material("glycerine", 8, 0.05, 36, 150)
    exact = debye(8, [(36, 150)], 0.05, 1.5)
    _, settings = opened(liquid)
    assert settings.background_permittivity == pytest.approx(exact.real)
    assert settings.background_conductivity == pytest.approx(-exact.imag * SIEMENS * 1.5)
    assert settings.background_relaxation == (36, 150)
    assert opened(liquid, background_conductivity=2)[1].background_conductivity == 2
    plain = {"background_permittivity": 30, "background_conductivity": 0.15}
    assert opened(Material("plain", 30, 0.15))[1] == opened(None, **plain)[1]
    broad = Material("broad", 8, 0.3, 36, 150, alpha=0.1)
    measurements, settings = opened(broad)
    assert settings.background_permittivity == pytest.approx(broad.values_at(1.5)[0])
    assert "one Debye pole" in measurements.notes[0]
    with pytest.raises(InputError, match="is a metal"):
        opened(METAL)


def test_measured_water(real_data, fitted):
    fit = fitted((real_data / "probe" / "Friday_DI_Water.csv").read_text())
    infinite, step, tau_ps, _ = debye_of(fit)
    # Water at 25 °C has a static ε of 78.4, and relaxes in 8.3 ps.
    assert (infinite + step, tau_ps) == pytest.approx((78.4, 8.3), rel=0.01)
