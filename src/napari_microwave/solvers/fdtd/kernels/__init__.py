"""What Numba compiles for the edge engine."""
