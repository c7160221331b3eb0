"""Compare two rings of antennas by the singular values of their Jacobians.

Each row is divided by its datum's standard deviation. So a singular value above 1 belongs to a
pattern of ε and σ whose change by one unit stands out from the errors of the data.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import napari_microwave as mw

figure = Figure(layout="constrained")
axes, visible = figure.subplots(), {}
for count in (6, 12):
    settings = mw.Settings.from_preset(
        "ring", antenna_count=count, sampling_mm=5, band_ghz=(0.5, 1.5)
    )
    medium = mw.place(mw.synthetic_breast(shape=(36, 44, 44)), settings)
    with mw.Simulation(mw.simulate(medium, settings), settings) as simulation:
        jacobian = simulation.jacobian(simulation.start)  # in the empty scanner
        values = np.linalg.svd(jacobian.T @ np.diag(1 / simulation.std), compute_uv=False)
    visible[count] = int((values > 1).sum())
    print(f"{count} antennas see {visible[count]} patterns among {jacobian.shape[1]} unknowns.")
    axes.semilogy(np.arange(1, len(values) + 1), values, label=f"{count} antennas")

axes.axhline(1, color="grey", linestyle="--", label="the errors of the data")
axes.set(xlabel="number", ylabel="singular value", xlim=(0, 200), ylim=(1e-2, None))
axes.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/singular_values.png")
