"""Files in and out: `phantoms`, `scans` and `results`, with the helpers that they share."""
