"""A whole inversion of a 2D scan, with the package's forward operator and SciPy's optimiser."""

import numpy as np
from scipy import ndimage, optimize

import napari_microwave as mw

settings = mw.Settings.from_preset("ring", antenna_count=16, sampling_mm=5, band_ghz=(0.5, 1.5))
medium = mw.place(mw.synthetic_breast(shape=(36, 44, 44)), settings)
measurements = mw.simulate(medium, settings)  # or mw.open_measurements("scan.s16p", ...)


def objective(m, simulation):
    """Half the squared residual in standard deviations, and a penalty on steps between nodes."""
    residual = (simulation.predict(m) - simulation.observed) / simulation.std
    steps = simulation.differences @ m
    gradient = simulation.jacobian(m).T @ (residual / simulation.std)
    gradient += 0.1 * simulation.differences.T @ steps
    return (residual @ residual + 0.1 * steps @ steps) / 2, gradient


m = None
for top_ghz in (0.8, 1.5):  # frequency hopping: the low band keeps the high one from false minima
    with mw.Simulation(measurements, settings.changed(band_ghz=(0.5, top_ghz))) as simulation:
        found = optimize.minimize(
            objective,
            simulation.start if m is None else m,
            args=(simulation,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(*simulation.bounds),
            options={"maxiter": 15},
        )
        m, image = found.x, simulation.permittivity(found.x)
    print(f"Up to {top_ghz} GHz: the objective is {found.fun:.0f} after {found.nit} iterations.")

true, ours = (ndimage.gaussian_filter(v, 2) for v in (medium.permittivity, image))  # by 4 mm
error = np.linalg.norm(ours - true) / np.linalg.norm(true - settings.background_permittivity)
print(f"The blurred error of ε is {error:.2f}; an empty image has 1.")
