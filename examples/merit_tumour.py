"""Find the tumour in a measured breast phantom of MERIT, by radar. Its files are downloaded."""

import napari_microwave as mw

# For files of your own: mw.load_scan("B0_P3_p000.csv", empty="B0_P3_p036.csv")
scan = mw.load_scan("sample:merit")

# The speed in the phantom is not known, so the permittivity that focuses best is taken.
image = mw.beamform(scan, mw.Settings(permittivity_sweep=(3, 20)))

print(f"The intensity peaks at {image.peak_mm} mm; the tumour is documented at (15, 0, 35).")
print(f"It is {image.signal_to_clutter_db:.1f} dB over the clutter, at ε = {image.permittivity}.")
print("A clear peak:", image.clear_peak, *image.warnings)
