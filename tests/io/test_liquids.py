import numpy as np
import pytest
from references.point_scans import point_scan
from references.probes import GHZ, SIEMENS, debye, probe_table

from napari_microwave import InputError, Settings, open_measurements, save_measurements
from napari_microwave.io.liquids import fit_liquid
from napari_microwave.settings.objects import planned

GLYCERINE = debye(8, [(36, 150)], 0.05)


@pytest.fixture
def fitted(tmp_path):
    def fit(text, band=None, encoding="utf-8"):
        (tmp_path / "probe.csv").write_text(text, encoding)
        return fit_liquid(tmp_path / "probe.csv", band)

    return fit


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
    found = fit.infinite, fit.step, fit.tau_ps, fit.static_conductivity
    assert found == pytest.approx((8, 36, 150, 0.05), rel=1e-3)
    assert fit.error < 1e-4 and fit.warnings == ()


def test_a_second_pole_is_told_from_scatter(fitted):
    two = probe_table(debye(4, [(20, 400), (20, 20)], 0))
    assert fitted(two).warnings[0].startswith("One pole is not enough")
    narrow = fitted(two, (2, 3))
    assert narrow.warnings == () and narrow.band_ghz == pytest.approx((2, 3))
    noise = np.random.default_rng(0).normal(0, 0.03, len(GHZ))
    assert "scatter" in fitted(probe_table(GLYCERINE * (1 + noise))).warnings[0]


def test_hertz_with_grouped_thousands(fitted):
    rows = (
        f"{1e9 * f:,.0f};{e.real:.3f};{-e.imag:.3f}" for f, e in zip(GHZ, GLYCERINE, strict=True)
    )
    assert fitted("\n".join(["Hz;Real;Imaginary", *rows])).step == pytest.approx(36, rel=1e-3)


def test_a_liquid_without_dispersion_gets_no_pole(fitted):
    settings = fitted(probe_table(debye(10, [], 0.15))).settings(1.5)
    assert list(settings.values()) == [10, pytest.approx(0.15, abs=2e-5), None]


def test_each_fault_is_named(fitted):
    table = probe_table(GLYCERINE)
    assert "Beyond the table" in fitted(table, (4, 8)).warnings[0]
    for text, band, message in (
        (table, (6, 8), "runs from 0.2 to 5 GHz"),
        (table.split("\n", 1)[1], None, "Give it the headings"),
        (table + "\n6e9,9,-", None, "line 51"),
        (probe_table(GLYCERINE * 8.85e-12), None, "relative to vacuum"),
    ):
        with pytest.raises(InputError, match=f"probe.csv: .*{message}"):
            fitted(text, band)


@pytest.mark.parametrize("ghz", [0.8, 1.5])
def test_a_scan_is_opened_in_the_liquid_of_its_own_band(tmp_path, ghz):
    save_measurements(tmp_path / "a.s20p", planned(point_scan(), Settings.from_preset("scanner")))
    (tmp_path / "probe.csv").write_text(probe_table(np.where(GHZ < 2.55, GLYCERINE, 3)))
    files = {"empty": "a_empty.s20p", "antennas": "a_antennas.csv", "liquid": "probe.csv"}
    files = {key: tmp_path / name for key, name in files.items()}
    measurements, settings = open_measurements(tmp_path / "a.s20p", **files, frequency_ghz=ghz)
    exact = debye(8, [(36, 150)], 0.05, ghz)
    assert measurements.scene.background == pytest.approx(exact.real, rel=1e-3)
    assert settings.background_conductivity == pytest.approx(-exact.imag * SIEMENS * ghz, rel=1e-3)
    assert settings.background_relaxation == pytest.approx((36, 150), rel=1e-3)


def test_measured_water(real_data):
    fit = fit_liquid(real_data / "probe" / "Friday_DI_Water.csv")
    # Water at 25 °C has a static ε of 78.4, and relaxes in 8.3 ps.
    assert (fit.infinite + fit.step, fit.tau_ps) == pytest.approx((78.4, 8.3), rel=0.01)
