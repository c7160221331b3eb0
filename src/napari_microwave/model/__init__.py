"""The mesh, materials and phantoms, and the maps from the unknowns to ε and σ."""
