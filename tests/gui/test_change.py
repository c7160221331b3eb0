import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references.made_images import SPOT_MM, grid, image
from references.mouse import choose, menu, panel

from napari_microwave.gui.pictures.marks import Dots, Lines
from napari_microwave.io.results import save_result


@pytest.fixture
def compare(empty_workbench, settle, tmp_path):
    """Opens a later image, and compares it with an earlier one of the same name."""

    def compared(earlier):
        later, former = (tmp_path / month / "out" / "result.h5" for month in ("june", "january"))
        save_result(later, image(12))
        save_result(former, earlier)
        empty_workbench.files.open(str(later))
        settle(empty_workbench)
        menu(empty_workbench, "Compare with", former)
        settle(empty_workbench)
        return empty_workbench

    return compared


def test_the_change_is_shown_marked_saved_and_put_away(compare, settle, tmp_path):
    workbench = compare(image())
    viewer = workbench.viewer
    layer = viewer.layers["Permittivity change"]
    assert layer.visible and layer.contrast_limits == [-15, 15]
    assert_allclose(layer.data, viewer.layers["Permittivity"].data - viewer.layers["out (2)"].data)
    ring = [n for n in panel(workbench, "Permittivity change").marks if isinstance(n, Lines)][-1]
    assert_allclose([*ring.segments.mean(axis=(0, 1)), viewer.dims.point[2]], SPOT_MM, atol=1e-6)
    assert (
        "(118, -14, 6) mm" in workbench.status.estimate.text()
        and not workbench.state.picture.banner
    )

    menu(workbench, "Save the change", tmp_path / "change")
    viewer.dims.ndisplay = 3
    settle(workbench)
    assert json.loads((tmp_path / "change/summary.json").read_bytes())["earlier"] == "out (2)"
    surface, marks = viewer.layers["Change isosurface"], panel(workbench, "Change isosurface").marks
    assert surface.visible
    middle = (surface.data[0] * surface.scale).mean(axis=0)
    assert_allclose(sorted(middle), sorted(SPOT_MM), atol=0.1)  # its axes may be rolled
    assert_allclose([n for n in marks if isinstance(n, Dots)][-1].points, SPOT_MM)

    choose(workbench.inspector.earlier, "Nothing")
    settle(workbench)
    assert not (surface.visible or layer.visible) and viewer.layers["Mesh"].visible


def test_images_that_are_not_comparable_say_so_over_the_canvas(compare):
    workbench = compare(image(0, grid((16, 29, 21)), frequency_ghz=3))
    assert "not comparable: they hold at 1.5 GHz" in workbench.state.result.banner
    assert np.isnan(workbench.viewer.layers["out (2)"].data[16:]).all()
    assert workbench.state.settings.frequency_ghz == 1.5


def test_an_image_of_another_place_is_refused(compare):
    workbench = compare(image(0, grid(first_mm=(500, 0, 0))))
    assert "no place in common" in workbench.status.error.text()
    assert workbench.inspector.earlier.currentText() == "Nothing"
    assert workbench.viewer.layers["Permittivity"].visible
