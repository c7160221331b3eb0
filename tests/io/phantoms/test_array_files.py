"""NumPy and MATLAB files, and arrays in memory."""

import io
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from napari_microwave import InputError, load_phantom
from napari_microwave.model.phantoms.tissues import Tissue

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
    def write(group, name, value):
        if isinstance(value, dict):
            for field, entry in value.items():
                write(group.require_group(name), field, entry)
            return
        array = np.atleast_2d(value).T
        if array.dtype == object:
            cells = file.require_group("#refs#")
            for number, item in enumerate(array.flat):
                write(cells, f"{name}{number}", item)
            array = np.array([[cells[f"{name}{k}"].ref] for k in range(array.size)], h5py.ref_dtype)
        elif array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        group[name] = array

    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        for name, value in arrays.items():
            write(file, name, value)
    with (folder / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return folder / "a.mat"


def save_hdf5(folder, arrays):
    with h5py.File(folder / "a.h5", "w") as file:
        for name, array in arrays.items():
            (file if np.ndim(array) > 1 else file.attrs)[name] = array
    return folder / "a.h5"


each_container = pytest.mark.parametrize("save", [save_npz, save_v5, save_v73, save_hdf5])
each_matlab = pytest.mark.parametrize("save", [save_v5, save_v73])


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
        (VALUES | {"conductivity": PERMITTIVITY * 1j}, "not real"),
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
    with pytest.raises(InputError, match=rf"a\.(npz|mat|h5): .*{cause}"):
        load_phantom(save(tmp_path, arrays))


@each_container
def test_truncated(tmp_path, save):
    path = save(tmp_path, VALUES)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="truncated"):
        load_phantom(path)


@each_container
@pytest.mark.parametrize(
    ("names", "factor"),
    [("epsilon_r sigma", 1), ("epsR Cond", 1), ("er sigma_eff_mS_per_m", 1000)],
)
def test_the_usual_names_are_read_unasked(tmp_path, save, names, factor):
    first, second = names.split()
    arrays = {first: PERMITTIVITY, second: factor * PERMITTIVITY / 8, "eps_b": 9, "dx_cm": 0.2}
    for options in ({}, {"variable": first, "labels": "permittivity", "voxel_mm": 2}):
        phantom = load_phantom(save(tmp_path, arrays), **options)
        assert np.array_equal(phantom.permittivity, PERMITTIVITY) and not phantom.notes
        assert phantom.conductivity == pytest.approx(PERMITTIVITY / 8)
        assert phantom.grid.spacing_mm == (2, 2, 2)


def test_each_permittivity_has_its_own_conductivity(tmp_path):
    pairs = {"eps_true": PERMITTIVITY, "sigma_rec": 0 * MTYPE, "sigma_true": PERMITTIVITY / 8}
    path = save_npz(tmp_path, pairs | {"eps_rec": PERMITTIVITY + 1, "spacing_mm": 1})
    with pytest.raises(InputError, match="eps_true, eps_rec. Set `variable`"):
        load_phantom(path)
    assert load_phantom(path, variable="eps_true").conductivity.max() == 7.5
    debye = dict.fromkeys(["eps_inf", "delta_eps", "sigma_s"], PERMITTIVITY)
    with pytest.raises(InputError, match="several volumes"):
        load_phantom(save_npz(tmp_path, debye), voxel_mm=1)


@each_container
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_complex_slice(tmp_path, save, sign):
    """At 2 GHz an imaginary part of 9 is 1.0014 S/m."""
    lines = {"x": np.arange(5) * 5e-4, "y": np.arange(4) * 1e-3}
    arrays = {"model": PERMITTIVITY[0] + sign * 9j} | lines
    for more, frequency in [({"freq": 2e9}, 5), ({"frequency_mhz": 2000}, 5), ({}, 2)]:
        phantom = load_phantom(save(tmp_path, arrays | more))
        permittivity, conductivity = phantom.properties(background=1, frequency_ghz=frequency)
        assert np.array_equal(permittivity, PERMITTIVITY[0, ..., None])
        assert conductivity == pytest.approx(1.0014, abs=1e-4)
        assert phantom.grid.spacing_mm[:2] == pytest.approx((1, 0.5))
        assert ("no frequency" in "".join(phantom.notes)) == (not more)
        assert "in metres gives voxels of 1 x 0.5 mm" in "".join(phantom.notes)
    with pytest.raises(InputError, match="both signs"):
        load_phantom(save(tmp_path, {"model": PERMITTIVITY + 1j * MTYPE} | lines))


def test_coordinates_and_frequency_in_text_files(tmp_path):
    for folder in ("data", "Configuration"):
        (tmp_path / folder).mkdir()
    lists = {"xNodes": np.arange(5) / 2000, "yNodes": np.arange(4) / 2000, "frequency": [2e9]}
    for name, numbers in lists.items():
        np.savetxt(tmp_path / "Configuration" / f"{name}.txt", numbers)
    phantom = load_phantom(save_v5(tmp_path / "data", {"input_forwardModel": PERMITTIVITY[0] - 9j}))
    assert phantom.grid.spacing_mm == pytest.approx((0.5, 0.5, 0.5))
    assert phantom.conductivity == pytest.approx(1.0014, abs=1e-4)


@each_matlab
def test_structs_and_cells(tmp_path, save):
    phantom = load_phantom(save(tmp_path, {"study": {"model": VALUES, "age": 50}}))
    assert np.array_equal(phantom.permittivity, PERMITTIVITY) and not phantom.notes
    assert np.array_equal(phantom.conductivity, PERMITTIVITY / 8)
    assert phantom.grid.spacing_mm == (1, 2, 3)
    path = save(tmp_path, {"a": VALUES, "b": VALUES | {"conductivity": 0 * MTYPE}})
    with pytest.raises(InputError, match="a.permittivity, b.permittivity. Set `variable`"):
        load_phantom(path)
    assert not load_phantom(path, variable="b").conductivity.any()
    slices = np.empty(2, object)
    slices[:] = [MTYPE[0], MTYPE[2]]
    phantom = load_phantom(save(tmp_path, {"slices": slices}), variable="slices{2}", voxel_mm=1)
    assert phantom.tissues.shape == (4, 5, 1) and phantom.tissues.all()


def test_a_struct_is_measured_before_it_is_loaded(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"study": {"note": "text", "none": [], "model": VALUES}})
    content = path.read_bytes().replace(struct.pack("3i", 3, 4, 5), struct.pack("3i", 3, 4, 10**8))
    packed = zlib.compress(content[128:])
    path.write_bytes(content[:128] + struct.pack("2I", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="3 x 4 x 100000000 exceeds the limit"):
        load_phantom(path)


@pytest.mark.parametrize(
    ("step", "unit"), [(0.002, "metres"), (0.2, "centimetres"), (2000, "micrometres")]
)
def test_a_size_that_no_breast_has(tmp_path, step, unit):
    path = save_npz(tmp_path, VALUES | {"spacing_mm": step})
    with pytest.raises(InputError, match=f"in {unit}, that is 2 x 2 x 2 mm. Set `voxel_mm`"):
        load_phantom(path)
    phantom = load_phantom(path, voxel_mm=2)
    assert phantom.grid.spacing_mm == pytest.approx((2, 2, 2)) and "fits no" in phantom.notes[0]


def test_whatever_has_no_effect_is_told(tmp_path):
    path = save_npz(tmp_path, VALUES | {"pressure": MTYPE})
    phantom = load_phantom(path, voxel_mm=2, labels="native")
    assert phantom.grid.spacing_mm == (1, 2, 3)
    for word, note in zip(
        ["pressure", "`override_voxel_mm`", "`labels`"], phantom.notes, strict=True
    ):
        assert word in note
    assert load_phantom(path, voxel_mm=2, override_voxel_mm=True).grid.spacing_mm == (2, 2, 2)
    np.save(tmp_path / "a.npy", MTYPE)
    [note] = load_phantom(tmp_path / "a.npy", voxel_mm=2, variable="eps").notes
    assert "`variable` has no effect" in note


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (b"<!DOCTYPE html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
        (b"# Created by Octave 9", "Octave"),
    ],
)
@pytest.mark.parametrize("suffix", ["mat", "npz", "mha", "nii.gz", "tif", "h5"])
def test_a_sound_file_of_another_kind_is_not_called_damaged(tmp_path, start, kind, suffix):
    (tmp_path / f"a.{suffix}").write_bytes(start.ljust(600))
    with pytest.raises(InputError, match=f"a.{suffix}: it is .*{kind}"):
        load_phantom(tmp_path / f"a.{suffix}")


def test_an_empty_scene_of_values_is_allowed(tmp_path):
    scene = VALUES | {"permittivity": np.full((3, 4, 5), 5), "conductivity": np.zeros((3, 4, 5))}
    assert (load_phantom(save_npz(tmp_path, scene)).permittivity == 5).all()


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    np.save(tmp_path / "a.npy", MTYPE.astype(">f4", order=order))
    phantom = load_phantom(tmp_path / "a.npy", voxel_mm=(1, 1, 1))
    assert np.array_equal(phantom.tissues != 0, MTYPE > 0)


def test_a_conductivity_in_a_file_of_its_own(tmp_path):
    arrays = {"eps_1": PERMITTIVITY, "sigma_1": PERMITTIVITY / 8, "sigma_2": PERMITTIVITY}
    for name, array in arrays.items():
        np.save(tmp_path / f"{name}.npy", array)
    phantom = load_phantom(tmp_path / "eps_1.npy", voxel_mm=1)
    assert phantom.conductivity.max() == 7.5 and "that of sigma_1.npy" in phantom.notes[0]
    np.save(tmp_path / "sigma_1.npy", PERMITTIVITY[:2])
    with pytest.raises(InputError, match="sigma_1.npy: it has the shape"):
        load_phantom(tmp_path / "eps_1.npy", voxel_mm=1, labels="permittivity")
    (tmp_path / "sigma_1.npy").write_bytes((tmp_path / "sigma_2.npy").read_bytes()[:200])
    with pytest.raises(InputError, match="sigma_1.npy: .*truncated"):
        load_phantom(tmp_path / "eps_1.npy", voxel_mm=1, labels="permittivity")


@pytest.mark.parametrize("file", ["sigma", "sigma_mS_per_m"])
def test_the_conductivitys_file_may_name_its_array(tmp_path, file):
    scipy.io.savemat(tmp_path / "eps.mat", {"eps": PERMITTIVITY})
    scipy.io.savemat(tmp_path / f"{file}.mat", {"sigma_mS_per_m": PERMITTIVITY * 125})
    phantom = load_phantom(tmp_path / "eps.mat", voxel_mm=1)
    assert phantom.conductivity == pytest.approx(PERMITTIVITY / 8)


def test_objects_are_refused_not_unpickled(tmp_path):
    assert load_phantom(save_npz(tmp_path, {"mtype": MTYPE, "res": None}), voxel_mm=1).tissues.any()
    with pytest.raises(InputError, match="type object"):
        load_phantom(save_npz(tmp_path, VALUES | {"permittivity": PERMITTIVITY.astype(object)}))


def test_limits_are_checked_on_the_header(tmp_path):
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
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("mtype.npy", header.getvalue())
        archive.filelist[0].file_size = 5 * 2**30
    with pytest.raises(InputError, match="unpacks to 5.0 GiB"):
        load_phantom(tmp_path / "huge.npz")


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
    (tmp_path / "photo.bmp").write_bytes(b"picture")
    (tmp_path / "empty.mha").touch()
    (tmp_path / "folder").mkdir()
    causes = {"photo.bmp": "not read", "empty.mha": "empty", "folder": "no phantom", "x": "no such"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            load_phantom(tmp_path / name)
    with pytest.raises(InputError, match="`labels` is 'uwcme'"):
        load_phantom("sample:breast", labels="uwcme")


def test_an_array_of_labels():
    painted = (MTYPE > 0).astype(np.uint8)
    with pytest.raises(InputError, match="`labels`") as caught:
        load_phantom(painted, voxel_mm=1)
    assert "native" in caught.value.candidates and caught.value.grid.shape == painted.shape
    phantom = load_phantom(painted, voxel_mm=1, labels="native")
    assert np.array_equal(phantom.tissues, painted) and not phantom.notes
    assert not np.shares_memory(phantom.tissues, painted) and len(repr(phantom)) < 100
    assert load_phantom(phantom) is phantom
    assert np.array_equal(load_phantom(phantom, crop=(1, 3, 0, 4, 0, 5)).tissues, painted[1:])
    assert np.array_equal(load_phantom(MTYPE, voxel_mm=1).tissues, painted * Tissue.GLAND_MEDIAN)
    flat = load_phantom(painted[1], voxel_mm=(1, 2), labels="native")
    assert np.array_equal(flat.tissues, painted[1, ..., None]) and flat.grid.spacing_mm == (1, 2, 1)


def test_an_array_of_values(tmp_path):
    lossless = load_phantom(PERMITTIVITY, voxel_mm=2, labels="permittivity")
    assert np.array_equal(lossless.permittivity, PERMITTIVITY) and not lossless.conductivity.any()
    assert lossless.grid.spacing_mm == (2, 2, 2)
    np.save(tmp_path / "values.npy", PERMITTIVITY)
    np.save(tmp_path / "sigma_mS_per_m.npy", 125 * PERMITTIVITY)
    for source in (PERMITTIVITY, tmp_path / "values.npy"):
        for loss in (PERMITTIVITY / 8, tmp_path / "sigma_mS_per_m.npy", save_npz(tmp_path, VALUES)):
            lossy = load_phantom(source, voxel_mm=2, conductivity=loss)
            assert np.array_equal(lossy.permittivity, PERMITTIVITY) and not lossy.notes
            assert lossy.conductivity == pytest.approx(PERMITTIVITY / 8)
    lossy = load_phantom(PERMITTIVITY - 9j, voxel_mm=2)
    assert lossy.properties(background=1, frequency_ghz=2)[1] == pytest.approx(1.0014, abs=1e-4)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (MTYPE, {"voxel_mm": None}, "no voxel size. Set `voxel_mm`"),
        (MTYPE, {"voxel_mm": "fine"}, "voxel size .*fine.* cannot be used"),
        (MTYPE[0, 0], {}, "1D"),
        (MTYPE.astype(str), {}, "not real numbers"),
        ({"mtype": MTYPE}, {}, "it is a dict. Give a NumPy array"),
        (None, {}, "it is a NoneType"),
        (MTYPE, {"labels": 3}, "`labels` is '3'"),
        (MTYPE, {"labels": {-1: "liquid", 1.2: "bone"}}, "`labels`: .*unknown tissue 'bone'"),
        (PERMITTIVITY, {"conductivity": MTYPE.T}, r"conductivity.*shape \(5, 4, 3\)"),
        (PERMITTIVITY, {"conductivity": MTYPE}, "negative"),
        (PERMITTIVITY, {"conductivity": PERMITTIVITY * 1j}, "not real"),
        (PERMITTIVITY, {"conductivity": 0.5}, "`conductivity`: it is a float"),
        (PERMITTIVITY, {"conductivity": "gone.npy"}, "gone.npy: there is no such file"),
    ],
)
def test_objects_that_are_no_phantom(source, options, cause):
    with pytest.raises(InputError, match=cause):
        load_phantom(source, **{"voxel_mm": 2} | options)


def test_one_of_an_array_of_structs(tmp_path):
    models = np.array([("a", PERMITTIVITY), ("b", 2 * PERMITTIVITY)], [("id", "O"), ("eps", "O")])
    others = {"sparse": scipy.sparse.eye_array(10**5, format="csc"), "age": np.int8(3)}
    path = save_v5(tmp_path, {"models": models, "others": others})
    phantom = load_phantom(path, variable="models(2).eps", labels="permittivity", voxel_mm=1)
    assert np.array_equal(phantom.permittivity, 2 * PERMITTIVITY)


def test_matlabs_text_is_no_array(tmp_path):
    with h5py.File(path := save_v73(tmp_path, VALUES | {"mtype": MTYPE}), "a") as file:
        file["mtype"].attrs["MATLAB_class"] = np.bytes_("char")
        file["permittivity"].attrs["MATLAB_class"] = np.bytes_("double")
    assert not load_phantom(path).notes
