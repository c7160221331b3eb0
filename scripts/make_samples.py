"""Write the synthetic breasts in sample_data/."""

from pathlib import Path

import numpy as np

from napari_microwave.phantoms.labels import uwcem_media_numbers
from napari_microwave.phantoms.synthetic import synthetic_breast

SAMPLES = {
    "breast": {"seed": 1, "gland_share": 0.2, "tumour_mm": 16.0},
    "fatty": {"seed": 2, "gland_share": 0.07},
    "dense": {"seed": 3, "gland_share": 0.45},
}

if __name__ == "__main__":
    for name, options in SAMPLES.items():
        phantom = synthetic_breast(**options)
        path = Path(__file__).parents[1] / "sample_data" / f"{name}.npz"
        np.savez_compressed(
            path, mtype=uwcem_media_numbers(phantom.tissues), spacing_mm=phantom.grid.spacing_mm
        )
        print(f"{path.name}: {phantom.grid.shape} voxels, {path.stat().st_size:,} bytes")
