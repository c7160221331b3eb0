import json

import h5py
import numpy as np
import pytest

from napari_microwave import InputError, load_phantom
from napari_microwave.io.phantoms.loading import is_phantom_path

TEXT = """Oil and skin
#material: 1 inf 1 0 pec
#material: 5 0.1 1 0 oil
#material: 15 0.8 1 0 skin
#add_dispersion_debye: 1 24 15e-12 skin
"""
BASE = ("relative_permittivity", "electric_conductivity_s_per_m")
DATABASE = {
    "skin": {
        "model": "debye",
        "base": dict(zip(BASE, (15, 0.8), strict=True)),
        "poles": [{"relative_permittivity_difference": 24, "relaxation_time_s": 15e-12}],
    },
    "oil": {"model": "constant", "base": dict(zip(BASE, (5, 0.1), strict=True))},
    "pec": {"model": "builtin", "builtin": "pec"},
}


def geometry(folder, numbers=(-1, 1, 2), database=None):
    with h5py.File(folder / "breast.h5", "w") as file:
        file["data"] = np.resize(np.array(numbers, "i2"), (2, 2, 3))
        file.attrs["dx_dy_dz"] = (0.001, 0.002, 0.003)
        if database:
            file.attrs["MaterialDatabase"] = database
            file["material_keys"] = ["pec", "oil", "skin"]
    return folder / "breast.h5"


def assert_right(phantom):
    values = phantom.properties(background=10, background_conductivity=0.2, frequency_ghz=1.5)
    assert values[0][0, 0] == pytest.approx([10, 5, 38.530], abs=1e-3)
    assert values[1][0, 0] == pytest.approx([0.2, 0.1, 1.0776], abs=1e-4)
    step = phantom.relaxation(frequency_ghz=1.5, band_ghz=(0.5, 2.5))
    assert step[0, 0] == pytest.approx([0, 0, 24])
    assert phantom.grid.spacing_mm == (1, 2, 3) and not phantom.notes


def test_materials_in_text(tmp_path):
    path = geometry(tmp_path)
    assert is_phantom_path(path)
    with pytest.raises(InputError, match="not beside it. Set `labels`"):
        load_phantom(path)
    (tmp_path / "tissues.txt").write_text(TEXT)
    assert_right(load_phantom(path, labels=str(tmp_path / "tissues.txt")))
    (tmp_path / "tissues.txt").rename(tmp_path / "breast_materials.txt")
    with h5py.File(path, "a"):  # as if it were open in another program
        assert_right(load_phantom(path))


def test_materials_in_json(tmp_path):
    (tmp_path / "mine.json").write_text(json.dumps({"schema_version": 1, "materials": DATABASE}))
    assert_right(load_phantom(geometry(tmp_path, database="mine")))
    aliased = DATABASE | {"oil": {"alias": {"material": "skin"}}}
    (tmp_path / "mine.json").write_text(json.dumps({"materials": aliased}))
    with pytest.raises(InputError, match="'oil' follows the model alias"):
        load_phantom(geometry(tmp_path, database="mine"))
    with pytest.raises(InputError, match="other.json is missing"):
        load_phantom(geometry(tmp_path, database="other"))


@pytest.mark.parametrize(
    ("numbers", "text", "cause"),
    [
        ((0, 1), TEXT, "'pec' is a perfect conductor"),
        ((1, 3), TEXT, "3 materials.*number 3"),
        ((1,), TEXT.replace("0.1 1 0", "0.1 2 0"), "'oil' is magnetic"),
        ((2,), TEXT.replace("debye", "drude"), "'skin' follows the model drude"),
        ((1,), TEXT.replace("0.1 1 0", "0.1"), "line 3"),
    ],
    ids=lambda value: "",
)
def test_materials_that_cannot_be_used(tmp_path, numbers, text, cause):
    (tmp_path / "breast_materials.txt").write_text(text)
    with pytest.raises(InputError, match=f"breast_materials.txt: .*{cause}"):
        load_phantom(geometry(tmp_path, numbers))


def test_an_output_file_is_told_apart(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rxs/rx1/Ez"] = np.zeros(9)
        file.attrs["dx_dy_dz"] = (0.001, 0.001, 0.001)
    assert not is_phantom_path(tmp_path / "a.h5")
    with pytest.raises(InputError, match="holds a scan"):
        load_phantom(tmp_path / "a.h5")
