"""Breast phantoms: their voxels, tissues and dielectric values."""
