"""From measured data to data that a model can be compared with, and the checks on the way."""
