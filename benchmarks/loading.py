"""Time and memory to load a full-size UWCEM phantom: python benchmarks/loading.py

The phantom is synthetic, 316 x 352 x 307 voxels with pval. Each load runs in a fresh process,
beside a thread that measures how long it is kept waiting, as a window would be.

With --scaling: the processor time that each format takes for some size, and for ten times that.
"""

import multiprocessing
import runpy
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import h5py
import meshio
import numpy as np
import openpyxl
import psutil
import scipy.io
import tifffile
from PIL import Image

from napari_microwave.io.phantoms.loading import load_phantom
from napari_microwave.io.phantoms.tables import read_label_table
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.model.phantoms.synthetic import synthetic_breast
from napari_microwave.model.phantoms.tissues import Tissue, uwcem_media_numbers
from napari_microwave.model.phantoms.voxels import VoxelGrid

SHAPE = (316, 352, 307)


def write_phantoms(folder):
    writers = Path(__file__).parents[1] / "tests" / "references" / "uwcem_files.py"
    write_uwcem = runpy.run_path(writers)["write_uwcem"]
    start = time.perf_counter()
    tissues = synthetic_breast(0, shape=SHAPE, voxel_mm=0.5).tissues
    print(f"generated in {time.perf_counter() - start:.1f} s", flush=True)
    pval = np.random.default_rng(0).random(SHAPE, np.float32) * (tissues > Tissue.MUSCLE)
    for layout in ("text", "zipped"):
        write_uwcem(folder / layout, uwcem_media_numbers(tissues), pval, zipped=layout == "zipped")


def measure(folder):
    process = psutil.Process()
    peak = longest_wait = 0.0
    start = time.perf_counter()
    with ThreadPoolExecutor(1) as pool:
        loading = pool.submit(load_phantom, folder)
        while not loading.done():
            asleep = time.perf_counter()
            time.sleep(0.005)
            longest_wait = max(longest_wait, time.perf_counter() - asleep)
            peak = max(peak, process.memory_info().rss)
    loaded = time.perf_counter()
    loading.result().properties(background=5.0, frequency_ghz=1.5)
    return (
        f"{folder.name}: {loaded - start:.1f} s, peak {peak / 1e9:.2f} GB, longest wait "
        f"{1e3 * longest_wait:.0f} ms; dielectric values in {time.perf_counter() - loaded:.1f} s"
    )


def in_fresh_process(function, argument):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, argument).result()


def write_formats(folder, scale):
    """Volumes of `scale` x 2 million voxels, a mesh of x 20,000 cubes, tables of x 2,000 rows."""
    folder.mkdir()
    labels = np.random.default_rng(0).integers(0, 4, (50 * scale, 200, 200), np.uint8)
    write_volume(folder / "a.nrrd", labels, VoxelGrid.from_spacing(labels.shape, 1.0))
    scipy.io.savemat(folder / "struct.mat", {"model": {"labels": labels}}, do_compression=True)
    tifffile.imwrite(folder / "deflate.tif", labels, compression="zlib")
    first, *others = map(Image.fromarray, labels)
    first.save(folder / "lzw.tif", compression="tiff_lzw", save_all=True, append_images=others)
    Image.fromarray(labels.reshape(2000, -1)).save(folder / "a.png")
    with h5py.File(folder / "gprmax.h5", "w") as file:
        file["data"], file.attrs["dx_dy_dz"] = labels.astype("i2"), (1e-3,) * 3

    shape = (50 * scale + 1, 21, 21)
    nodes = np.arange(np.prod(shape)).reshape(shape)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    offsets = [nodes[x, y, z] for z in (0, 1) for x, y in square]
    cubes = nodes[:-1, :-1, :-1].reshape(-1, 1) + offsets
    points = np.indices(shape, float).reshape(3, -1).T
    regions = {"region": [np.arange(len(cubes)) % 4]}
    meshio.write(folder / "a.vtu", meshio.Mesh(points, [("hexahedron", cubes)], cell_data=regions))

    rows = [["label", "eps", "sigma"], *([number, 5.5, 0.1] for number in range(2000 * scale))]
    (folder / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    workbook.save(folder / "a.xlsx")


def processor_seconds(path):
    def once():
        start = time.process_time()
        if path.suffix in (".csv", ".xlsx"):
            read_label_table(path, [])
        else:
            step = 0.2 if path.suffix == ".png" else 1
            load_phantom(path, labels="native", breast="whole", voxel_mm=step)
        return time.process_time() - start

    return np.median([once() for _ in range(3)])


def compare_sizes(folder):
    for scale in (1, 10):
        write_formats(folder / str(scale), scale)
    for path in sorted((folder / "1").iterdir()):
        small, large = processor_seconds(path), processor_seconds(folder / "10" / path.name)
        print(f"{path.name}: {small:.3f} s and {large:.2f} s, {large / small:.1f} times")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if "--scaling" in sys.argv:
            compare_sizes(Path(scratch))
        else:
            in_fresh_process(write_phantoms, Path(scratch))
            for layout in ("text", "zipped"):
                print(in_fresh_process(measure, Path(scratch) / layout))
