"""Image rods of foam and plastic, measured by the Institut Fresnel: a given file, or a sample."""

import sys

import napari_microwave as mw

measurements, settings = mw.open_measurements(sys.argv[1] if sys.argv[1:] else "sample:fresnel")
result = mw.Result.collect(mw.reconstruct(measurements, settings), settings)

permittivity = result.final.permittivity()  # one voxel along z
print(f"The highest permittivity is {permittivity.max():.2f}; the plastic's is 3 ± 0.3.")
print("Explained:", result.explained, *result.warnings)
mw.write_outputs("out/fresnel", result)
