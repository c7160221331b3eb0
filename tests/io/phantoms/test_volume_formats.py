"""MetaImage, NIfTI and NRRD, with SimpleITK as the independent reader and writer."""

import gzip
import tempfile
import zipfile
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from napari_microwave import InputError, load_phantom
from napari_microwave.io.phantoms.formats import read_stored
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.model.phantoms.tissues import CONVENTIONS, Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid

SUFFIXES = [".mha", ".mhd", ".nii", ".nii.gz", ".nrrd", ".nhdr"]
VOLUME = np.arange(1, 61).reshape(3, 4, 5)
QUICK = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def grid_of(path):
    """It is known even where the labels are not."""
    with pytest.raises(InputError, match="`labels`") as caught:
        load_phantom(path)
    return caught.value.grid


def itk_image(dtype="f4"):
    image = sitk.GetImageFromArray(VOLUME.T.astype(dtype))
    image.SetSpacing((0.5, 1.25, 2.0))
    image.SetOrigin((-10.0, 20.0, 3.5))
    image.SetDirection((0, 0, 1, -1, 0, 0, 0, 1, 0))
    return image


def assert_same(values, grid, image):
    assert np.array_equal(values, sitk.GetArrayFromImage(image).T)
    for index in [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]:
        lps = image.TransformIndexToPhysicalPoint(index)
        assert (grid.affine @ [*index, 1])[:3] * [-1, -1, 1] == pytest.approx(lps, abs=1e-4)


def metaimage(path, data=b"", **fields):
    header = {"NDims": 3, "DimSize": "3 4 5", "ElementSpacing": "1 1 1", "ElementType": "MET_UCHAR"}
    header |= fields
    header["ElementDataFile"] = header.pop("ElementDataFile", "LOCAL")
    path.write_bytes("".join(f"{k} = {v}\n" for k, v in header.items()).encode() + data)
    return path


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_reads_what_itk_writes_also_from_a_zip(tmp_path, suffix, compressed):
    for dtype in ("u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"):
        path = tmp_path / f"volume{suffix}"
        sitk.WriteImage(itk_image(dtype), path, compressed)
        stored = read_stored(path)
        assert stored.values.dtype == dtype
        assert_same(stored.values, stored.grid, itk_image())
    files = list(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as archive:
        for file in files:
            archive.write(file, f"folder/{file.name}")
            archive.writestr(f"__MACOSX/folder/._{file.name}", b"resource fork")
    stored = read_stored(tmp_path / "packed.zip")
    assert_same(stored.values, stored.grid, itk_image())


@QUICK
@given(
    volume=arrays.arrays(
        st.sampled_from(["u1", "i2", ">i4", "u8", "f4", "f8"]),
        st.tuples(st.integers(2, 4), st.integers(2, 4), st.integers(1, 4)),
        elements=st.integers(0, 100),
    ),
    order=st.permutations(range(3)),
    steps=st.tuples(*[st.sampled_from([-2.5, -1.0, 0.3, 0.9965])] * 3),
    origin=st.tuples(*[st.floats(-200, 200)] * 3),
    name=st.sampled_from(["a.mha", "a.nii.gz", "a.nrrd"]),
)
def test_itk_and_we_read_what_we_write(volume, order, steps, origin, name):
    affine = np.eye(4)
    affine[:3] = np.column_stack([np.diag(steps)[order], origin])
    grid = VoxelGrid(volume.shape, affine)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        write_volume(path, volume, grid)
        assert_same(volume, grid, sitk.ReadImage(path))
        stored = read_stored(path)
    assert np.array_equal(stored.values, volume)
    assert stored.grid.affine == pytest.approx(affine, abs=1e-4)


MET_TYPES = {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"} | {
    f"MET_{sign}{name}": f"{kind}{size}"
    for name, size in {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}.items()
    for sign, kind in (("", "i"), ("U", "u"))
}


@pytest.mark.parametrize(("name", "code"), MET_TYPES.items())
def test_big_endian_metaimage(tmp_path, name, code):
    data = VOLUME.astype(f">{code}").tobytes(order="F")
    path = metaimage(tmp_path / "a.mha", data, ElementType=name, ElementByteOrderMSB=True)
    stored = read_stored(path)
    assert np.array_equal(stored.values, VOLUME)
    assert_same(stored.values, stored.grid, sitk.ReadImage(path))


def test_metaimage_as_text_or_after_a_foreign_header(tmp_path):
    text = " ".join(map(str, VOLUME.ravel(order="F"))).encode()
    paths = [metaimage(tmp_path / "text.mha", text, BinaryData=False)]
    (tmp_path / "a b.raw").write_bytes(b"foreign" + VOLUME.astype("u1").tobytes(order="F"))
    for size in (7, -1):
        paths.append(
            metaimage(tmp_path / f"{size}.mhd", HeaderSize=size, ElementDataFile="a b.raw")
        )
    paths[-1].write_text(paths[-1].read_text(), encoding="utf-16", newline="\r\n")
    for path in paths:
        assert np.array_equal(read_stored(path).values, VOLUME)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_scaling_units_and_a_single_frame(tmp_path, kind):
    image = kind(VOLUME[..., None] / 7, np.diag([0.001, 0.002, 0.003, 1]), dtype="i2")
    image.header.set_xyzt_units("meter")
    nibabel.save(image, tmp_path / "a.nii")
    stored = read_stored(tmp_path / "a.nii")
    assert stored.values == pytest.approx(VOLUME / 7, abs=1e-3)
    assert stored.grid.spacing_mm == pytest.approx((1, 2, 3))


@pytest.mark.parametrize(
    ("encoding", "space"), [("ascii", "RAS"), ("bzip2", "left-anterior-superior"), ("raw", "LPS")]
)
def test_nrrd_encodings_and_spaces(tmp_path, encoding, space):
    header = {
        "encoding": encoding,
        "space": space,
        "space directions": [[0, 2, 0], [1, 0, 0], [0, 0, 3]],
        "space origin": [4, 5, 6],
    }
    path = tmp_path / "a.nrrd"
    nrrd.write(str(path), VOLUME.astype(">i2"), header)
    stored = read_stored(path)
    assert np.array_equal(stored.values, VOLUME)
    if encoding == "bzip2":  # which ITK lacks
        nrrd.write(str(path), VOLUME.astype(">i2"), header | {"encoding": "raw"})
    assert_same(stored.values, stored.grid, sitk.ReadImage(path))


def test_a_pelicano_exam_is_read_as_itk_reads_it(real_data, tmp_path):
    path = real_data / "pelicano/Exam_08/Label_map_detailed.zip"
    with zipfile.ZipFile(path) as archive:
        image = sitk.ReadImage(archive.extract(archive.namelist()[0], tmp_path))
    stored = read_stored(path)
    assert_same(stored.values, stored.grid, image)


@pytest.mark.parametrize(
    ("data", "fields", "cause"),
    [
        (bytes(59), {}, "truncated"),
        (bytes(61), {}, "more than the 60 bytes"),
        (gzip.compress(bytes(10**7)), {"CompressedData": True}, "more than the 60 bytes"),
        (b"", {"DimSize": "9000 9000 9000"}, "limit of 300,000,000 voxels"),
        (b"", {"DimSize": "3 -4 5"}, "no voxels"),
        (b"", {"DimSize": "60", "NDims": 1}, "1D"),
        (b"", {"ElementType": "MET_STRING"}, "element type string"),
        (b"", {"ElementSpacing": "1 0 1"}, "voxel size"),
        (b"", {"ElementSpacing": "1 one 1"}, "ElementSpacing"),
        (b"", {"ElementNumberOfChannels": 3}, "channels"),
        (b"", {"ElementDataFile": "gone.raw"}, "gone.raw is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_metaimage(tmp_path, data, fields, cause):
    with pytest.raises(InputError, match=f"bad.mha: .*{cause}"):
        load_phantom(metaimage(tmp_path / "bad.mha", data, **fields))


def test_a_header_cannot_leave_its_folder(tmp_path):
    outside, folder = tmp_path / "outside.raw", tmp_path / "folder"
    outside.write_bytes(bytes(60))
    folder.mkdir()
    (folder / "link.raw").symlink_to(outside)
    for name in ("../outside.raw", "..\\outside.raw", outside, "link.raw"):
        (folder / "a.nhdr").write_text(
            f"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 3 4 5\nencoding: raw\ndata file: {name}\n"
        )
        for header in (folder / "a.nhdr", metaimage(folder / "a.mhd", ElementDataFile=name)):
            with pytest.raises(InputError, match="outside its own folder"):
                load_phantom(header)


@pytest.mark.parametrize("suffix", [".mha", ".nii.gz", ".nrrd"])
def test_slices_keep_their_place(tmp_path, suffix):
    flat = sitk.GetImageFromArray(VOLUME[0].T.astype("f4"))
    flat.SetSpacing((0.5, 1.25))
    flat.SetOrigin((-10.0, 20.0))
    for image, index in [(flat, (2, 3)), (itk_image()[:, 1:2, :], (2, 0, 3))]:
        sitk.WriteImage(image, tmp_path / f"a{suffix}")
        phantom = load_phantom(tmp_path / f"a{suffix}", labels="permittivity")
        assert phantom.grid.is_2d and phantom.permittivity[2, 3, 0] == image[index]
        place = (phantom.grid.affine @ [2, 3, 0, 1])[:3] * [-1, -1, 1]
        assert place[: len(index)] == pytest.approx(image.TransformIndexToPhysicalPoint(index))


def text_nrrd(path, fields, encoding="utf-8"):
    header = f"NRRD0005\ntype: uchar\ndimension: 3\nsizes: 3 4 5\nencoding: raw\n{fields}\n\n"
    path.write_bytes(header.encode(encoding) + bytes(range(60)))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize(
    ("unit", "size"), [("µm", 500), ("microns", 500), ("meters", 5e-4), ("nm", 5e5), ("CM", 0.05)]
)
def test_nrrd_units(tmp_path, unit, size, encoding):
    directions = f"space: RAS\nspace directions: ({size},0,0) (0,{size},0) (0,0,{size})"
    for fields in (
        f'{directions}\nspace units: "{unit}" "{unit}" "{unit}"',
        f'spacings: 0.5 {size} {size}\nunits: "mm" "{unit}" "{unit}"',
    ):
        path = text_nrrd(tmp_path / "a.nrrd", fields, encoding)
        assert grid_of(path).spacing_mm == pytest.approx((0.5, 0.5, 0.5))
    with pytest.raises(InputError, match="unit 'furlong' is unknown"):
        load_phantom(text_nrrd(path, fields.replace(unit, "furlong")))


def segmentation(path, layers, segments):
    header = {"space": "RAS", "space directions": [[np.nan] * 3, *np.eye(3)][len(layers) == 1 :]}
    for number, fields in enumerate(segments):
        for key, value in zip(("Name", "Layer", "LabelValue"), fields, strict=False):
            header[f"Segment{number}_{key}"] = str(value)
    nrrd.write(str(path), np.squeeze(layers).astype("u1"), header)
    return path


def test_slicer_segments_name_their_tissues(tmp_path):
    path, labels = tmp_path / "a.seg.nrrd", np.digitize(VOLUME, [10, 20, 50])
    expected = np.take(
        [Tissue.BACKGROUND, Tissue.SKIN, Tissue.FAT_MEDIAN, Tissue.MALIGNANT], labels
    )
    for layers, segments in [
        ([labels], [("Skin", 0, 1), ("Adipose tissue", 0, 2), ("Tumor_1", 0, 3)]),
        ([labels == 3, labels.clip(0, 2)], [("tumour", 0, 1), ("skin", 1, 1), ("fat", 1, 2)]),
        ([labels == 1, labels == 3, labels > 1], [("skin",), ("tumour",), ("fat",)]),
    ]:
        phantom = load_phantom(segmentation(path, layers, segments))
        assert np.array_equal(phantom.tissues, expected)
        assert ("overlap in 11 voxels" in "".join(phantom.notes)) == (len(layers) > 1)
    with pytest.raises(InputError, match="1 is 'skin', 2 is 'Drüse'") as caught:
        segmentation(path, [labels.clip(0, 2)], [("skin", 0, 1), ("Drxxse", 0, 2)])
        path.write_bytes(path.read_bytes().replace(b"Drxxse", "Drüse".encode()))
        load_phantom(path)
    assert not caught.value.candidates


def test_scaled_labels_are_rounded_within_the_step(tmp_path):
    cases = [([0, 1, 8, 10], "u1", "native"), ([-2, -1, 1.1, 1.2, 3.3], "i2", None)]
    for labels, dtype, convention in cases:
        volume = np.resize(labels, VOLUME.shape).astype("f4")
        nibabel.save(nibabel.Nifti1Image(volume, np.eye(4), dtype=dtype), tmp_path / "a.nii")
        tissues = load_phantom(tmp_path / "a.nii", labels=convention).tissues
        expected = [CONVENTIONS[convention or "uwcem"][label] for label in labels]
        assert tissues.ravel()[: len(labels)].tolist() == expected


def test_a_leading_axis_of_one_channel(tmp_path):
    nibabel.save(nibabel.Nifti1Image(VOLUME[None] / 1, np.eye(4)), tmp_path / "a.nii")
    nrrd.write(str(tmp_path / "a.nrrd"), VOLUME[None] / 1)
    for path in tmp_path.iterdir():
        phantom = load_phantom(path, labels="permittivity", voxel_mm=1)
        assert np.array_equal(phantom.permittivity, VOLUME)


def test_the_grid_needs_no_labels(tmp_path):
    sitk.WriteImage(itk_image(), tmp_path / "a.nrrd")
    assert grid_of(tmp_path / "a.nrrd").spacing_mm == (0.5, 1.25, 2.0)


@pytest.mark.parametrize("suffix", [".mha", ".nii", ".nii.gz", ".nrrd"])
@QUICK
@given(data=st.data())
def test_damage_gives_one_message_or_a_phantom(suffix, data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"damaged{suffix}"
        sitk.WriteImage(itk_image(), path, data.draw(st.booleans()))
        content = bytearray(path.read_bytes())
        position = data.draw(st.integers(0, len(content) - 10))
        path.write_bytes(content[:position])
        with pytest.raises(InputError, match="damaged"):
            load_phantom(path, labels="permittivity")
        content[position] = data.draw(st.integers(0, 255))
        path.write_bytes(content)
        try:
            assert load_phantom(path, labels="permittivity").permittivity.min() >= 1
        except InputError as error:
            assert str(error).startswith(f"{path}: ")


@pytest.mark.parametrize("shift", [0, 30])
def test_a_niftis_sform_holds(tmp_path, shift):
    affine = nibabel.affines.from_matvec(2 * nibabel.eulerangles.euler2mat(0.3, 1, 2), [1, 2, 3])
    image = nibabel.Nifti1Image(np.full((4, 5, 6), 7.5), None)
    image.set_sform(affine, "aligned")
    image.set_qform(nibabel.affines.from_matvec(affine[:3, :3], [1 + shift, 2, 3]), "scanner")
    nibabel.save(image, tmp_path / "a.nii")
    phantom = load_phantom(tmp_path / "a.nii", labels="permittivity")
    np.testing.assert_allclose(phantom.grid.affine, affine, atol=1e-6)


@pytest.mark.parametrize("skips", ["byte skip: -1", "line skip: 1\nbyte skip: 3"])
def test_nrrd_after_a_foreign_header(tmp_path, skips):
    (tmp_path / "a.raw").write_bytes(b"foreign\n123" + VOLUME.astype("<u2").tobytes(order="F"))
    (tmp_path / "a.nhdr").write_text(
        "NRRD0004\ntype: unsigned short int\ndimension: 3\nsizes: 3 4 5\nspacings: 1 2 3\n"
        f"endian: little\nencoding: raw\n{skips}\ndata file: a.raw\n"
    )
    phantom = load_phantom(tmp_path / "a.nhdr", labels="permittivity")
    assert np.array_equal(phantom.permittivity, VOLUME) and phantom.grid.spacing_mm == (1, 2, 3)


@pytest.mark.parametrize("suffix", [".mha", ".nrrd"])
def test_a_series_of_one_frame(tmp_path, suffix):
    sitk.WriteImage(sitk.JoinSeries([itk_image()]), tmp_path / f"a{suffix}")
    phantom = load_phantom(tmp_path / f"a{suffix}", labels="permittivity")
    assert_same(phantom.permittivity, phantom.grid, itk_image())
    assert phantom.grid.affine[3].tolist() == [0, 0, 0, 1]
