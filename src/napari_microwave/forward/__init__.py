"""The forward operator: `Simulation`, its engines, and where their solves run."""
