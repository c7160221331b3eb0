"""The compiled time stepping."""
