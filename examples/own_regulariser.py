"""Reconstruct a noisy 2D scan with a regulariser of your own: here, total variation."""

import numpy as np

import napari_microwave as mw


class TotalVariation:
    """The mean step between neighbouring nodes, rounded off so that it has a gradient at zero."""

    def __init__(self, simulation):  # it is made anew for each mesh
        self.differences = simulation.differences

    def value(self, m):
        return 3 * np.hypot(self.differences @ m, 0.1).mean()

    def gradient(self, m):
        steps = self.differences @ m
        return 3 * self.differences.T @ (steps / np.hypot(steps, 0.1)) / len(steps)


# With `smoothness=0`, no built-in regulariser acts beside ours.
settings = mw.Settings.from_preset(
    "ring", antenna_count=12, sampling_mm=5, band_ghz=(0.5, 1.5), noise=0.05, smoothness=0
)
medium = mw.place(mw.synthetic_breast(shape=(36, 44, 44)), settings)
measurements = mw.simulate(medium, settings)

with mw.Simulation(measurements, settings) as simulation:
    somewhere = np.random.default_rng(0).normal(simulation.start, 0.1)
    check = mw.check_derivatives(TotalVariation(simulation), somewhere)
print("The gradient is right:", check.passed)

errors = {}
for name, regulariser in {"no regulariser": None, "total variation": TotalVariation}.items():
    *_, final = mw.reconstruct(measurements, settings, regulariser=regulariser)
    errors[name] = mw.score(final, medium)["blurred_error"]
    print(f"With {name}, the blurred error of ε is {errors[name]:.3f}.")
