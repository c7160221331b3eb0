"""From a network analyser's files to an image. These are simulated; put your own in their place."""

from pathlib import Path

import napari_microwave as mw

folder = Path(mw.__file__).parent / "sample_data"
measurements, settings = mw.open_measurements(
    folder / "scan.s24p",
    empty=folder / "scan_empty.s24p",
    antennas=folder / "scan_antennas.csv",
    background_permittivity=10,
    background_conductivity=0.15,
    # A coarse mesh and the low end of the band, for a quick look. The defaults are sharper.
    sampling_mm=7,
    band_ghz=(0.5, 1.2),
    refinements=0,
)
print("Findings:", *mw.findings(measurements, settings) or ["none"])

result = mw.Result.collect(mw.reconstruct(measurements, settings), settings)
print("Explained:", result.explained, *result.warnings)
mw.write_outputs("out/scan", result)  # look at out/scan/overview.png
