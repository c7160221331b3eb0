"""Radar imaging: where something scatters, without a model of the antennas."""
