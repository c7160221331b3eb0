"""Write the synthetic breasts in sample_data/, and a simulated scan of one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import napari_microwave as mw
from napari_microwave.model.phantoms.synthetic import synthetic_breast
from napari_microwave.model.phantoms.tissues import uwcem_media_numbers

SAMPLES = {
    "breast": {"seed": 1, "gland_share": 0.2, "tumour_mm": 16.0},
    "fatty": {"seed": 2, "gland_share": 0.07},
    "dense": {"seed": 3, "gland_share": 0.45},
}
FOLDER = Path(__file__).parents[1] / "sample_data"


def write_breasts():
    for name, options in SAMPLES.items():
        phantom = synthetic_breast(**options)
        path = FOLDER / f"{name}.npz"
        np.savez_compressed(
            path, mtype=uwcem_media_numbers(phantom.tissues), spacing_mm=phantom.grid.spacing_mm
        )
        print(f"{path.name}: {phantom.grid.shape} voxels, {path.stat().st_size:,} bytes")


def write_scan():
    settings = mw.Settings.from_preset("scanner", antenna_count=24)
    data = mw.simulate(mw.place(mw.load_phantom(FOLDER / "breast.npz"), settings), settings)
    # Digits far below the noise would only make the files larger.
    scan = replace(data.scan, values=data.scan.values.round(6), empty=data.scan.empty.round(6))
    mw.save_measurements(FOLDER / "scan.s24p", replace(data, scan=scan), overwrite=True)


if __name__ == "__main__":
    write_breasts()
    write_scan()
