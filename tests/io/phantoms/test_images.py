import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_microwave import InputError, load_phantom
from napari_microwave.io.phantoms.formats import read_stored
from napari_microwave.model.phantoms.tissues import Tissue

STACK = np.arange(1, 211, dtype="u1").reshape(5, 6, 7)
IMAGEJ = {"imagej": True, "resolution": (1 / 500, 1 / 1000)}
SIZES = {"PhysicalSizeX": 500, "PhysicalSizeY": 1000, "PhysicalSizeZ": 2, "PhysicalSizeZUnit": "mm"}


@pytest.mark.parametrize(
    "options",
    [
        IMAGEJ | {"metadata": {"axes": "ZYX", "spacing": 2000, "unit": "micron"}},
        IMAGEJ | {"metadata": {"spacing": 2, "zunit": "mm", "unit": "\\u00B5m"}},
        {"ome": True, "compression": "zlib", "metadata": {"axes": "ZYX"} | SIZES},
    ],
)
def test_a_stack_with_its_voxel_size(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    phantom = load_phantom(tmp_path / "a.tif", labels="permittivity")
    assert np.array_equal(phantom.permittivity, STACK)
    assert phantom.grid.spacing_mm == pytest.approx((2, 1, 0.5))


def test_stacks_without_a_size(tmp_path):
    (tmp_path / "folder").mkdir()
    for number, page in enumerate(STACK, 8):
        tifffile.imwrite(tmp_path / "appended.tif", page, append=True)
        Image.fromarray(page).save(tmp_path / "folder" / f"exam2_{number}.png")
    first, *others = map(Image.fromarray, STACK.astype("f4"))
    first.save(tmp_path / "lzw.tif", compression="tiff_lzw", save_all=True, append_images=others)
    for path in tmp_path.iterdir():
        stored = read_stored(path)
        assert np.array_equal(stored.values, STACK) and stored.grid is None
    (tmp_path / "folder" / "exam2_10.png").unlink()
    with pytest.raises(InputError, match="some are missing"):
        read_stored(tmp_path / "folder")


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_slices_in_grey_and_in_colour(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    for mode in ("L", "P", "RGB", "RGBA"):
        Image.fromarray(STACK[0]).convert(mode).save(path)
        phantom = load_phantom(path, labels="permittivity", voxel_mm=1)
        assert np.array_equal(phantom.permittivity, STACK[0, ..., None])
    Image.fromarray(np.array([[[255, 255, 255], [255, 0, 1]]] * 2, "u1")).save(path)
    (tmp_path / "a.csv").write_text("label,tissue\n0xFFFFFF,background\n0xff0001,tumour")
    phantom = load_phantom(path, labels=str(tmp_path / "a.csv"), voxel_mm=1)
    assert phantom.tissues[0, :, 0].tolist() == [Tissue.BACKGROUND, Tissue.MALIGNANT]


@pytest.mark.parametrize("options", [{"imagej": True}, {"metadata": None, "compression": "zlib"}])
def test_a_truncated_stack_does_not_lose_pages_silently(tmp_path, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.tile(STACK, (1, 9, 9)), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="truncated"):
        load_phantom(path, labels="permittivity", voxel_mm=1)


def test_limits(tmp_path):
    path = tmp_path / "a.tif"
    strips = iter([zlib.compress(bytes(10**6))])
    tifffile.imwrite(path, strips, shape=(6, 7), dtype="u1", compression="zlib")
    with pytest.raises(InputError, match="more voxels than its header"):
        load_phantom(path)
    tifffile.imwrite(path, STACK[0], metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength"):
            tiff.pages.first.tags[tag].overwrite(20_000)
    Image.fromarray(STACK[0]).save(png := tmp_path / "a.png")
    content = bytearray(png.read_bytes())
    content[16:24] = struct.pack(">2I", 20_000, 20_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    png.write_bytes(content)
    for file in (path, png):
        with pytest.raises(InputError, match="limit of 300,000,000 voxels"):
            load_phantom(file)
