"""The FD grid, the FE mesh inside it, and its refinement. Lengths are in scaled units."""
