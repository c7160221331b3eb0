"""The mesh, materials, phantoms and scanners, and the maps from the unknowns to ε and σ."""
