"""The Maxwell solvers, and the executor that runs one solve for each source."""
