# %% [markdown]
# From an array to an image and its plots, with no file. Each `# %%` begins a notebook's cell, and a
# cell shows the value of its last line.

# %% A phantom of your own: a disc of gel with an inclusion, as ε and σ on voxels of 2 mm.
import numpy as np

import napari_microwave as mw

x, y = 2.0 * np.indices((41, 41)) - 40  # mm
gel, inclusion = np.hypot(x, y) < 32, np.hypot(x - 12, y + 6) < 10
phantom = mw.load_phantom(
    10 + 6 * gel + 14 * inclusion,
    conductivity=0.15 + 0.15 * gel + 0.3 * inclusion,
    voxel_mm=2,
    labels="permittivity",
)

# %% Simulate a scan, and take it out as scikit-rf's networks. Measured ones would serve as well.
antennas = mw.ring(16, radius_mm=55, centre_mm=(40, 40, 0))
planned = mw.Settings.from_preset("ring", antenna_table=antennas)
medium = mw.place(phantom, planned)
simulated = mw.simulate(medium, planned)
network, empty = simulated.to_network(), simulated.to_network(empty=True)
network

# %% Open the networks, and make an image. The preset `ring` makes it one slice, in 2D.
oil = mw.Material("oil", permittivity=10, conductivity=0.15)
measurements, settings = mw.open_measurements(
    network, empty=empty, antennas=antennas, liquid=oil, preset="ring"
)
result = mw.Result.collect(mw.reconstruct(measurements, settings), settings)
result

# %% Look at it beside the truth.
figure = result.plot(medium)
figure

# %% Score it, and score any other method's image in the same way. This one only knows the outline.
errors = {
    "reconstructed": mw.score(result, medium)["blurred_error"],
    "gel alone": mw.score(10 + 6 * gel, medium)["blurred_error"],
}
errors

# %% How well does the truth itself predict the data? 1 would be as well as their errors allow.
with mw.Simulation(simulated, planned) as simulation:
    m = simulation.unknowns(medium.permittivity, medium.conductivity)
    residual = np.std((simulation.predict(m) - simulation.observed) / simulation.std)
residual
