"""Find ε and σ of a lossy ball, in physical units, by way of a measurement file."""

from pathlib import Path

import numpy as np

import napari_microwave as mw

x, y, z = 2.0 * np.indices((31, 31, 31))  # mm
ball = (x - 24) ** 2 + (y - 30) ** 2 + (z - 36) ** 2 < 12**2
Path("out").mkdir(exist_ok=True)
np.savez("out/ball.npz", permittivity=5 + 10.0 * ball, conductivity=0.3 * ball, spacing_mm=2)

settings = mw.Settings.from_preset("tissue", sampling_mm=6, omega=15, iterations=4, algorithm=3)
medium = mw.place(mw.load_phantom("out/ball.npz"), settings)
mw.save_measurements("out/ball.h5", mw.simulate(medium, settings), settings=settings)

# The file holds no truth, so the reconstruction cannot know about the ball.
result = mw.Result.collect(mw.reconstruct(mw.load_measurements("out/ball.h5"), settings), settings)
scores = mw.score(result.final, medium)
print(scores)
mw.export(result, "out/ball.pdf", truth=medium)
mw.export(result, "out/ball-conductivity.nii.gz", quantity="conductivity")
