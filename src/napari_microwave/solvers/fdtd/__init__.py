"""The edge engine: finite differences in time on a Yee grid, for scans between antennas.

Each module builds on those before it. docs/edge-engine.md gives the method and its limits.

- `grid` lays the Yee grid over a scanner.
- `wire_network` joins antennas and rods into one network of segments.
- `slender_metal` finds the rods and the rims of sheets, which become thin wires too.
- `drawing` cuts the other metal from the cells, and averages the dielectrics over them.
- `thin_wires` couples the wires to the grid.
- `fine_lattice` draws an antenna's design on a lattice of its own.
- `antenna_modes` reduces the design to a few modes of current.
- `placed_designs` couples those to the grid.
- `antennas` says how each kind of antenna is driven and read, and which set-ups a scan has.
- `kernels` is all that Numba compiles.
- `solver` turns all that, and an object, into update coefficients, and drives each antenna in turn.
- `jacobian` leads from the image's nodes to the data, with the derivative.
- `synthetic` simulates the scan of a phantom.
"""
