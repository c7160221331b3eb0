"""Simulate a scan of the synthetic breast, reconstruct it, and write what `run` would."""

import napari_microwave as mw

# A coarse mesh and two views, for a quick look. The preset alone gives a far better image.
settings = mw.Settings.from_preset(
    "multiview", sampling_mm=10, omega=15, views=["+z/y", "-x/z"], iterations=3
)
medium = mw.place(mw.load_phantom("sample:breast"), settings)
measurements = mw.simulate(medium, settings)

result = mw.Result(settings)
for iterate in mw.reconstruct(measurements, settings):
    print(f"mesh {iterate.level}, stage {iterate.stage}: misfit {iterate.misfit:.3g}")
    result = result.extended(iterate)

summary = mw.write_outputs("out/example", result, medium)
print(f"Stopped because {summary['stopped']}:", summary["scores"])
