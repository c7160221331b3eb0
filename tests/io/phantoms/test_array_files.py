"""NumPy and MATLAB files, and arrays in memory."""

import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from napari_microwave.errors import InputError
from napari_microwave.io import files
from napari_microwave.io.phantoms.loading import load_phantom, phantom_from_array
from napari_microwave.phantoms.tissues import AmbiguousLabels, Tissue
from napari_microwave.phantoms.voxels import VoxelGrid

PERMITTIVITY = np.arange(1.0, 61).reshape(3, 4, 5)
VALUES = {"permittivity": PERMITTIVITY, "conductivity": PERMITTIVITY / 8, "spacing_mm": [1, 2, 3]}
MTYPE = np.where(PERMITTIVITY > 20, 1.2, -1)


def save_npz(folder, arrays):
    np.savez_compressed(folder / "a.npz", **arrays)
    return folder / "a.npz"


def save_v5(folder, arrays):
    scipy.io.savemat(folder / "a.mat", arrays | {"note": "text"}, do_compression=True)
    return folder / "a.mat"


def save_v73(folder, arrays):
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
    with (folder / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return folder / "a.mat"


each_container = pytest.mark.parametrize("save", [save_npz, save_v5, save_v73])


@each_container
def test_values_and_media_numbers(tmp_path, save):
    phantom = load_phantom(save(tmp_path, VALUES))
    assert np.array_equal(phantom.permittivity, PERMITTIVITY)
    assert np.array_equal(phantom.conductivity, PERMITTIVITY / 8)
    assert phantom.grid.spacing_mm == (1, 2, 3)
    phantom = load_phantom(save(tmp_path, {"mtype": MTYPE, "pval": MTYPE > 0, "spacing_mm": 2}))
    assert np.array_equal(phantom.tissues, (MTYPE > 0) * Tissue.GLAND_MEDIAN)
    assert np.array_equal(phantom.fraction, MTYPE > 0)


@each_container
def test_what_the_file_leaves_open_is_asked_for(tmp_path, save):
    path = save(tmp_path, {"scan": PERMITTIVITY, "model": MTYPE})
    with pytest.raises(InputError, match="several volumes.*`variable`"):
        load_phantom(path)
    with pytest.raises(InputError, match="no array 'modle'"):
        load_phantom(path, variable="modle")
    with pytest.raises(InputError, match="`voxel_mm`"):
        load_phantom(path, variable="model")
    assert load_phantom(path, variable="model", voxel_mm=(1, 1, 2)).grid.spacing_mm == (1, 1, 2)


@each_container
@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (VALUES | {"permittivity": PERMITTIVITY * np.nan}, "NaN"),
        (VALUES | {"conductivity": -PERMITTIVITY}, "negative"),
        (VALUES | {"conductivity": PERMITTIVITY[:2]}, "shape"),
        (VALUES | {"permittivity": PERMITTIVITY * 1j}, "not real"),
        (VALUES | {"permittivity": PERMITTIVITY[0, 0]}, "1D"),
        (VALUES | {"spacing_mm": [1, 0, 1]}, "voxel size"),
        ({"permittivity": PERMITTIVITY, "spacing_mm": 1}, "no conductivity"),
        ({"mtype": MTYPE * np.nan, "spacing_mm": 1}, "NaN"),
        ({"mtype": MTYPE + 7, "spacing_mm": 1}, "unknown labels.* 6, 8.2"),
        ({"mtype": -np.ones((2, 2, 2)), "spacing_mm": 1}, "empty phantom"),
        ({"spacing_mm": 1}, "no 3D volume"),
    ],
)
def test_bad_arrays(tmp_path, save, arrays, cause):
    with pytest.raises(InputError, match=rf"a\.(npz|mat): .*{cause}"):
        load_phantom(save(tmp_path, arrays))


@each_container
def test_truncated(tmp_path, save):
    path = save(tmp_path, VALUES)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="truncated"):
        load_phantom(path)


def test_an_empty_scene_of_values_is_allowed(tmp_path):
    scene = VALUES | {"permittivity": np.full((3, 4, 5), 5), "conductivity": np.zeros((3, 4, 5))}
    assert (load_phantom(save_npz(tmp_path, scene)).permittivity == 5).all()


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    np.save(tmp_path / "a.npy", MTYPE.astype(">f4", order=order))
    phantom = load_phantom(tmp_path / "a.npy", voxel_mm=(1, 1, 1))
    assert np.array_equal(phantom.tissues != 0, MTYPE > 0)


def test_objects_are_refused_not_unpickled(tmp_path):
    with pytest.raises(InputError, match="type object"):
        load_phantom(save_npz(tmp_path, VALUES | {"permittivity": PERMITTIVITY.astype(object)}))


def test_limits_are_checked_on_the_header(tmp_path, monkeypatch):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (9000,) * 3}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("mtype.npy", header.getvalue())
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("mtype", (9000,) * 3, "f8", chunks=(9, 9, 9))
    for name in ("huge.npz", "huge.mat"):
        with pytest.raises(InputError, match="limit of 300,000,000 voxels"):
            load_phantom(tmp_path / name)
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 500)
    with pytest.raises(InputError, match="unpacks to"):
        load_phantom(save_npz(tmp_path, VALUES))


def test_hdf5_cannot_draw_on_other_files(tmp_path):
    other = save_v73(tmp_path, VALUES)
    with h5py.File(tmp_path / "link.mat", "w") as file:
        file["mtype"] = h5py.ExternalLink(str(other), "permittivity")
    with h5py.File(tmp_path / "raw.mat", "w") as file:
        file.create_dataset("mtype", (2, 2, 2), "u1", external=[(str(other), 0, 8)])
    for name in ("link.mat", "raw.mat"):
        with pytest.raises(InputError, match="another file"):
            load_phantom(tmp_path / name)


def test_paths_that_hold_no_phantom(tmp_path):
    (tmp_path / "photo.png").write_bytes(b"picture")
    (tmp_path / "empty.mha").touch()
    (tmp_path / "folder").mkdir()
    causes = {"photo.png": "not read", "empty.mha": "empty", "folder": "no phantom", "x": "no such"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            load_phantom(tmp_path / name)
    with pytest.raises(InputError, match="`labels` is 'uwcme'"):
        load_phantom("sample:breast", labels="uwcme")


def test_an_open_layer():
    grid = VoxelGrid.from_spacing(MTYPE.shape, 1.0)
    painted = (MTYPE > 0).astype(np.uint8)
    with pytest.raises(AmbiguousLabels, match="^painted: ") as caught:
        phantom_from_array(painted, grid, "painted")
    assert "native" in caught.value.candidates
    assert np.array_equal(phantom_from_array(painted, grid, "painted", "native").tissues, painted)
    lossless = phantom_from_array(PERMITTIVITY, grid, "image", "permittivity")
    assert np.array_equal(lossless.permittivity, PERMITTIVITY) and not lossless.conductivity.any()
    assert phantom_from_array(PERMITTIVITY, grid, "image", conductivity=painted).conductivity.any()
    with pytest.raises(InputError, match="line: .*1D"):
        phantom_from_array(painted[0, 0], grid, "line")
