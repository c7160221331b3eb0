"""Sources and receivers, what they measured, and the region that they can image."""
