"""Time and memory to load a full-size UWCEM phantom: python benchmarks/loading.py

The phantom is synthetic, 316 x 352 x 307 voxels with pval. Each load runs in a fresh process,
beside a thread that measures how long it is kept waiting, as a window would be.
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from napari_microwave.io.phantoms.loading import load_phantom
from napari_microwave.io.phantoms.uwcem import write_uwcem
from napari_microwave.phantoms.labels import uwcem_media_numbers
from napari_microwave.phantoms.synthetic import synthetic_breast
from napari_microwave.phantoms.tissues import Tissue

SHAPE = (316, 352, 307)


def write_phantoms(folder):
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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        in_fresh_process(write_phantoms, Path(scratch))
        for layout in ("text", "zipped"):
            print(in_fresh_process(measure, Path(scratch) / layout))
