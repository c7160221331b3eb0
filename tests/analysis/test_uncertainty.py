from dataclasses import replace

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import tiny_ring, tiny_run

import napari_microwave as mw
from napari_microwave.analysis.scores import blurred
from napari_microwave.analysis.uncertainty import LinearisedImage, error_bars
from napari_microwave.runs.analyses import linearised
from napari_microwave.simulation.residuals import Energies

CENTRE_MM = (30, 30, 0)


@pytest.mark.parametrize("name", ["permittivity", "conductivity"])
def test_the_error_bars_are_of_the_size_of_the_error(name):
    last, truth = tiny_ring.result().final, tiny_ring.medium()
    error = blurred(getattr(last, name)() - getattr(truth, name), truth.scene.voxels)
    ratios = np.abs(error / getattr(last, f"{name}_sd")())[truth.permittivity > 15]
    assert np.mean(ratios < 2) > 0.85 and ratios.max() > 0.3


def test_the_bars_of_a_single_view_hold():
    settings = mw.Settings.from_preset("paper", sampling_mm=6, omega=25, refinements=0, threads=1)
    truth = mw.place(mw.load_phantom("sample:dense"), settings)
    *_, last = mw.reconstruct(mw.simulate(truth, settings), settings)
    error = blurred(last.permittivity() - truth.permittivity, truth.scene.voxels)
    ratios = np.abs(error / last.permittivity_sd())[truth.occupied]
    assert np.mean(ratios < 2) > 0.85 and ratios.max() > 1


def test_the_bars_are_positive_and_wider_where_fewer_waves_reach():
    with linearised(tiny_ring.measurements(), tiny_ring.result()) as image:
        empty = LinearisedImage(image.simulation, image.simulation.background)
        bars, sought = (
            error_bars(empty, Energies(scattered=1, residual=1, noise=1), tiny_ring.measurements()),
            image.simulation.free,
        )
        radii = np.linalg.norm(image.simulation.points_mm - CENTRE_MM, axis=1)
    assert np.isfinite(bars).all() and bars.min() > 0
    deep, shallow = np.array_split(bars[0, sought][radii.argsort()], 2)
    assert deep.mean() > shallow.mean()


def test_ports_that_are_off_widen_the_bars_and_the_point_spread():
    data, whole = tiny_ring.measurements(), tiny_ring.result()
    settings = whole.settings.changed(ports_off=(1, 2, 3, 4, 5, 6, 7))
    few = mw.Result.collect(mw.reconstruct(data, settings), settings)
    inside = tiny_ring.medium().permittivity > 15
    sure, unsure = (r.final.permittivity_sd()[inside].mean() for r in (whole, few))
    assert unsure > 1.5 * sure
    sharp, wide = (mw.point_spread(data, r, CENTRE_MM) for r in (whole, few))
    assert_allclose(sharp.peak_mm, CENTRE_MM, atol=3.1)
    assert str(sharp.widths_mm) in repr(sharp) and len(repr(sharp)) < 200
    assert 8 < min(sharp.widths_mm) <= max(sharp.widths_mm) < max(wide.widths_mm)
    assert np.sum(sharp.values[:, 10] >= 0.5) * 3 == pytest.approx(sharp.widths_mm[0], abs=3)


def test_a_point_spread_needs_a_sought_point_and_the_results_own_data():
    data, result = tiny_ring.measurements(), tiny_ring.result()
    for point, words in [((300, 0, 0), "Nothing was sought"), ((1, 2), "three finite")]:
        with pytest.raises(mw.InputError, match=words):
            mw.point_spread(data, result, point)
    with pytest.raises(mw.InputError, match="not made from"):
        mw.point_spread(data, replace(result, iterates=tiny_run.result().iterates), CENTRE_MM)


def test_plane_waves_have_both_and_the_bars_are_stored(tmp_path):
    result = tiny_run.result()
    spread = mw.point_spread(tiny_run.measurements(), result, (20, 30, 24))
    assert len(spread.widths_mm) == 3
    assert_allclose(spread.peak_mm, (20, 30, 24), atol=8)

    assert "rough" in mw.write_outputs(tmp_path, result)["error_bars"]
    stored = mw.load_result(tmp_path / "result.h5").final
    for name in ("permittivity_sd", "conductivity_sd"):
        values = getattr(result.final, name)()
        assert_array_equal(getattr(stored, name)(), values)
        assert_array_equal(nibabel.load(tmp_path / f"{name}.nii.gz").get_fdata(), values)

    unfinished = replace(result, iterates=result.iterates[:-1])
    assert mw.write_outputs(tmp_path, unfinished, overwrite=True)["error_bars"] is None
    assert not list(tmp_path.glob("*_sd.nii.gz"))
    with pytest.raises(mw.InputError, match="no error bars"):
        mw.export(unfinished, tmp_path / "sd.nii", quantity="permittivity_sd")
