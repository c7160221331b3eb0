"""What lights the solves of a scan: one module for each kind of `Source`."""
