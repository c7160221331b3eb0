"""The engine for scans between antennas."""
