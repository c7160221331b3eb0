"""What is reported of a dispersive medium, and what is taken as known of it."""

import numpy as np
import pytest
from references import tiny_ring

import napari_microwave as mw
from napari_microwave.io.phantoms.loading import phantom_from_array
from napari_microwave.model.phantoms.voxels import VoxelGrid

RING = tiny_ring.SETTINGS.changed(antenna_count=12, sampling_mm=4)
GLYCERINE = {
    "background_permittivity": 15,
    "background_conductivity": 0.9,
    "background_relaxation": (20, 150),
}


def imaged(measurements, settings):
    *_, final = mw.reconstruct(measurements, settings)
    return final


def test_the_frequency_of_the_report_changes_no_fit():
    usual, higher = (
        imaged(tiny_ring.measurements(), tiny_ring.SETTINGS.changed(frequency_ghz=frequency))
        for frequency in (1.5, 3)
    )
    assert higher.misfit == pytest.approx(usual.misfit, rel=1e-3)
    # Tissue's pole lowers ε and adds loss as the frequency rises.
    disc = usual.permittivity() > 18
    assert 0.9 < higher.permittivity()[disc].mean() / usual.permittivity()[disc].mean() < 0.99
    assert higher.conductivity()[disc].mean() > 1.5 * usual.conductivity()[disc].mean()


@pytest.mark.parametrize("conductivity", ["known", "unknown"])
def test_the_loss_of_a_liquids_pole_is_counted_once(conductivity):
    settings = RING.changed(conductivity=conductivity, **GLYCERINE)
    radius = 2 * np.hypot(*(np.indices((31, 31, 1))[:2] - 15.0))
    disc, grid = radius < 20, VoxelGrid.from_spacing(radius.shape, 2)
    phantom = phantom_from_array(15 + 7.0 * disc, grid, "disc", conductivity=0.9 + 0.2 * disc)
    final = imaged(mw.simulate(mw.place(phantom, settings), settings), settings)
    assert final.permittivity()[radius < 14].mean() == pytest.approx(22, abs=1)
    assert final.verdict.explained
