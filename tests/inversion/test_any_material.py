"""The priors of tissue give way where the data disagree. benchmarks/rods.py has many more rods."""

import pytest
from references.rods import METAL, means_within, rod_scan

import napari_microwave as mw

CENTRE = (10, -6)
QUICK = {"sampling_mm": 4, "band_ghz": (0.5, 1.6), "iterations": 4, "refined_iterations": 1}


def inverted(liquid, rod, centre=CENTRE, radius=14):
    measurements, settings = rod_scan(liquid, rod, centre, radius, antennas=12, **QUICK)
    return mw.Result.collect(mw.reconstruct(measurements, settings), settings)


@pytest.mark.parametrize(("liquid", "rod"), [((2.8, 0.01), (2.0, 0)), ((10, 0.15), (30, 0))])
def test_a_rod_that_is_no_tissue_gets_its_own_values(liquid, rod):
    result = inverted(liquid, rod)
    permittivity, conductivity = means_within(result.final, CENTRE, 9)
    assert permittivity == pytest.approx(rod[0], rel=0.15) and conductivity < 0.1
    assert result.explained and "priors were dropped" in result.warnings[0]
    assert result.final.verdict.evidence["conductivity_from_prior"] == 0
    progress = [iterate.progress for iterate in result.iterates]
    assert progress == sorted(progress)


def test_tissue_keeps_its_priors_and_says_how_much_of_its_conductivity_they_gave():
    result = inverted((10, 0.15), (25, 0.51))
    assert (result.explained, result.warnings) == (True, [])
    assert result.final.verdict.evidence["conductivity_from_prior"] > 0.6


def test_metal_is_named():
    assert "conducts like metal" in " ".join(inverted((20, 0.2), METAL, radius=6).warnings)


def test_an_object_across_the_edge_is_named():
    result = inverted((10, 0.15), (20, 0.4), centre=(58, 15.5), radius=9)
    assert "crosses the edge" in " ".join(result.warnings)


def test_the_tolerance_grows_with_the_cells_and_with_what_the_empty_scan_leaves():
    def tolerance(measurements, settings):
        simulation = mw.Simulation(measurements, settings.changed(antenna_tolerance_mm=0))
        return simulation.residuals(simulation.start_model).tolerance

    fine, coarse = (rod_scan((10, 0.15), (20, 0.4), CENTRE, 9, sampling_mm=step) for step in (3, 5))
    assert 0.08 <= tolerance(*fine) < 0.12 < tolerance(*coarse)
    fine[0].scan.empty[:, ::3] *= 1.5
    assert tolerance(*fine) > 0.2
