"""Files in and out: phantoms, scans, results and figures, with the helpers that they share."""
