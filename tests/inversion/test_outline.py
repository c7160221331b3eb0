"""An outline or a start image describes the breast, and leaves a scanner's patient alone."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from references import laboratories as lab
from references.tiny_scanner import write_scanner

import napari_microwave as mw
from napari_microwave import Antennas
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.survey.scan import Scan

X, Y, Z = np.meshgrid(*[np.arange(-39.0, 40, 2)] * 2, np.arange(-59.0, 12, 2), indexing="ij")
AFFINE = np.array([[2, 0, 0, -39], [0, 2, 0, -39], [0, 0, 2, -59], [0, 0, 0, 1.0]])


def breast(x, y, z):
    """A cone that hangs from the chest at z = 0."""
    return np.hypot(x, y) < 0.6 * (z + 45)


BREAST = breast(X, Y, Z)
OUTLINES = {
    "ends at the chest": BREAST[..., :30],
    "is zero in the chest": BREAST & (Z < 0),
    "reaches into the chest": BREAST,
    "is cropped below the chest": BREAST[..., :20],
    "ends below the chest": BREAST & (Z < -20),
    "ends aslant": BREAST & (Z < -15 + 0.4 * X),
    "is cropped at one side": BREAST[:22],
}


@pytest.fixture
def simulation(tmp_path):
    scanner = read_scanner(write_scanner(tmp_path / "scanner.toml"))
    channels = np.argwhere(~np.eye(6, dtype=bool))
    scan = Scan(Antennas.feeds_of(scanner), lab.GHZ, channels, np.ones((5, 30), complex))
    measurements, settings = lab.opened(replace(scan, empty=scan.values), scanner, sampling_mm=5)

    def given(**volumes):
        for name, values in volumes.items():
            nibabel.Nifti1Image(np.float32(values), AFFINE).to_filename(tmp_path / f"{name}.nii")
        paths = {name: str(tmp_path / f"{name}.nii") for name in volumes}
        return mw.Simulation(measurements, settings.changed(**paths))

    return given


@pytest.mark.parametrize("kind", OUTLINES)
def test_an_outline_holds_only_liquid_fixed(simulation, kind):
    every, kept = simulation().points_mm, simulation(outline=OUTLINES[kind]).points_mm
    is_kept = (every[:, None] == kept).all(axis=2).any(axis=1)
    x, y, z = every.T
    assert (z > 0).any() and is_kept[(z >= 0) | breast(x, y, z)].all()
    far = (z < -30) & (x < 0) & ~breast(x, y, z + 20)
    assert far.any() and not is_kept[far].any()


@pytest.mark.parametrize("slices", [20, 30, 36])
def test_a_start_image_leaves_the_chest_as_drawn(simulation, slices):
    plain = simulation()
    started = simulation(start_image=np.where(BREAST & (Z < 0), 30, 12)[..., :slices])
    in_chest = np.tile(plain.points_mm[:, 2] > 3, 2)
    np.testing.assert_allclose(started.start[in_chest], plain.start[in_chest], rtol=1e-3)
    assert started.permittivity(started.start).max() == pytest.approx(30, rel=0.01)
