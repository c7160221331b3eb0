"""Sources and receivers, what they measured, and its calibration."""
